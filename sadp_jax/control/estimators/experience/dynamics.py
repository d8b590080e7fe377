"""A vector field that is a sum of products of the signals, fitted to the whole store by sparse Bayesian regression.

Which signals are a cosine and a sine is found while the step runs, so the terms are data here, unlike a `Basis`.
"""

from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control.estimators.experience.store import Frame, Store
from sadp_jax.models.features import FACTOR, HARMONICS

DEGREE = 4


class Tuning(NamedTuple):
    """Variances are shares of each state's mean squared change."""

    terms: int = 96
    more_terms: int = 24  # for each signal beyond six, up to twice as many
    usual: float = 3.0  # the prior variance of a weight,
    decay: float = 0.3  # and its factor for each order of its term
    noise: tuple[float, float] = (1e-2, 2e-4)  # at first, and at least
    inertia: float = 1e-2  # of a weight's prior variance, in well-determined weights
    outlier: float = 4.5  # typical errors, at which a step counts half: a contact must not spoil the smooth part
    least_outlier: float = 0.05
    unexplained: float = 0.1  # a step that counts less than this is a misfit,
    gross: float = 0.25  # and wholly so if its error is this many half ranges
    reach: float = 1.3  # half ranges, beyond which no state is imagined
    passes: int = 2  # of the implicit midpoint rule


class Dynamics(NamedTuple):
    """change = weights·φ, with φ taken half-way through the step."""

    terms: Array  # (DEGREE, d): the factors of each, as places in (1, x, u)
    weights: Array  # (N, d)
    variances: Array  # (N, d): the prior
    noise: Array  # (N,)
    misfit: Array  # (M,): near 1 for the stored steps that it cannot explain, as at a contact


def start(tuning: Tuning, size: int, m: int, room: int) -> Dynamics:
    """Nothing changes."""
    count = min(tuning.terms + tuning.more_terms * max(size + m - 6, 0), 2 * tuning.terms, len(_products(size + m).T))
    blank = jnp.zeros((size, count))
    noise = jnp.full(size, tuning.noise[0], float)
    return Dynamics(jnp.zeros((DEGREE, count), jnp.int32), blank, blank, noise, jnp.zeros(room))


@cache
def _products(signals: int) -> np.ndarray:
    return np.array(list(combinations_with_replacement(range(signals + 1), DEGREE)), np.int32).T


def _commonest(frame: Frame, m: int, count: int) -> tuple[Array, Array]:
    """The terms in the order of `features.choose_terms`, and their orders. A term that is 1 - cos² adds nothing."""
    size, products = len(frame.partner), _products(len(frame.partner) + m)
    is_wave = jnp.pad(frame.paired[:, 0], (1, m))[products]
    is_sine = jnp.pad(frame.partner < np.arange(size), (1, m))[products]
    waves, plain = is_wave.sum(0), (products > 0).sum(0) - is_wave.sum(0)
    unusual = (waves > 0) & (plain > 1) & ((plain > 2) | (products > size).any(0))
    rank = jnp.where(plain + waves > 1, FACTOR * (plain + unusual) + jnp.array(HARMONICS)[waves], 0)
    repeated = products[1:] == products[:-1]
    redundant, distinct = (
        (is_sine[1:] & repeated).any(0),
        (products > 0).sum(0) - (repeated & (products[1:] > 0)).sum(0),
    )
    places = lax.top_k(-(rank + distinct / 10 + 100 * redundant).astype(jnp.float32), count)[1]
    order = jnp.where(plain + waves > 1, jnp.maximum(plain - 1, 0) + waves / 2, 0) + 20 * redundant
    return jnp.asarray(products)[:, places], order[places].astype(float)


def features(terms: Array, x: Array, u: Array) -> Array:
    """φ, shape (d, points)."""
    signals = jnp.concatenate([jnp.ones_like(x[:1]), x, u])
    first, *others = (signals.at[factor].get(mode="promise_in_bounds") for factor in terms)
    for factor in others:
        first = first * factor
    return first


def advance(tuning: Tuning, dynamics: Dynamics, frame: Frame, x: Array, u: Array) -> tuple[Array, Array]:
    """The scaled states half-way through a step and at its end."""

    def reached(change: Array) -> Array:
        return jnp.clip(frame.moved(x, change), -tuning.reach, tuning.reach)

    def improve(_: Array, change: Array) -> Array:
        return jnp.clip(dynamics.weights @ features(dynamics.terms, reached(change / 2), u), -3, 3)

    change = lax.fori_loop(0, tuning.passes, improve, jnp.zeros_like(x))
    return reached(change / 2), reached(change)


def refit(tuning: Tuning, old: Dynamics, frame: Frame, store: Store, rounds: Array) -> Dynamics:
    """Rounds of MacKay's relevance determination with Cauchy's weights, from the last prior."""
    terms, orders = _commonest(frame, len(store.u), old.terms.shape[1])
    x, counted = frame.scaled(store.before), store.filled & ~store.ended  # a last state may be a placeholder
    change = jnp.where(counted, frame.difference(x, frame.scaled(store.after)), 0)
    phi = jnp.where(counted, features(terms, frame.moved(x, change / 2), store.u), 0)
    samples = jnp.maximum(counted.sum(), 1)
    unit = jnp.sqrt((change**2).sum(1, keepdims=True) / samples) + 1e-9
    change, usual, same = change / unit, tuning.usual * tuning.decay**orders, (terms == old.terms).all()

    def improve(_: Array, fit: Dynamics) -> Dynamics:
        errors = jnp.abs(change - fit.weights @ phi)
        typical = errors.sum(1, keepdims=True) / samples
        for _pass in range(3):  # towards the median, without a sort
            typical = jnp.minimum(errors, 2 * typical).sum(1, keepdims=True) / samples
        trust = counted / (1 + ((errors / jnp.maximum(tuning.outlier * typical, tuning.least_outlier)) ** 2).max(0))
        products, crosses = (phi * trust) @ phi.T, (change * trust) @ phi.T

        def solve(row: tuple[Array, ...]) -> tuple[Array, Array]:
            cross, variances, noise = row
            ridge = noise / variances + 200 * linalg.epsilon() * linalg.diagonal(products)
            inverse = linalg.inverse_positive(products + linalg.diagonal_matrix(ridge))
            return inverse @ cross, jnp.clip(1 - linalg.diagonal(inverse) * ridge, 0, 1)

        weights, determined = lax.map(solve, (crosses, fit.variances, fit.noise))
        variances = (weights**2 + tuning.inertia * fit.variances) / (determined + tuning.inertia) + 1e-6 * usual
        squares = (trust * (change - weights @ phi) ** 2).sum(1)
        noise = jnp.maximum(squares / jnp.maximum(trust.sum() - determined.sum(1), 1), tuning.noise[1])
        misfit = jnp.maximum(1 - trust / tuning.unexplained, 0) * jnp.minimum((errors * unit).max(0) / tuning.gross, 1)
        return Dynamics(terms, weights, variances, noise, counted * misfit)

    first = Dynamics(terms, jnp.where(same, old.weights / unit, 0), jnp.where(same, old.variances, usual), *old[3:])
    young = samples < 2 * len(usual)  # while the terms outnumber the samples, a prior that is kept would harden
    first = first._replace(
        variances=jnp.where(young, usual, first.variances), noise=jnp.where(young, tuning.noise[0], first.noise)
    )
    new = lax.fori_loop(0, jnp.where(young, rounds, 1), improve, first)
    sound = jnp.isfinite(new.weights.sum() + new.variances.sum())
    return jax.tree.map(lambda new, old: jnp.where(sound, new, old), new._replace(weights=new.weights * unit), old)
