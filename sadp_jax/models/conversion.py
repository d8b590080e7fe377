"""Read a model that the user already has."""

import os
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import checks, linalg
from sadp_jax.models.history import history_shift, model_size


def discrete_matrices(system: Any, dt: float | None) -> tuple[Array, Array]:
    """A and B of a python-control or SciPy `StateSpace`. A continuous one is sampled every `dt`."""
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise ValueError(f"system must be a StateSpace, got {type(system).__name__}; control.ss converts to one")
    A = checks.square("the system's A", system.A)
    B = checks.matrix("the system's B", system.B, rows=len(A))
    if not np.array_equal(system.C, np.eye(len(A))) or np.any(system.D):
        warnings.warn("the controller measures the system's whole state: C and D are ignored", stacklevel=3)
    if not system.dt:
        if dt is None:
            raise ValueError("the system is continuous: give dt, the sample period")
        return linalg.zero_order_hold(A, B, checks.scalar("dt", dt, positive=True))
    if dt is not None and system.dt is not True and not np.isclose(dt, system.dt, atol=0):
        raise ValueError(f"dt is {dt}, but the system is sampled every {system.dt}")
    return A, B


def matrices(prior: Any, dt: float | None) -> tuple[Array, Array, Array]:
    """A, B and c from a tuple, a `StateSpace`, or anything with `A` and `B` and perhaps `offset`."""
    if hasattr(prior, "C") and hasattr(prior, "dt"):
        prior = discrete_matrices(prior, dt)
    elif dt is not None:
        raise ValueError("dt is only for a prior that is a continuous StateSpace")
    elif hasattr(prior, "A") and hasattr(prior, "B"):
        prior = (prior.A, prior.B, getattr(prior, "offset", None))
    if not isinstance(prior, tuple | list) or len(prior) not in (2, 3):
        hint = "; LinearModel.load reads a file" if isinstance(prior, str | os.PathLike) else ""
        raise ValueError(f"prior must be (A, B), (A, B, c), a model or a StateSpace, got {type(prior).__name__}{hint}")
    A = checks.square("the prior's A", prior[0])
    B = checks.matrix("the prior's B", prior[1], rows=len(A))
    given = len(prior) == 3 and prior[2] is not None
    return A, B, checks.vector("the prior's offset", prior[2], len(A)) if given else jnp.zeros(len(A))


def measured_rows(A: Array, B: Array, c: Array, n: int, m: int, lags: int) -> Array:
    """The first n rows of [A B c] for a state with `lags` lags. A model without lags gives the lags no weight."""
    size = model_size(n, m, lags)
    if B.shape not in ((n, m), (size, m)):
        raise ValueError(
            f"the prior has {len(A)} states and {B.shape[1]} inputs, but {n} states, {m} inputs and lags={lags} "
            f"need {size} and {m}"
        )
    if (
        len(A) > n
        and not checks.is_traced((A, B))
        and not np.allclose(np.hstack([A, B])[n:], history_shift(n, m, lags))
    ):
        raise ValueError(
            f"the prior's states beyond the first {n} must be past outputs and inputs, as in a learnt model"
        )
    return jnp.concatenate([A[:n], jnp.zeros((n, size - len(A))), B[:n], c[:n, None]], 1)
