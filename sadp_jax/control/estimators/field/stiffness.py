"""Find the states that forget their value within a sample, as a motor's current or an iterated map does.

No vector field that one Runge-Kutta step could follow has that effect, so their change is learnt directly.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.models.features import Basis, Term
from sadp_jax.solvers import regression


class Tuning(NamedTuple):
    """When a state counts as fast."""

    pole: float = 0.4  # less than this share of it is left after a step
    standard_errors: float = 2.5  # by which the data must show that, or that it no longer holds
    fewest_free: int = 3  # the residuals' degrees of freedom before they show anything
    ridge: float = 1e-3


def fast_states(tuning: Tuning, data: regression.Data, basis: Basis, were_fast: Array) -> Array:
    """Which states are fast, shape (n,), by a linear fit of each change to the signals at the start of its step."""
    d, size = len(data.factor), sum(term.order == 0 for term in basis.terms)
    # The simplest terms come first, so the corner of the triangular factor is their regression.
    corner = jnp.concatenate([data.factor[:size, :size], data.factor[:size, d:]], 1)
    squares = data.squares + (data.factor[size:, d:] ** 2).sum(0)
    linear = regression.posterior(regression.Data(corner, squares, data.samples), jnp.full(size, tuning.ridge))

    own = np.array([[term == Term((state,), (), False) for term in basis.terms[:size]] for state in range(basis.n)])
    poles = 1 + jnp.where(own, linear.mean, 0).sum(1)  # an angle has no such term, and is never fast
    freedom = data.samples - size
    variances = linear.squares / jnp.maximum(freedom, 1) * jnp.where(own, (linear.root**2).sum(1), 0).sum(1)
    doubt = tuning.standard_errors * linalg.sqrt(variances)
    return (freedom >= tuning.fewest_free) & (poles + jnp.where(were_fast, -doubt, doubt) < tuning.pole)
