"""The quadratic regressor φ, and the two ways to write a quadratic Q-function: Wᵀφ(x, u) = ½zᵀHz."""

import math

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


def _upper(weights: Array) -> Array:
    size = math.isqrt(2 * len(weights))
    upper = np.triu(np.ones((size, size), bool))
    return jnp.where(upper, weights[np.cumsum(upper).reshape(upper.shape) - 1], 0)


def to_curvature(weights: Array, rows: slice = slice(None)) -> Array:
    """The symmetric H from W, or some of its rows."""
    size = math.isqrt(2 * len(weights))
    places = np.zeros((size, size), int)
    places[np.triu_indices(size)] = np.arange(len(weights))
    return weights[np.maximum(places, places.T)[rows]] * (1.0 + np.eye(size))[rows]


def quadratic_value(weights: Array, x: Array, u: Array) -> Array:
    """Wᵀφ(x, u) as zᵀUz with U upper triangular, which is cheaper to evaluate and to differentiate."""
    return linalg.quadratic_form(_upper(weights), jnp.concatenate([x, u]))
