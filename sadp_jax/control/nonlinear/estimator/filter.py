"""The estimator: a regression of the vector field, and a filter of the state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.nonlinear.estimator import belief, fit
from sadp_jax.control.nonlinear.model import Model
from sadp_jax.control.report import Report
from sadp_jax.models.features import Basis, wrap
from sadp_jax.models.nonlinear import NonlinearModel
from sadp_jax.pytree import pytree, select

CURVED = 8  # the samples from which the model is good enough to say how the path between two readings bends
LEAP = 8.0  # half ranges: a larger change in one step is a bad reading
LOST = 0.25  # half ranges: a state that is predicted with a larger standard deviation is not known


class Estimate(NamedTuple):
    """The estimator's state."""

    basis: Basis  # kept here, so that the weights keep their meaning when a user changes the bounds
    fit: fit.Fit
    belief: belief.Belief
    y: Array  # (n,): the last reading, with NaN for what was missing
    u: Array  # (m,): the last input that is known
    moves: Array  # (m,): the samples in which each input changed
    started: Array

    @property
    def x(self) -> Array:
        """The filtered state."""
        return self.belief.x

    @property
    def dynamics(self) -> NonlinearModel:
        """The model learnt so far."""
        return NonlinearModel(self.basis, self.fit.weights, self.fit.root, self.fit.noise)


@pytree
class FieldFilter:
    """Learns ẋ = Θφ(x, u), with time in samples. That takes far fewer features than the map from x to x⁺ does."""

    basis: Basis

    def init(self, n: int, m: int) -> Estimate:
        basis = self.basis
        nothing = jnp.full(n, jnp.nan)
        return Estimate(
            basis,
            fit.start(n, basis.orders),
            belief.ignorant(basis),
            nothing,
            basis.centre[n:],
            jnp.zeros(m),
            jnp.array(False),
        )

    def reset(self, state: Estimate) -> Estimate:
        return state._replace(y=jnp.full_like(state.y, jnp.nan), started=jnp.array(False))

    def update(self, state: Estimate, y: Array, u: Array) -> tuple[Estimate, Report]:
        n, basis = len(y), state.basis
        change = wrap(y - state.y, basis.angles)
        features = _along_path(state, change, u)
        usable = (jnp.abs(change) <= LEAP * basis.spread[:n]).all() & jnp.isfinite(features).all()
        features, change = (jnp.where(usable, part, 0) for part in (features, change / basis.spread[:n]))
        fitted, surprised = fit.absorb(state.fit, features, change, usable)
        fitted = fit.choose_priors(fitted, basis.orders)
        moves = state.moves + (usable & ((u != state.u) | (state.moves == 0)))
        state = state._replace(fit=fitted, moves=moves, u=jnp.where(jnp.isnan(u), state.u, u))

        expected = belief.predict(state.belief, state.dynamics, state.u)
        sound = jnp.isfinite(expected.x).all() & (jnp.abs(expected.covariance) < belief.UNKNOWN).all()
        expected = select(state.started & sound, expected, belief.ignorant(basis))
        state = state._replace(belief=belief.correct(expected, state.dynamics, y), y=y, started=jnp.array(True))
        return state, Report(surprised=surprised, missing=jnp.isnan(y).any())

    def model(self, state: Estimate) -> Model:
        lost = jnp.isnan(state.y) & (linalg.diagonal(state.belief.covariance) > LOST**2)
        return Model(state.dynamics, state.x, state.u, state.moves.min(), lost.any())


def _along_path(state: Estimate, change: Array, u: Array) -> Array:
    """The mean of φ between two readings, by the Hermite-Simpson rule. The change is Θ times that."""

    def features(*states: Array) -> Array:
        return state.basis(jnp.stack([jnp.concatenate([x, u]) for x in states], 1))

    ends = features(state.y, state.y + change)
    bend = state.basis.spread[: len(change)] * linalg.dot(state.fit.weights, ends[:, 0] - ends[:, 1]) / 8
    middle = features(state.y + change / 2 + jnp.where(state.fit.data.samples[0] >= CURVED, bend, 0))
    return (ends.sum(1) + 4 * middle[:, 0]) / 6
