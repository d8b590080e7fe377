"""Turn a model that the user already has into a controller's prior."""

import os
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import capacity, checks
from sadp_jax.models import realisation, systems
from sadp_jax.models.history import History, history_shift, model_size


class Prior(NamedTuple):
    """yₖ₊₁ = rows · (yₖ … yₖ₋ₗ, uₖ₋₁ … uₖ₋ₗ, uₖ, 1): the measured rows of [A B c], for l = `lags`."""

    rows: Array
    lags: int
    n: int
    m: int
    has_offset: bool = False  # whether c is known not to be 0


def read_prior(prior: Any, dt: float | None, n: int | None, m: int | None) -> Prior:
    """Any kind of prior, with the fewest lags that hold it. `n` and `m` are the controller's sizes, if known."""
    if systems.is_system(prior):
        return _of_system(prior, dt, n, m)
    lags = 0
    if hasattr(prior, "A") and hasattr(prior, "B"):
        if dt is not None and not hasattr(prior, "dt"):
            raise ValueError("dt is only for a prior that is a system or a LinearModel")
        systems.require_period("the prior", getattr(prior, "dt", None), dt)
        prior, lags = (prior.A, prior.B, getattr(prior, "offset", None)), getattr(prior, "lags", 0)
    elif not isinstance(prior, tuple | list) or len(prior) not in (2, 3):
        hint = "; LinearModel.load reads a file" if isinstance(prior, str | os.PathLike) else ""
        raise ValueError(
            "prior must be (A, B), (A, B, c), a model, a StateSpace or a transfer function, "
            f"got {type(prior).__name__}{hint}"
        )
    elif dt is not None:
        raise ValueError("dt is only for a prior that is a system or a LinearModel: (A, B) is discrete already")
    A = checks.square("the prior's A", prior[0])
    B = checks.matrix("the prior's B", prior[1], rows=len(A))
    given = len(prior) == 3 and prior[2] is not None
    c = checks.vector("the prior's offset", prior[2], len(A)) if given else jnp.zeros(len(A))
    return _of_matrices(A, B, c, n or History.with_lags(len(A), B.shape[1], lags).n, m)


def padded_rows(prior: Prior, lags: int) -> Array:
    """The prior's rows for a state with `lags` lags, of which the further ones get no weight."""
    own, n, m = prior.lags, prior.n, prior.m
    if lags < own:
        raise ValueError(f"the prior needs lags={own} or more, got lags={lags}")
    model_size(n, m, lags)
    xp: Any = jnp if checks.is_traced(prior.rows) else np  # JAX would compile a program for each piece
    outputs, inputs, present = xp.split(xp.asarray(prior.rows), [n * (own + 1), model_size(n, m, own)], 1)
    more = lags - own
    return jnp.asarray(xp.hstack([outputs, np.zeros((n, more * n)), inputs, np.zeros((n, more * m)), present]), float)


def unexcited_signals(model: Any, prior: Prior) -> np.ndarray:
    """Which outputs and inputs, shape (n + m,), take part in something that the model's log never varied."""
    found = np.zeros(prior.n + prior.m, bool)
    if (directions := getattr(model, "unexcited", None)) is not None:
        found[History(prior.n, prior.m, prior.lags).signal[np.any(directions, 0)]] = True
    return found


def _lags_of_size(size: int, n: int, m: int) -> int | None:
    lags, rest = divmod(size - n, n + m)
    return None if rest or lags < 0 else lags


def _holds_history(A: Any, B: Any, n: int) -> bool:
    """Whether the states beyond the first n are past outputs and inputs."""
    if (lags := _lags_of_size(len(A), n, B.shape[1])) is None:
        return False
    return checks.is_traced((A, B)) or np.allclose(np.hstack([A, B])[n:], history_shift(n, B.shape[1], lags))


def _of_matrices(A: Array, B: Array, c: Array, n: int, m: int | None) -> Prior:
    m = m or B.shape[1]
    if B.shape[1] != m or (lags := _lags_of_size(len(A), n, m)) is None:
        raise ValueError(
            f"the prior has {len(A)} states and {B.shape[1]} inputs, but the controller has {n} measurements and "
            f"{m} inputs; give a model with hidden states as a StateSpace"
        )
    if not _holds_history(A, B, n):
        raise ValueError(
            f"the prior's states beyond the first {n} must be past outputs and inputs, as in a learnt model; "
            "give a model with hidden states as a StateSpace"
        )
    has_offset = not checks.is_traced(c) and bool(np.any(c))
    return Prior(jnp.concatenate([A[:n], B[:n], c[:n, None]], 1), lags, n, m, has_offset)


def _measured_states(system: Any, n: int | None) -> int | None:
    """How many leading states of a `StateSpace` the controller measures, or None if it has to go by the outputs."""
    outputs, states = np.atleast_2d(system.C).shape
    if outputs != states > 0 and n in (None, states):
        warnings.warn(
            f"the controller measures the system's {states} states, so C and D are ignored; "
            f"to measure its {outputs} outputs, give a cost or n_states of that size",
            stacklevel=5,
        )
        return states
    leading = np.array_equal(system.C, np.eye(outputs, states)) and not np.any(system.D)
    return outputs if leading and states and n in (None, outputs) else None


def _of_system(system: Any, dt: float | None, n: int | None, m: int | None) -> Prior:
    if systems.is_state_space(system) and (measured := _measured_states(system, n)):
        A, B = systems.state_matrices(system, dt)
        if _holds_history(A, B, measured):
            return _of_matrices(A, B, jnp.zeros(len(A)), measured, m)
    found = systems.discrete(system, dt)
    outputs, inputs = found.D.shape
    if n not in (None, outputs) or m not in (None, inputs):
        raise ValueError(
            f"the prior has {outputs} outputs and {inputs} inputs, "
            f"but the controller has {n or outputs} measurements and {m or inputs} inputs"
        )
    rows, lags = realisation.input_output_rows(found)
    checks.count("the number of lags that the prior needs", lags, least=0, most=capacity.LAGS)
    if not realisation.responds_alike(found, rows.astype(jnp.result_type(float)), lags):
        raise ValueError(
            f"in {jnp.result_type(float)}, {lags + 1} samples of the outputs cannot hold the prior's slow dynamics: "
            "use a longer sample period or a model of lower order"
        )
    return Prior(checks.matrix("the prior", np.pad(rows, ((0, 0), (0, 1)))), lags, outputs, inputs)
