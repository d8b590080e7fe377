"""Sparse Bayesian regression: the evidence chooses each weight's prior variance (MacKay's relevance determination).

Every sample updates the posterior of each output in O(d²). Choosing a prior again costs O(d³), so the outputs take
turns at it. Changes of state are in half ranges.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control.estimators.field import prior, stiffness
from sadp_jax.models.features import Basis
from sadp_jax.solvers import regression


class Tuning(NamedTuple):
    """Noise variances are shares of the mean squared change."""

    noise_floor: float = 1e-3  # no plant lies exactly in the span of the features
    usual_noise: float = 0.1  # worth one sample, as fewer samples than features can be fitted too well
    first_change: float = 0.1  # half ranges, expected before any sample
    outlier: float = 25.0  # a squared error of more variances than this is weighted down
    turn: int = 2  # the samples from one turn of an output to its next
    memory: float = 5000.0  # samples
    # Older readings may repeat what the newest say, and large weights that cancel on the data blow up in a plan.
    blur: float = 0.01  # so their changes count as this imprecise, for each lag
    relevance: prior.Tuning = prior.Tuning()
    fast: stiffness.Tuning = stiffness.Tuning()


class Fit(NamedTuple):
    """The samples so far, and a posterior for each output."""

    data: regression.Data  # two of them: with the features along each step, and with those at its start
    motion: Array  # (n,): the mean squared change
    fast: Array  # (n,): this output is fitted to the second
    traits: Array  # (n, groups): the logarithm of the relevance that the features of each group share
    scales: Array  # (n, d): the prior, as `regression.posterior` takes it
    weights: Array  # (n, d)
    root: Array  # (n, d, d): the weights of output i have the covariance noise[i]·SSᵀ
    noise: Array  # (n,)
    turn: Array  # the output whose prior is chosen next

    @property
    def samples(self) -> Array:
        """How many are remembered."""
        return self.data.samples[0, 0]


def start(tuning: Tuning, basis: Basis) -> Fit:
    """The fit before any sample."""
    n, d = basis.history.n, len(basis.orders)
    scales = jnp.tile(jnp.sqrt(tuning.usual_noise / prior.usual_variances(tuning.relevance, basis)), (n, 1))
    return Fit(
        data=jax.tree.map(lambda part: jnp.stack([part, part]), regression.no_data(n, d)),
        motion=jnp.full(n, tuning.first_change**2, float),
        fast=jnp.full(n, basis.lags > 0),
        traits=jnp.zeros((n, prior.groups(basis).shape[1])),
        scales=scales,
        weights=jnp.zeros((n, d)),
        root=jax.vmap(linalg.diagonal_matrix)(1 / scales),
        noise=jnp.full(n, tuning.usual_noise * tuning.first_change**2, float),
        turn=jnp.int32(0),
    )


def _regressors(fit: Fit, features: Array) -> Array:
    return jnp.where(fit.fast[:, None], features[1], features[0])


def residuals(fit: Fit, features: Array, change: Array) -> Array:
    """What the fit does not explain of a sample, shape (n,)."""
    return change - (fit.weights * _regressors(fit, features)).sum(1)


def absorb(tuning: Tuning, fit: Fit, features: Array, change: Array, counts: Array) -> tuple[Fit, Array]:
    """The fit with one more sample, by Potter's square-root update, and whether the sample was an outlier."""
    regressors, errors = _regressors(fit, features), residuals(fit, features, change)
    projected = lax.map(lambda pair: linalg.long_dot(*pair), (regressors, fit.root))
    leverages = (projected**2).sum(1)
    weight = 1 / jnp.maximum((errors**2 / (fit.noise * (1 + leverages))).max() / tuning.outlier, 1)

    gains, variances = weight * (fit.root * projected[:, None]).sum(2), 1 + weight * leverages
    weights = fit.weights + gains * (errors / variances)[:, None]
    root = fit.root - (gains / (variances + jnp.sqrt(variances))[:, None])[:, :, None] * projected[:, None]
    add = partial(regression.absorb, y=jnp.sqrt(weight) * change, counts=1.0 * counts, memory=tuning.memory)
    data = lax.map(lambda pair: add(*pair), (fit.data, jnp.sqrt(weight) * features))
    motion = fit.motion + counts * linalg.divide(change**2 - fit.motion, data.samples[0])
    motion = jnp.maximum(motion, linalg.epsilon() ** 2)
    return fit._replace(data=data, motion=motion, weights=weights, root=root), weight < 1


def choose_priors(tuning: Tuning, fit: Fit, basis: Basis) -> Fit:
    """The fit after the outputs whose turn it is have had their form, prior and noise chosen again."""
    fast = fit.fast if basis.lags else stiffness.fast_states(tuning.fast, _member(fit.data, 1), basis, fit.fast)
    return lax.fori_loop(
        0, math.ceil(len(fast) / tuning.turn), lambda _, fit: _take_turn(tuning, fit, basis, fast), fit
    )


def _member(batch: Any, place: Array | int) -> Any:
    return jax.tree.map(lambda part: lax.dynamic_index_in_dim(part, place, keepdims=False), batch)


def _take_turn(tuning: Tuning, fit: Fit, basis: Basis, fast: Array) -> Fit:
    n, d = fit.weights.shape
    fast, motion, scales, weights, root = _member((fast, fit.motion, fit.scales, fit.weights, fit.root), fit.turn)
    factor, *totals = _member(fit.data, fast.astype(jnp.int32))
    column, squares, samples = _member((factor[:, d:].T, *totals), fit.turn)
    data = regression.Data(jnp.concatenate([factor[:, :d], column[:, None]], 1), squares[None], samples[None])

    now = regression.assess(data, weights[None], root, scales)
    freedom = jnp.maximum(samples - now.determined.sum(), 0) + 1
    noise = jnp.clip((now.squares[0] + tuning.usual_noise * motion) / freedom, tuning.noise_floor * motion, motion)
    scales, traits = prior.choose(tuning.relevance, now, noise, motion, _member(fit.traits, fit.turn), basis)
    if basis.lags:
        scales = jnp.maximum(scales, tuning.blur * basis.ages * jnp.sqrt((factor[:, :d] ** 2).sum(0)))
    new = regression.large_posterior(data, scales)
    rows = {"fast": fast, "traits": traits, "scales": scales, "weights": new.mean[0], "root": new.root, "noise": noise}
    changed = {
        name: lax.dynamic_update_index_in_dim(getattr(fit, name), row, fit.turn, 0) for name, row in rows.items()
    }
    return fit._replace(**changed, turn=(fit.turn + 1) % n)
