"""Sparse Bayesian regression: the evidence chooses each weight's prior variance (MacKay's relevance determination).

Every sample updates the posterior of each output in O(d²). Choosing a prior again costs O(d³), so the outputs take
turns at it. Changes of state are in half ranges.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.solvers import regression

DECAY = 0.2  # of a weight's prior variance with each order
HYPERPRIOR = (0.03, 0.1)  # a relevance starts from their ratio, and the second is its worth in well-determined weights
RELEVANCE = 1e3  # it stays within this factor of 1
NOISE_FLOOR = 1e-3  # of the mean squared change: no plant lies exactly in the span of the features
FIRST_NOISE = 1e-2  # likewise, before any sample
FIRST_CHANGE = 0.1
FEWEST_FREE = 0.3  # added to the residuals' degrees of freedom
OUTLIER = 25.0  # a squared error of more variances than this is weighted down
ROUNDS = 3  # of the fixed point, at each turn
TURN = 2  # the samples from one turn of an output to its next
MEMORY = 5000.0


class Fit(NamedTuple):
    """The samples so far, and a posterior for each output."""

    data: regression.Data
    motion: Array  # (n,): the mean squared change
    scales: Array  # (n, d): the prior, as `regression.posterior` takes it
    weights: Array  # (n, d)
    root: Array  # (n, d, d): the weights of output i have the covariance noise[i]·SSᵀ
    noise: Array  # (n,)
    turn: Array  # the output whose prior is chosen next


def start(n: int, orders: np.ndarray) -> Fit:
    """The fit before any sample."""
    d, motion = len(orders), jnp.full(n, FIRST_CHANGE**2)
    scales = jnp.tile(jnp.sqrt(FIRST_NOISE / jnp.asarray(DECAY**orders, float)), (n, 1))
    root = jax.vmap(linalg.diagonal_matrix)(1 / scales)
    return Fit(regression.no_data(n, d), motion, scales, jnp.zeros((n, d)), root, FIRST_NOISE * motion, jnp.int32(0))


def absorb(fit: Fit, features: Array, change: Array, counts: Array) -> tuple[Fit, Array]:
    """The fit with one more sample, by Potter's square-root update, and whether the sample was an outlier."""
    errors = change - linalg.dot(fit.weights, features)
    projected = lax.map(lambda root: linalg.long_dot(features, root), fit.root)
    leverages = (projected**2).sum(1)
    weight = 1 / jnp.maximum((errors**2 / (fit.noise * (1 + leverages))).max() / OUTLIER, 1)

    gains, variances = weight * (fit.root * projected[:, None]).sum(2), 1 + weight * leverages
    weights = fit.weights + gains * (errors / variances)[:, None]
    root = fit.root - (gains / (variances + jnp.sqrt(variances))[:, None])[:, :, None] * projected[:, None]
    data = regression.absorb(fit.data, jnp.sqrt(weight) * features, jnp.sqrt(weight) * change, 1.0 * counts, MEMORY)
    motion = fit.motion + counts * linalg.divide(change**2 - fit.motion, data.samples)
    motion = jnp.maximum(motion, linalg.epsilon() ** 2)
    return fit._replace(data=data, motion=motion, weights=weights, root=root), weight < 1


def choose_priors(fit: Fit, orders: np.ndarray) -> Fit:
    """The fit after the outputs whose turn it is have had their prior and noise chosen again."""
    return lax.fori_loop(0, int(np.ceil(len(fit.noise) / TURN)), lambda _, fit: _take_turn(fit, orders), fit)


def _take_turn(fit: Fit, orders: np.ndarray) -> Fit:
    n, d = fit.weights.shape

    def own(rows: Array) -> Array:
        return lax.dynamic_index_in_dim(rows, fit.turn, keepdims=False)

    def put(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, fit.turn, 0)

    factor = jnp.concatenate([fit.data.factor[:, :d], own(fit.data.factor[:, d:].T)[:, None]], 1)
    data = regression.Data(factor, own(fit.data.squares)[None], own(fit.data.samples)[None])
    now = regression.assess(data, own(fit.weights)[None], own(fit.root), own(fit.scales))
    freedom = jnp.maximum(data.samples[0] - now.determined.sum(), 0) + FEWEST_FREE
    noise = jnp.maximum(now.squares[0] / freedom, NOISE_FLOOR * own(fit.motion))
    new = regression.large_posterior(data, _relevant_scales(now, noise, own(fit.motion) * DECAY**orders))
    return fit._replace(
        scales=put(fit.scales, new.scales),
        weights=put(fit.weights, new.mean[0]),
        root=put(fit.root, new.root),
        noise=put(fit.noise, noise),
        turn=(fit.turn + 1) % n,
    )


def _relevant_scales(now: regression.Posterior, noise: Array, usual: Array) -> Array:
    """The scales for the prior variances λ·usual. Between rounds, each weight moves as if its prior alone changed."""
    weights, determined = now.mean[0], now.determined
    for _ in range(ROUNDS):
        relevance = (weights**2 / usual + HYPERPRIOR[0]) / (determined + HYPERPRIOR[1])
        scales = jnp.sqrt(noise / (usual * jnp.clip(relevance, 1 / RELEVANCE, RELEVANCE)))
        widening = (now.scales / scales) ** 2
        growth = widening / (1 - now.determined + now.determined * widening)
        weights, determined = growth * now.mean[0], growth * now.determined
    return scales
