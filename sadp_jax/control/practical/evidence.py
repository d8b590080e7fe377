"""The arithmetic of a Kalman filter for y = θz in square-root information form.

The data live in one triangular factor, so the covariance is symmetric and positive by construction. The prior is
added when the parameters are read, at the scale of the measured noise, so nothing depends on the states' units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.linalg import divide, dot

FIRST_ERRORS = 3.0  # these stand in for the noise; later ones would grow with an unstable plant
CLEAN = 30.0  # residuals this much smaller than the first errors show that those were not noise
EXPLAINED = 3.0
CONSTANT_TRUST = 1e-3  # in samples
MATURE = 15.0  # degrees of freedom from which the noise is known well enough to shrink by
LEAST_SCORE = 0.2


class Evidence(NamedTuple):
    """What has been learnt since the plant last changed, for n outputs and d regressors."""

    data: Array  # (d, d + n): the factor [R | Z] of the regressors and of the outputs' distance from the anchor
    anchor: Array  # (n, d): the parameters believed without data
    trust: Array  # what that belief is worth, in samples
    squares: Array  # (n,): the sum of squared least-squares residuals
    freedom: Array  # (n,): their degrees of freedom
    first_errors: Array  # (n,): the mean square of the first prediction errors
    samples: Array  # (n,)


def start(anchor: Array, trust: Array | float) -> Evidence:
    """No data yet."""
    (n, d), zeros = anchor.shape, jnp.zeros(len(anchor))
    return Evidence(jnp.zeros((d, d + n)), anchor, jnp.asarray(trust, float), zeros, zeros, zeros, zeros)


def absorb(old: Evidence, z: Array, y: Array, error: Array, informative: Array, memory: Array) -> Evidence:
    """Add one sample, whose prediction `error` tells of the noise in the `informative` outputs."""
    row = jnp.concatenate([z, y - dot(old.anchor, z)])
    grown, squares = linalg.triangularise(jnp.concatenate([old.data, row[None]]), len(z))
    pivots = linalg.diagonal(grown)
    kept = jnp.where(pivots > 0, divide(linalg.diagonal(old.data), pivots), 1)
    # While the data can be fitted exactly, a residual says nothing of the noise.
    freedom = informative * (old.samples.max() >= len(z)) * (jnp.prod(kept) > linalg.epsilon() ** 0.5)
    fade, samples = 1 - freedom / memory, old.samples + informative
    is_first = informative & (old.samples < FIRST_ERRORS)
    return old._replace(
        # Each direction forgets at most what it has just gained, so the covariance cannot wind up.
        data=grown * jnp.maximum(kept, 1 - 0.5 / memory)[:, None],
        squares=fade * old.squares + freedom * squares,
        freedom=fade * old.freedom + freedom,
        first_errors=old.first_errors + is_first * divide(error**2 - old.first_errors, samples),
        samples=samples,
    )


def noise(evidence: Evidence) -> Array:
    """The residuals' variance, shape (n,). Until there are residuals, the first errors stand in."""
    squares, freedom, first = evidence.squares, evidence.freedom, evidence.first_errors
    ratios = jnp.where(freedom > 0, divide(squares, freedom * first), first > 0)
    weight = jnp.exp(-2 * freedom) * jnp.minimum(1, CLEAN * divide(ratios.sum(), (first > 0).sum()))
    return divide(squares + weight * first, freedom + weight)


def prior_information(evidence: Evidence, lags: int, input_scale: Array, offset: bool) -> Array:
    """What the anchor is worth, shape (d,): samples with states of the noise's size and inputs of `input_scale`."""
    variance, first = noise(evidence), evidence.first_errors
    # The belief about the inputs fades as the data prove to be clean, as that about the states does by itself.
    unexplained = jnp.where(EXPLAINED * variance < first, divide(EXPLAINED * variance, first), 1).mean()
    sizes = jnp.concatenate([variance] * (lags + 1) + [unexplained * input_scale**2] * (lags + 1))
    information = jnp.concatenate([evidence.trust * sizes, jnp.full(int(offset), CONSTANT_TRUST * unexplained)])
    information += (100 * linalg.epsilon()) ** 2 * (evidence.data[:, : len(information)] ** 2).sum(0)  # over rounding
    return jnp.where(information > jnp.finfo(information.dtype).tiny ** 0.5, information, evidence.trust)


def estimate(evidence: Evidence, information: Array, shrinkable: Array | None) -> tuple[Array, Array]:
    """The parameters, shape (n, d), and a root S, shape (d, d), of their covariance SSᵀ."""
    n, d = evidence.anchor.shape
    belief = jnp.concatenate([linalg.diagonal_matrix(jnp.sqrt(information)), jnp.zeros((d, n))], 1)
    table, _ = linalg.triangularise(jnp.concatenate([evidence.data, belief]), d)
    solved = linalg.back_substitute(jnp.concatenate([table, jnp.eye(d)], 1))
    change, root = solved[:, :n].T, solved[:, n:]
    if shrinkable is not None:
        change += _shrinkage(evidence, change, table[:, :d], (root**2).sum(1), shrinkable)
    return evidence.anchor + change, root


def _shrinkage(evidence: Evidence, change: Array, R: Array, variances: Array, shrinkable: Array) -> Array:
    """Pull back the entries that differ from the anchor by no more than chance, which an actor would try to exploit.

    Each entry gets the prior variance that its own t-statistic suggests. The line search on that posterior keeps
    correlated entries, which are uncertain alone and certain together, from being pulled away from the data.
    """
    variance = noise(evidence)
    scores = divide(change**2, jnp.outer(variance, variances))
    firmness = jnp.outer(variance > 0, shrinkable) / (jnp.maximum(scores - 1, 0) + LEAST_SCORE)
    pull, precision = -change * firmness / (1 + firmness), divide(firmness, variances)
    length = divide(-(precision * pull * change).sum(1), (dot(pull, R.T) ** 2 + precision * pull**2).sum(1))
    return (length * evidence.freedom**2 / (evidence.freedom**2 + MATURE**2))[:, None] * pull
