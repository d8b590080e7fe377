"""Notice a loop that the actuator can no longer hold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.interfaces import Rule, Sizes
from sadp_jax.control.problem import Decision, Model, Problem
from sadp_jax.control.rules.limits import touches
from sadp_jax.pytree import pytree, static


class Losses(NamedTuple):
    """The rule's state."""

    value: Array  # the last J
    steps: Array  # in a row, in which J grew although the action was at a bound
    y: Array  # (n,): the last outputs


@pytree
class Runaway(Rule[Model]):
    """Raises `runaway`. If J grew while the state approached its target, a moving reference is the cause."""

    steps: int = static(default=10)
    growth: float = static(default=1.001)  # the least that counts

    def init(self, key: Array, sizes: Sizes) -> Losses:
        return Losses(jnp.zeros(()), jnp.zeros((), jnp.int32), jnp.zeros(sizes.outputs))

    def reset(self, state: Losses) -> Losses:
        return Losses(*map(jnp.zeros_like, state))

    def apply(self, state: Losses, problem: Problem[Model], decision: Decision) -> tuple[Losses, Decision]:
        value, y, now = decision.value, problem.model.x[: problem.n], problem.x[: problem.n]
        receding = ~(linalg.dot(problem.weights, now**2) < linalg.dot(problem.weights, (now + (state.y - y)) ** 2))
        at_bound = (touches(decision.u, problem.spec.bounds, problem.previous) & ~problem.resting).any()
        losing = at_bound & jnp.logical_not(decision.idle) & ~(value <= self.growth * state.value)
        steps = jnp.where(losing, jnp.minimum(state.steps + receding, self.steps), 0)
        state = Losses(jnp.where(jnp.isfinite(value), value, state.value), steps, y)
        return state, decision.flagged(runaway=steps >= self.steps)
