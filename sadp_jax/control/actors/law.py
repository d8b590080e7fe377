"""A fixed control law as an actor, with a critic that does nothing."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sadp_jax.control.estimators.window import GivenModel
from sadp_jax.control.interfaces import Actor
from sadp_jax.control.problem import Decision, Model, Problem, QFunction
from sadp_jax.control.report import Report
from sadp_jax.pytree import pytree


@pytree
class NoCritic:
    """A fixed law needs no Q-function."""

    def init(self, n: int, m: int) -> Array:
        return jnp.zeros(1)

    def value(self, weights: Array, x: Array, u: Array) -> Array:
        return jnp.zeros(())

    def update(self, weights: Array, problem: Problem[Model], u: Array) -> tuple[Array, Report]:
        return weights, Report()


@pytree
class LawActor(Actor[GivenModel]):
    """Applies `law(memory, problem) -> (u, blind, memory)` within the bounds. Its stack has one row."""

    law: Any

    def init(self, key: Array, u0: Array, size: int) -> tuple[Array, Any]:
        return u0[None], self.law.start()

    def reset(self, memory: Any, stack: Array, resting: Array) -> tuple[Array, Any]:
        return resting, self.law.start()

    def plan(self, memory: Any, problem: Problem[GivenModel], q: QFunction) -> tuple[Any, Decision]:
        wanted, blind, memory = self.law(memory, problem)
        sound = jnp.isfinite(wanted).all()
        wanted = jnp.where(blind | ~sound, problem.evidence.rest, wanted)
        u = jnp.clip(wanted, *problem.spec.window(problem.applied))
        paid, report = problem.stage(problem.model.x, u), Report(fallback=~sound, blind=blind.any())
        return memory, Decision(u[None], u, paid[None], paid, report._replace(saturated=(u != wanted).any()))
