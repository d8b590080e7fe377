"""Rest when the sensors are lost."""

import jax.numpy as jnp

from sadp_jax.control.interfaces import Rule
from sadp_jax.control.problem import Decision, Model, Problem
from sadp_jax.pytree import pytree


@pytree
class Blind(Rule[Model]):
    """Replaces the plan by the resting input while a measurement has been missing for too long."""

    def apply(self, state: None, problem: Problem[Model], decision: Decision) -> tuple[None, Decision]:
        blind, rest = problem.blind, jnp.clip(problem.evidence.rest, *problem.spec.bounds)
        replaced = blind & jnp.logical_not(decision.idle)
        stack, u = (jnp.where(replaced, rest, planned) for planned in (decision.stack, decision.u))
        return None, decision._replace(stack=stack, u=u, idle=blind | decision.idle).flagged(blind=blind)
