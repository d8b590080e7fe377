"""An estimator that learns nothing, and only remembers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.interfaces import Estimator
from sadp_jax.control.problem import Evidence
from sadp_jax.control.report import Report
from sadp_jax.control.specification import Specification
from sadp_jax.models.history import History
from sadp_jax.pytree import pytree, static


class Past(NamedTuple):
    """The latest measurements and inputs."""

    x: Array  # (N,), laid out by `History`
    missed: Array  # (n,): readings of each output in a row
    seen: Array  # steps with any reading in this episode, counted up to 2
    first_input: Array  # (m,): what was applied at the episode's first step; NaN before that


class GivenModel(NamedTuple):
    """The past, and the window's rule for going on from it."""

    past: Past
    window: "Window"

    @property
    def x(self) -> Array:
        return self.past.x

    def step(self, x: Array, u: Array) -> Array:
        return History.with_lags(len(x), len(u), self.window.lags).advance(x, u, self.window.guess(x, u))

    def evidence(self, spec: Specification) -> Evidence:
        missed, first = self.past.missed, self.past.first_input
        y = jnp.where(missed > 0, jnp.nan, self.x[: len(missed)])
        return Evidence(y, missed > self.window.patience, jnp.where(spec.has_u0 | jnp.isnan(first), spec.u0, first))


@pytree
class Window(Estimator[GivenModel]):
    """A missing value is predicted by `rows`, or without them is held."""

    rows: Array | None  # (n, N + m + 1): the measured rows of [A B c]
    lags: int = static()
    patience: int = static(default=10)  # steps without a measurement, after which it is lost

    def init(self, n: int, m: int) -> Past:
        x, missed = jnp.zeros(History(n, m, self.lags).size), jnp.zeros(n, jnp.int32)
        return self.reset(Past(x, missed, missed[0], jnp.zeros(m)))

    def reset(self, state: Past) -> Past:
        return Past(state.x, jnp.full_like(state.missed, self.patience), 0 * state.seen, jnp.nan * state.first_input)

    def model(self, state: Past) -> GivenModel:
        return GivenModel(state, self)

    def guess(self, x: Array, u: Array) -> Array:
        """The next measurement."""
        return x if self.rows is None else linalg.dot(self.rows, jnp.concatenate([x, u, jnp.ones(1)]))

    def update(self, state: Past, y: Array, u: Array) -> tuple[Past, Report]:
        history, read = History(len(y), len(u), self.lags), jnp.isfinite(y)
        first_input = jnp.where(jnp.isnan(state.first_input), u, state.first_input)
        u = jnp.where(jnp.isfinite(u), u, state.x[history.outputs :][: len(u)] if self.lags else 0)
        guess = jnp.where(state.missed < self.patience, self.guess(state.x, u), state.x[: len(y)])
        y = jnp.where(jnp.isfinite(y), y, guess)
        x = jnp.where(state.seen > 0, history.advance(state.x, u, y), history.steady(y, u)[: history.size])
        missed = ~read * jnp.minimum(state.missed + 1, self.patience + 1)
        return Past(x, missed, jnp.minimum(state.seen + read.any(), 2), first_input), Report(missing=~read.all())
