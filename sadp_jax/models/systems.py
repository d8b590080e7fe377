"""Read the linear systems of python-control and SciPy, without importing either."""

import warnings
from typing import Any

import numpy as np
from jax import Array

from sadp_jax import checks, limits, linalg
from sadp_jax.models import realisation
from sadp_jax.models.realisation import Realisation


def _has(system: Any, *names: str) -> bool:
    return all(hasattr(system, name) for name in names)


def is_state_space(system: Any) -> bool:
    """Whether it is a `StateSpace` of either library."""
    return _has(system, "A", "B", "C", "D", "dt")


def is_transfer_function(system: Any) -> bool:
    """Whether it is a `TransferFunction` of either library, or SciPy's `ZerosPolesGain`."""
    return _has(system, "num", "den", "dt") or _has(system, "zeros", "poles", "gain", "dt")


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


def _polynomials(system: Any) -> list[list[tuple[Any, Any]]]:
    """A numerator and a denominator for each output and input. SciPy's systems have one input."""
    if not _has(system, "num"):
        zeros = np.atleast_2d(system.zeros)
        gains = np.broadcast_to(system.gain, len(zeros))
        return [[(gain * np.poly(row), np.poly(system.poles))] for gain, row in zip(gains, zeros, strict=True)]
    if _has(system, "ninputs"):
        return [list(zip(*rows, strict=True)) for rows in zip(system.num, system.den, strict=True)]
    return [[(row, system.den)] for row in np.atleast_2d(system.num)]


def _realise(system: Any) -> Realisation:
    if is_state_space(system):
        return Realisation(*(np.atleast_2d(_finite(name, getattr(system, name))) for name in "ABCD"))
    entries = [
        [realisation.of_ratio(_finite("numerator", a).ravel(), _finite("denominator", b).ravel()) for a, b in row]
        for row in _polynomials(system)
    ]
    return realisation.side_by_side(entries)


def discrete(system: Any, dt: float | None) -> Realisation:
    """A system of either library as x⁺ = Ax + Bu, y = Cx. A `StateSpace` keeps its states.

    A continuous system is sampled every `dt`. Its outputs are read just before the input changes, so direct
    feedthrough shows the last input, which then follows the other states.
    """
    found = _realise(system)
    checks.count("the system's number of states", len(found.A), least=0, most=limits.STATES)
    if _needs_sampling(system, dt):
        checks.scalar("dt", dt, positive=True)
        with np.errstate(all="ignore"):
            found = realisation.sample(found, checks.real("dt", dt).item())
        if not np.isfinite(found.A).all():
            raise ValueError(f"the system grows beyond all numbers within one period of dt = {dt}")
        if found.D.any():
            found = realisation.with_held_input(found)
    elif found.D.any():
        raise ValueError(
            "the system has direct feedthrough (D is not 0), but y[k] is measured before u[k] is chosen: "
            "delay its input by one sample"
        )
    if not found.C.any():
        raise ValueError("the system's outputs are always zero")
    return found if is_state_space(system) else realisation.minimal(found)
