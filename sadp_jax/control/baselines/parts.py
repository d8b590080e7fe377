"""The parts that a fixed control law needs to be a `Controller`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control import objectives
from sadp_jax.control.constraints import Constraints
from sadp_jax.control.cost import Cost, evaluate
from sadp_jax.control.parts import Decision, Last
from sadp_jax.control.problem import QFunction
from sadp_jax.control.report import Report
from sadp_jax.models.history import History
from sadp_jax.pytree import pytree, static

PATIENCE = 10  # steps without a measurement, after which the action is u0


class Past(NamedTuple):
    """The latest measurements and inputs."""

    x: Array  # (N,), laid out by `History`
    missed: Array  # incomplete measurements in a row
    seen: Array  # complete ones in this episode, counted up to 2


@pytree
class Window:
    """An estimator that only remembers. A missing value is predicted by `rows`, or without them is held."""

    rows: Array | None  # (n, N + m + 1): the measured rows of [A B c]
    lags: int = static()

    def init(self, n: int, m: int) -> Past:
        return self.reset(Past(jnp.zeros(History(n, m, self.lags).size), *jnp.zeros((2,), jnp.int32)))

    def reset(self, state: Past) -> Past:
        return Past(state.x, jnp.full_like(state.missed, PATIENCE), jnp.zeros_like(state.seen))

    def model(self, state: Past) -> Past:
        return state

    def update(self, state: Past, y: Array, u: Array) -> tuple[Past, Report]:
        history, complete = History(len(y), len(u), self.lags), jnp.isfinite(y).all()
        u = jnp.where(jnp.isfinite(u), u, state.x[history.outputs :][: len(u)] if self.lags else 0)
        guess = state.x if self.rows is None else linalg.dot(self.rows, jnp.concatenate([state.x, u, jnp.ones(1)]))
        y = jnp.where(jnp.isfinite(y), y, jnp.where(state.missed < PATIENCE, guess, state.x[: len(y)]))
        x = jnp.where(state.seen > 0, history.advance(state.x, u, y), history.steady(y, u)[: history.size])
        missed = ~complete * jnp.minimum(state.missed + 1, PATIENCE + 1)
        return Past(x, missed, jnp.minimum(state.seen + complete, 2)), Report(missing=~complete)


@pytree
class NoCritic:
    """A fixed law needs no Q-function."""

    def init(self, n: int, m: int) -> Array:
        return jnp.zeros(1)

    def value(self, weights: Array, x: Array, u: Array) -> Array:
        return jnp.zeros(())

    def update(self, weights: Array, problem: Any, u: Array) -> tuple[Array, Report]:
        return weights, Report()


class Demand(NamedTuple):
    """A fixed law's problem."""

    cost: Cost
    reference: Array
    previous: Array
    u_target: Array


@pytree
class LawActor:
    """Applies `law(memory, past, reference, previous) -> (u, memory)` within the limits. Its stack has one row."""

    law: Any
    u_min: Array
    u_max: Array
    u0: Array
    constraints: Constraints

    @property
    def objective(self) -> objectives.Objective:
        return objectives.running

    def init(self, key: Array, m: int) -> tuple[Array, Any]:
        return self.reset(None, jnp.zeros((1, m)))

    def reset(self, memory: Any, stack: Array) -> tuple[Array, Any]:
        return jnp.broadcast_to(self.u0, stack.shape), self.law.start()

    def reseed(self, memory: Any, key: Array) -> Any:
        return memory

    def pose(self, cost: Cost, model: Past, reference: Array, last: Last) -> Demand:
        return Demand(cost, reference, last.action, self.u0)

    def update(self, memory: Any, stack: Array, problem: Demand, q: QFunction, model: Past) -> Decision:
        wanted, memory = self.law(memory, model, problem.reference, problem.previous)
        blind, sound = model.missed > PATIENCE, jnp.isfinite(wanted).all()
        wanted = jnp.where(blind | ~sound, self.u0, wanted)
        u = jnp.clip(wanted, *self.constraints.window(problem.previous, self.u_min, self.u_max))
        paid = evaluate(problem.cost, model.x[: len(problem.reference)] - problem.reference, u)
        return Decision(
            u[None], u, memory, Report(saturated=(u != wanted).any(), fallback=~sound, blind=blind), paid[None]
        )
