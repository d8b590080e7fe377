"""The estimator: a regression of the vector field, and a filter of the state."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.estimators.field import belief, fit
from sadp_jax.control.estimators.sampling import Held, Sampling
from sadp_jax.control.interfaces import Estimator
from sadp_jax.control.problem import Evidence
from sadp_jax.control.report import Report
from sadp_jax.control.specification import Specification
from sadp_jax.models import nonlinear
from sadp_jax.models.features import Basis, wrap
from sadp_jax.models.nonlinear import NonlinearModel
from sadp_jax.pytree import pytree, select, static


class Tuning(NamedTuple):
    """Distances are in half ranges."""

    curved: int = 8  # the samples from which the model is good enough to say how the path between two readings bends
    leap: float = 8.0  # a larger change in one step is a bad reading
    recent: float = 5.0  # samples over which outliers are counted
    bias_pace: float = 0.1  # the share of a new residual in their mean
    bias_step: float = 3.0  # standard deviations, at which a residual is clipped
    bias_reach: float = 0.05  # a residual says little of the model's error further away than this
    lost: float = 0.25  # a state that is predicted with a larger standard deviation is not known
    mature: float = 30.0  # samples, from which its errors say something of the plant and not of its own youth
    bad: float = 100.0  # variances: a reading that is further than this from its prediction must be borne out
    significant: float = 180.0  # noise variances, for a probe's squared effect times the samples
    patience: float = 200.0  # samples, after which an effect that has not shown is not waited for
    sampling: Sampling = Sampling()
    fitting: fit.Tuning = fit.Tuning()
    filtering: belief.Tuning = belief.Tuning()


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
    error: Array  # (n,): of the last prediction, in standard deviations
    held: Held
    disconnected: Array  # an input is cut off, so the fit must not learn that it does nothing
    streak: Any = None  # with lags: the complete readings in a row, counted until they fill the state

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


class FieldModel(NamedTuple):
    """What the filter tells the other parts."""

    dynamics: NonlinearModel
    x: Array  # (N,)
    std: Array  # (n,): of a one-step prediction hereabouts
    extent: Array  # (2, n): the lowest and the highest states yet seen
    moves: Array  # (m,): the samples in which each input changed
    y: Array  # (n,): the reading
    lost: Array  # (n,)
    error: Array | float = 0.0  # (n,): of the last prediction, in standard deviations
    outliers: Array | float = 0.0  # their share of the recent samples
    tuning: Tuning = Tuning()

    def step(self, x: Array, u: Array) -> Array:
        return self.dynamics(x, u)

    def evidence(self, spec: Specification) -> Evidence:
        slopes = nonlinear.linearise(self.dynamics, jnp.concatenate([self.x, spec.u0])[:, None])[1][0, : len(self.y)]
        effects, probed = jnp.abs(self.dynamics.basis.history.so_far(slopes)).max(1), spec.probe > 0
        samples = jnp.where(probed, self.moves, self.moves.max()).min()  # an input that is not probed may never move
        shown = samples * ((effects * spec.probe / self.std[:, None]) ** 2).sum(0) > self.tuning.significant
        opening = (samples < 2 * (len(probed) + 1)) & probed.any()
        known = (tried := ~probed | (samples >= self.tuning.patience)) | (shown & ~opening)
        return Evidence(
            y=self.y,
            lost=self.lost,
            rest=spec.u0,
            noise=self.std**2,
            error=self.error,
            effects=effects,
            samples=samples,
            tried=tried,
            known=known,
            confirmed=(self.moves >= self.tuning.mature) & (self.outliers < 0.1),
            opening=opening,
            proven=known.all() & ~opening,
            failed=self.outliers > 0.5,
        )


@pytree
class FieldFilter(Estimator[FieldModel]):
    """Learns ẋ = Θφ(x, u), with time in samples. That takes far fewer features than the map from x to x⁺ does."""

    basis: Basis
    ranges: Array  # (n, 2)
    tuning: Tuning = static(default=Tuning())

    def init(self, n: int, m: int) -> Estimate:
        return Estimate(
            basis=self.basis,
            fit=fit.start(self.tuning.fitting, self.basis),
            belief=belief.ignorant(self.basis),
            y=jnp.full(n, jnp.nan, float),
            u=self.basis.centre[n:],
            moves=jnp.zeros(m),
            extent=jnp.full((2, n), jnp.nan, float),
            leverage=jnp.zeros(n),
            outliers=jnp.zeros(()),
            bias=jnp.zeros(n),
            started=jnp.array(False),
            error=jnp.zeros(n),
            held=self.tuning.sampling.start(n),
            disconnected=jnp.array(False),
        )

    def reset(self, state: Estimate) -> Estimate:
        unknown, bias = jnp.full_like(state.y, jnp.nan), jnp.zeros_like(state.bias)
        held = self.tuning.sampling.start(len(bias))
        return state._replace(y=unknown, outliers=jnp.zeros(()), bias=bias, started=jnp.array(False), held=held)

    def update(self, state: Estimate, y: Array, u: Array) -> tuple[Estimate, Report]:
        missing, (held, y) = jnp.isnan(y).any(), self.tuning.sampling.hold(state.held, y)
        before, (state, surprised) = state, learn(self.tuning, state._replace(held=held), y, u)
        u = jnp.where(jnp.isnan(u), state.u, u)
        expected, leverage = belief.predict(self.tuning.filtering, state.belief, state.local_dynamics, u)
        sound = state.started & jnp.isfinite(expected.x).all() & (jnp.abs(expected.covariance) < belief.UNKNOWN).all()
        spread, mature = state.basis.spread[: len(y)], sound & (state.fit.samples >= self.tuning.mature)
        std = spread * jnp.sqrt(linalg.diagonal(expected.covariance) + before.fit.noise)
        error = jnp.where(mature & ~jnp.isnan(y), wrap(y - expected.x, state.basis.angles) / std, 0)
        doubted = (error**2 > self.tuning.bad) & (before.error**2 <= self.tuning.bad).all()
        expected = select(sound, expected, belief.ignorant(state.basis))
        filtered = belief.correct(self.tuning.filtering, expected, state.dynamics, jnp.where(doubted, jnp.nan, y))
        leverage = jnp.where(sound, leverage, 0)
        state = state._replace(belief=filtered, y=y, u=u, leverage=leverage, error=error, started=jnp.array(True))
        return state, Report(surprised=surprised | doubted.any(), missing=missing, out_of_range=self._is_outside(state))

    def _is_outside(self, state: Estimate) -> Array:
        y, (low, high) = state.x[: len(self.ranges)], self.ranges.T
        return (((y < low) | (y > high)) & ~np.isin(np.arange(len(y)), state.basis.angles)).any()

    def told(self, state: Estimate, disconnected: Array, doubt: Array) -> Estimate:
        return state._replace(disconnected=disconnected)

    def learnt(self, state: Estimate) -> NonlinearModel:
        return NonlinearModel.of(state)

    def model(self, state: Estimate) -> FieldModel:
        return FieldModel(
            dynamics=state.local_dynamics,
            x=state.x,
            std=state.basis.spread[: len(state.y)] * jnp.sqrt(state.fit.noise * (1 + state.leverage)),
            extent=jnp.stack(
                [jnp.fmin(state.extent[0], now := state.x[: len(state.y)]), jnp.fmax(state.extent[1], now)]
            ),
            moves=state.moves,
            y=state.y,
            error=state.error,
            outliers=state.outliers,
            tuning=self.tuning,
            lost=jnp.isnan(state.y) & (linalg.diagonal(state.belief.covariance) > self.tuning.lost**2),
        )


def learn(tuning: Tuning, state: Estimate, y: Array, u: Array) -> tuple[Estimate, Array]:
    """The state with the sample that ends at y, unless part of it is missing; and whether that was an outlier."""
    change, spread = wrap(y - state.y, state.basis.angles), state.basis.spread[: len(y)]
    usable = (jnp.abs(change) <= tuning.leap * spread).all() & jnp.isfinite(u).all()
    change = jnp.where(usable, change, 0)
    if state.basis.lags:
        features = jnp.tile(state.basis(jnp.concatenate([state.x, jnp.where(usable, u, state.u)])[:, None]).T, (2, 1))
    else:
        features = _along_path(
            tuning, state, jnp.where(usable, state.y, state.x), change, jnp.where(usable, u, state.u)
        )
    usable &= jnp.isfinite(features).all()
    own = usable & ~state.disconnected
    fitted, outlier = fit.absorb(tuning.fitting, state.fit, jnp.where(own, features, 0), own * change / spread, own)
    extent = jnp.stack([jnp.fmin(state.extent[0], y), jnp.fmax(state.extent[1], y)])
    fitted = fit.choose_priors(tuning.fitting, fitted, state.basis)
    residuals = jnp.where(usable, fit.residuals(fitted, features, change / spread), state.bias)
    return state._replace(
        fit=fitted,
        bias=_follow(tuning, state.bias, residuals, fitted.noise, change / spread),
        moves=state.moves + (usable & ((u != state.u) | (state.moves == 0))),
        extent=jnp.where(usable & ~outlier, extent, state.extent),
        outliers=state.outliers + usable * (outlier - state.outliers) / tuning.recent,
    ), outlier


def _follow(tuning: Tuning, bias: Array, residuals: Array, noise: Array, change: Array) -> Array:
    """The next mean of the residuals, which fades as the state moves on."""
    most = tuning.bias_step * jnp.sqrt(noise)
    return (bias + tuning.bias_pace * jnp.clip(residuals - bias, -most, most)) / (
        1 + (change**2).sum() / tuning.bias_reach**2
    )


def _along_path(tuning: Tuning, state: Estimate, x: Array, change: Array, u: Array) -> Array:
    """The mean of φ between two readings, by the Hermite-Simpson rule, and φ at the first: shape (2, d)."""

    def features(*states: Array) -> Array:
        return state.basis(jnp.stack([jnp.concatenate([point, u]) for point in states], 1))

    ends = features(x, x + change)
    bend = state.basis.spread[: len(change)] * linalg.dot(state.fit.weights, ends[:, 0] - ends[:, 1]) / 8
    middle = features(x + change / 2 + jnp.where((state.fit.samples >= tuning.curved) & ~state.fit.fast, bend, 0))
    return jnp.stack([(ends.sum(1) + 4 * middle[:, 0]) / 6, ends[:, 0]])
