"""The estimator: a regression of the vector field, and a filter of the state."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.estimators.field import belief, fit
from sadp_jax.control.estimators.field.model import Model
from sadp_jax.control.report import Report
from sadp_jax.models.features import Basis, wrap
from sadp_jax.models.nonlinear import NonlinearModel
from sadp_jax.pytree import pytree, select

CURVED = 8  # the samples from which the model is good enough to say how the path between two readings bends
LEAP = 8.0  # half ranges: a larger change in one step is a bad reading
RECENT = 5.0  # samples
BIAS_PACE = 0.1  # the share of a new residual in their mean
BIAS_STEP = 3.0  # standard deviations, at which a residual is clipped
BIAS_REACH = 0.05  # half ranges: a residual says little of the model's error further away than this
LOST = 0.25  # half ranges: a state that is predicted with a larger standard deviation is not known


class Estimate(NamedTuple):
    """The estimator's state."""

    basis: Basis  # kept here, so that the weights keep their meaning when a user changes the bounds
    fit: fit.Fit
    belief: belief.Belief
    y: Array  # (n,): the last reading, with NaN for what was missing
    u: Array  # (m,): the last input that is known
    moves: Array  # (m,): the samples in which each input changed
    extent: Array  # (2, n): the lowest and the highest readings that were learnt from
    leverage: Array  # (n,): of the last prediction
    outliers: Array  # their share of the recent samples
    bias: Array  # (n,): the mean of the recent residuals, in half ranges
    started: Array

    @property
    def x(self) -> Array:
        """The filtered state."""
        return self.belief.x

    @property
    def dynamics(self) -> NonlinearModel:
        """The model learnt so far."""
        return NonlinearModel(self.basis, self.fit.weights, self.fit.root, self.fit.noise, self.fit.fast)

    @property
    def local_dynamics(self) -> NonlinearModel:
        """The same, with its recent residuals taken for a constant disturbance. That is the integral action."""
        constant = jnp.arange(self.fit.weights.shape[1]) == 0
        return replace(self.dynamics, weights=self.fit.weights + self.bias[:, None] * constant)


@pytree
class FieldFilter:
    """Learns ẋ = Θφ(x, u), with time in samples. That takes far fewer features than the map from x to x⁺ does."""

    basis: Basis

    def init(self, n: int, m: int) -> Estimate:
        return Estimate(
            basis=self.basis,
            fit=fit.start(self.basis),
            belief=belief.ignorant(self.basis),
            y=jnp.full(n, jnp.nan, float),
            u=self.basis.centre[n:],
            moves=jnp.zeros(m),
            extent=jnp.full((2, n), jnp.nan, float),
            leverage=jnp.zeros(n),
            outliers=jnp.zeros(()),
            bias=jnp.zeros(n),
            started=jnp.array(False),
        )

    def reset(self, state: Estimate) -> Estimate:
        unknown, bias = jnp.full_like(state.y, jnp.nan), jnp.zeros_like(state.bias)
        return state._replace(y=unknown, outliers=jnp.zeros(()), bias=bias, started=jnp.array(False))

    def update(self, state: Estimate, y: Array, u: Array) -> tuple[Estimate, Report]:
        state, surprised = _learn(state, y, u)
        u = jnp.where(jnp.isnan(u), state.u, u)
        expected, leverage = belief.predict(state.belief, state.local_dynamics, u)
        sound = state.started & jnp.isfinite(expected.x).all() & (jnp.abs(expected.covariance) < belief.UNKNOWN).all()
        filtered = belief.correct(select(sound, expected, belief.ignorant(state.basis)), state.dynamics, y)
        leverage = jnp.where(sound, leverage, 0)
        state = state._replace(belief=filtered, y=y, u=u, leverage=leverage, started=jnp.array(True))
        return state, Report(surprised=surprised, missing=jnp.isnan(y).any())

    def model(self, state: Estimate) -> Model:
        return Model(
            dynamics=state.local_dynamics,
            x=state.x,
            error=state.basis.spread[: len(state.x)] * jnp.sqrt(state.fit.noise * (1 + state.leverage)),
            extent=jnp.stack([jnp.fmin(state.extent[0], state.x), jnp.fmax(state.extent[1], state.x)]),
            experience=state.moves.min(),
            contradicted=state.outliers > 0.5,
            lost=jnp.isnan(state.y) & (linalg.diagonal(state.belief.covariance) > LOST**2),
        )


def _learn(state: Estimate, y: Array, u: Array) -> tuple[Estimate, Array]:
    """The state with the sample that ends at y, unless part of it is missing; and whether that was an outlier."""
    change, spread = wrap(y - state.y, state.basis.angles), state.basis.spread[: len(y)]
    usable = (jnp.abs(change) <= LEAP * spread).all() & jnp.isfinite(u).all()
    change = jnp.where(usable, change, 0)
    features = _along_path(state, jnp.where(usable, state.y, state.x), change, jnp.where(usable, u, state.u))
    usable &= jnp.isfinite(features).all()
    fitted, outlier = fit.absorb(state.fit, jnp.where(usable, features, 0), usable * change / spread, usable)
    extent = jnp.stack([jnp.fmin(state.extent[0], y), jnp.fmax(state.extent[1], y)])
    fitted = fit.choose_priors(fitted, state.basis)
    residuals = jnp.where(usable, fit.residuals(fitted, features, change / spread), state.bias)
    return state._replace(
        fit=fitted,
        bias=_follow(state.bias, residuals, fitted.noise, change / spread),
        moves=state.moves + (usable & ((u != state.u) | (state.moves == 0))),
        extent=jnp.where(usable & ~outlier, extent, state.extent),
        outliers=state.outliers + usable * (outlier - state.outliers) / RECENT,
    ), outlier


def _follow(bias: Array, residuals: Array, noise: Array, change: Array) -> Array:
    """The next mean of the residuals, which fades as the state moves on."""
    most = BIAS_STEP * jnp.sqrt(noise)
    return (bias + BIAS_PACE * jnp.clip(residuals - bias, -most, most)) / (1 + (change**2).sum() / BIAS_REACH**2)


def _along_path(state: Estimate, x: Array, change: Array, u: Array) -> Array:
    """The mean of φ between two readings, by the Hermite-Simpson rule, and φ at the first: shape (2, d)."""

    def features(*states: Array) -> Array:
        return state.basis(jnp.stack([jnp.concatenate([point, u]) for point in states], 1))

    ends = features(x, x + change)
    bend = state.basis.spread[: len(change)] * linalg.dot(state.fit.weights, ends[:, 0] - ends[:, 1]) / 8
    middle = features(x + change / 2 + jnp.where((state.fit.samples >= CURVED) & ~state.fit.fast, bend, 0))
    return jnp.stack([(ends.sum(1) + 4 * middle[:, 0]) / 6, ends[:, 0]])
