"""The quadratic regressor φ, and the two ways to write a quadratic Q-function: Wᵀφ(x, u) = ½zᵀHz."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg


def quadratic_regressor(x: Array, u: Array) -> Array:
    """The upper triangle of zzᵀ for z = (x, u), row by row: shape (d(d + 1)/2,) with d = n + m."""
    z = jnp.concatenate([x, u])
    return jnp.outer(z, z)[np.triu_indices(len(z))]


def to_weights(curvature: Array) -> Array:
    """W from the symmetric H."""
    rows, columns = np.triu_indices(len(curvature))
    return curvature[rows, columns] * np.where(rows == columns, 0.5, 1.0)


def quadratic_value(weights: Array, x: Array, u: Array) -> Array:
    """Wᵀφ(x, u) as zᵀUz with U upper triangular, which is cheaper to evaluate and to differentiate."""
    z = jnp.concatenate([x, u])
    upper = np.triu(np.ones((len(z), len(z)), bool))
    places = np.cumsum(upper).reshape(upper.shape) - 1
    return linalg.quadratic_form(jnp.where(upper, weights[places], 0), z)
