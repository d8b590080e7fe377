"""Read the linear systems of python-control and SciPy, without importing either."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from sadp_jax import capacity, checks, linalg
from sadp_jax.models import realisation
from sadp_jax.models.realisation import Realisation


@dataclass(frozen=True)
class TransferFunction:
    """Coefficients, highest power first: one list each, or `num[i][j]` and `den[i][j]` from input j to output i."""

    num: Any
    den: Any
    dt: float  # as in python-control: 0 if continuous, and True for an unknown period


def _has(system: Any, *names: str) -> bool:
    return all(hasattr(system, name) for name in names)


def is_state_space(system: Any) -> bool:
    """Whether it is a `StateSpace` of either library."""
    return _has(system, "A", "B", "C", "D", "dt")


def is_system(system: Any) -> bool:
    """Whether it is a `StateSpace` or a `TransferFunction` of either library, or SciPy's `ZerosPolesGain`."""
    return is_state_space(system) or _has(system, "num", "den", "dt") or _has(system, "zeros", "poles", "gain", "dt")


def measures_its_state(system: Any) -> bool:
    """Whether a `StateSpace` has C = I and D = 0."""
    return np.array_equal(system.C, np.eye(len(np.atleast_1d(system.A)))) and not np.any(system.D)


def require_period(name: str, period: Any, dt: float | None) -> None:
    """Refuse a `dt` that contradicts the period of a discrete model. None and True stand for an unknown period."""
    if dt is not None:
        checks.scalar("dt", dt, positive=True)
        if period is not None and period is not True and not np.isclose(dt, period, atol=0):
            raise ValueError(f"dt is {dt}, but {name} is sampled every {period}")


def _needs_sampling(system: Any, dt: float | None) -> bool:
    """Whether the system is continuous. Its `dt` is then 0 in python-control, and None in SciPy."""
    if system.dt or any(kind.__name__ == "dlti" for kind in type(system).__mro__):
        require_period("the system", system.dt, dt)
        return False
    if system.dt is None and _has(system, "isctime"):
        doubt = "the system has no timebase (its dt is None)"
        remedy = "build it with dt=0 if it is continuous, or with its period if it is discrete"
        if dt is None:
            raise ValueError(f"{doubt}: {remedy}")
        warnings.warn(f"{doubt}, and is sampled as if it were continuous: {remedy}", stacklevel=5)
    if dt is None:
        raise ValueError("the system is continuous: give dt, the sample period")
    return True


def state_matrices(system: Any, dt: float | None) -> tuple[Array, Array]:
    """The discrete A and B of a `StateSpace`. A continuous one is sampled every `dt`."""
    A = checks.square("the system's A", system.A)
    B = checks.matrix("the system's B", system.B, rows=len(A))
    if _needs_sampling(system, dt):
        return linalg.zero_order_hold(A, B, checks.scalar("dt", dt, positive=True))
    return A, B


def _finite(name: str, value: Any) -> np.ndarray:
    if not np.isfinite(found := checks.real(f"the system's {name}", value)).all():
        raise ValueError(f"the system's {name} must be finite")
    return found


def _entries(name: str, coefficients: Any) -> Any:
    if not isinstance(coefficients, list) or not any(isinstance(row, list) for row in coefficients):
        return [[coefficients]]
    if not all(isinstance(row, list) and row and not any(map(np.isscalar, row)) for row in coefficients):
        raise ValueError(f"{name} must be a list of coefficients, or hold such a list for each output and input")
    return coefficients


def _polynomials(system: Any) -> list[list[tuple[Any, Any]]]:
    """A numerator and a denominator for each output and input. SciPy's systems have one input."""
    if not _has(system, "num"):
        zeros = np.atleast_2d(system.zeros)
        gains = np.broadcast_to(system.gain, len(zeros))
        return [[(gain * np.poly(row), np.poly(system.poles))] for gain, row in zip(gains, zeros, strict=True)]
    if isinstance(system, TransferFunction) or _has(system, "ninputs"):
        num, den = _entries("num", system.num), _entries("den", system.den)
        if len(num) != len(den) or len({len(row) for row in (*num, *den)}) > 1:
            raise ValueError("num and den must both have a row for each output, with an entry for each input")
        return [list(zip(*rows, strict=True)) for rows in zip(num, den, strict=True)]
    return [[(row, system.den)] for row in np.atleast_2d(system.num)]


def _blocks(system: Any) -> list[list[Realisation]]:
    """A transfer function's entries, or a state space as a single block."""
    if is_state_space(system):
        return [[Realisation(*(np.atleast_2d(_finite(name, getattr(system, name))) for name in "ABCD"))]]
    return [
        [realisation.of_ratio(_finite("numerator", a).ravel(), _finite("denominator", b).ravel()) for a, b in row]
        for row in _polynomials(system)
    ]


def _sampled(block: Realisation, dt: Any) -> Realisation:
    checks.scalar("dt", dt, positive=True)
    with np.errstate(all="ignore"):
        block = realisation.sample(block, checks.real("dt", dt).item())
    if not np.isfinite(block.A).all():
        raise ValueError(f"the system grows beyond all numbers within one period of dt = {dt}")
    return realisation.with_held_input(block) if block.D.any() else block


def discrete(system: Any, dt: float | None, delays: np.ndarray | None = None) -> Realisation:
    """A system of either library as x⁺ = Ax + Bu, y = Cx. A `StateSpace` keeps its states.

    A continuous system is sampled every `dt`. Its outputs are read just before the input changes, so direct
    feedthrough shows the last input, which then follows the other states. `delays` are the samples by which each entry
    of a transfer function is delayed.
    """
    blocks = _blocks(system)
    shape = (len(blocks), len(blocks[0]))
    if delays is None:
        delays = np.zeros(shape, int)
    elif is_state_space(system):
        raise ValueError("a delay for each output and input needs a transfer function, not a StateSpace")
    elif delays.shape != shape:
        raise ValueError(f"delay must have a row for each output and a column for each input, {shape} in all")
    size = sum(len(block.A) for row in blocks for block in row) + delays.sum()
    checks.count("the system's number of states", size, least=0, most=capacity.STATES)
    if _needs_sampling(system, dt):
        blocks = [[_sampled(block, dt) for block in row] for row in blocks]
    blocks = [list(map(realisation.delayed, row, late)) for row, late in zip(blocks, delays, strict=True)]
    found = blocks[0][0] if is_state_space(system) else realisation.side_by_side(blocks)
    if found.D.any():
        raise ValueError(
            "the system has direct feedthrough (D is not 0), but y[k] is measured before u[k] is chosen: "
            "multiply it by 1/z"
        )
    if not is_state_space(system) and found.C.any():
        found = realisation.minimal(found)
    if not found.C.any():
        raise ValueError("the system's outputs are always zero")
    return found
