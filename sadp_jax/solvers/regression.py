"""Bayesian linear regression of n outputs on d regressors, as a square-root information filter (Bierman, 1977).

The data live in one triangular factor, so the covariance is symmetric and positive by construction. The prior is
added when the coefficients are read, so it can be chosen again without the samples.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.linalg import divide, dot


class Data(NamedTuple):
    """The sufficient statistics of the samples so far."""

    factor: Array  # (d, d + n): [R | Z], with RᵀR the regressors' products and RᵀZ those with the outputs
    squares: Array  # (n,): the sum of squared least-squares residuals
    samples: Array  # (n,): how many are behind `squares`


class Posterior(NamedTuple):
    """Row i of the coefficients has the covariance SSᵀ times the noise variance of output i."""

    mean: Array  # (n, d)
    root: Array  # (d, d): S, upper triangular
    squares: Array  # (n,): the sum of squared residuals at the mean
    determined: Array  # (d,): MacKay's γ, from 0 where only the prior speaks to 1 where only the data do
    scales: Array  # (d,): the prior, as it was given


def no_data(n: int, d: int) -> Data:
    """No samples yet."""
    return Data(jnp.zeros((d, d + n)), jnp.zeros(n), jnp.zeros(n))


def absorb(data: Data, z: Array, y: Array, counts: Array, memory: Array | float) -> Data:
    """Add a sample, which `counts` towards each output's noise, and forget what is older than about `memory`."""
    factor, squares = linalg.add_rows(data.factor, jnp.concatenate([z, y])[None])
    pivots = linalg.diagonal(factor)
    kept = jnp.where(pivots > 0, divide(linalg.diagonal(data.factor), pivots), 1)
    fade = 1 - counts / memory
    # Directional forgetting: a direction loses at most what it has just gained, so the covariance cannot wind up.
    factor *= jnp.maximum(kept, 1 - 0.5 / memory)[:, None]
    return Data(factor, fade * data.squares + squares, fade * data.samples + counts)


def about(data: Data, guess: Array) -> Data:
    """The same samples, with each output less what the coefficients `guess` (n, d) predict."""
    R, Z = jnp.split(data.factor, [len(data.factor)], 1)
    return data._replace(factor=jnp.concatenate([R, Z - dot(guess, R.T).T], 1))


def posterior(data: Data, scales: Array) -> Posterior:
    """The prior is worth one sample for each regressor, in which that alone has its scale and the outputs are 0."""
    d, n = len(data.factor), len(data.squares)
    R, Z = data.factor[:, :d], data.factor[:, d:]
    table, _ = linalg.add_rows(data.factor, jnp.concatenate([linalg.diagonal_matrix(scales), jnp.zeros((d, n))], 1))
    solved = linalg.back_substitute(jnp.concatenate([table, jnp.eye(d)], 1))
    mean, root = solved[:, :n].T, solved[:, n:]
    misfit = ((mean[:, None] * R).sum(-1) - Z.T) ** 2
    determined = jnp.maximum(1 - ((root * scales[:, None]) ** 2).sum(1), 0)
    return Posterior(mean, root, data.squares + misfit.sum(1), determined, scales)


def leverage(root: Array, z: Array) -> Array:
    """zᵀSSᵀz: what the coefficients' uncertainty adds to the variance of a prediction, in noise variances."""
    return (dot(z, root) ** 2).sum()
