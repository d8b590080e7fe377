"""Notice a loop that the actuator can no longer hold."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.interfaces import Rule
from sadp_jax.control.problem import Decision, Model, Problem
from sadp_jax.pytree import pytree, static


class Losses(NamedTuple):
    """The rule's state."""

    value: Array  # the last J
    steps: Array  # in a row, in which J grew although the action was at a bound


@pytree
class Runaway(Rule[Model]):
    """Raises `runaway`. If J grew while the state approached its target, a moving reference is the cause."""

    steps: int = static(default=10)
    growth: float = static(default=1.001)  # the least that counts

    def init(self, key: Array, m: int) -> Losses:
        return Losses(jnp.zeros(()), jnp.zeros((), jnp.int32))

    def reset(self, state: Losses) -> Losses:
        return Losses(*map(jnp.zeros_like, state))

    def apply(self, state: Losses, problem: Problem[Model], decision: Decision) -> tuple[Losses, Decision]:
        receding, value = jnp.array(True), decision.value
        if problem.evidence.last is not None:
            now = problem.x[: problem.n]
            before = now + (problem.evidence.last - problem.model.x[: problem.n])
            receding = ~(linalg.dot(problem.weights, now**2) < linalg.dot(problem.weights, before**2))
        losing = decision.at_bound & jnp.logical_not(decision.idle) & ~(value <= self.growth * state.value)
        steps = jnp.where(losing, jnp.minimum(state.steps + receding, self.steps), 0)
        state = Losses(jnp.where(jnp.isfinite(value), value, state.value), steps)
        return state, decision.flagged(runaway=steps >= self.steps)
