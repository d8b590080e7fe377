"""Bayesian linear regression of n outputs on d regressors, as a square-root information filter (Bierman, 1977).

The data live in one triangular factor, so the covariance is symmetric and positive by construction. The prior is
added when the coefficients are read, so it can be chosen again without the samples.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.linalg import divide, dot

BLOCK = 32


class Data(NamedTuple):
    """The sufficient statistics of the samples so far."""

    factor: Array  # (d, d + n): [R | Z], with RᵀR the regressors' products and RᵀZ those with the outputs
    squares: Array  # (n,): the sum of squared least-squares residuals
    samples: Array  # (n,): how many are behind `squares`


class Posterior(NamedTuple):
    """Row i of the coefficients has the covariance SSᵀ times the noise variance of output i."""

    mean: Array  # (n, d)
    root: Array  # (d, d): S, upper triangular
    variances: Array  # (d,): the diagonal of SSᵀ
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
    table, _ = linalg.add_rows(data.factor, jnp.concatenate([linalg.diagonal_matrix(scales), jnp.zeros((d, n))], 1))
    solved = linalg.back_substitute(jnp.concatenate([table, jnp.eye(d)], 1))
    return assess(data, solved[:, :n].T, solved[:, n:], scales)


def large_posterior(data: Data, scales: Array) -> Posterior:
    """`posterior` in blocks, which skip the zeros of both triangles: a third of the work, in a longer program."""
    d, n = len(data.factor), len(data.squares)
    block = min(BLOCK, -(-d // 3))
    blocks = [(start, min(start + block, d)) for start in range(0, d, block)]
    rest, bands = jnp.zeros((0, d + n)), []
    for start, end in blocks:
        prior = scales[start:end, None] * jnp.eye(end - start, d + n - start)
        rest = jnp.concatenate([rest, prior])
        band, rest = linalg.reflect_into(data.factor[start:end, start:], rest, linalg.long_dot)
        bands.append(band)

    solved = jnp.zeros((0, n))  # the lower right corner of [S | meanᵀ]
    for band in reversed(bands):
        size, later = len(band), len(solved)
        right = jnp.pad(band[:, -n:], ((0, 0), (later, 0)))
        if later:
            right -= linalg.long_dot(band[:, size:-n], solved)
        rows = linalg.back_substitute(jnp.concatenate([band[:, :size], jnp.eye(size), right], 1))
        solved = jnp.concatenate([rows, jnp.pad(solved, ((0, 0), (size, 0)))])
    return assess(data, solved[:, d:].T, solved[:, :d], scales)


def assess(data: Data, mean: Array, root: Array, scales: Array) -> Posterior:
    """The posterior with this mean and root: how well it fits the data, and how much they have determined."""
    R, Z = jnp.split(data.factor, [len(data.factor)], 1)
    misfit = ((mean[:, None] * R).sum(-1) - Z.T) ** 2
    variances = (root**2).sum(1)
    determined = jnp.maximum(1 - variances * scales**2, 0)
    return Posterior(mean, root, variances, data.squares + misfit.sum(1), determined, scales)


def leverage(root: Array, z: Array) -> Array:
    """zᵀSSᵀz: what the coefficients' uncertainty adds to the variance of a prediction, in noise variances."""
    return (dot(z, root) ** 2).sum()
