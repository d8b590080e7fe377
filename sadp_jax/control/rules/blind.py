"""Rest the inputs whose sensors are lost."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from sadp_jax.control.interfaces import Rule
from sadp_jax.control.problem import Decision, Model, Problem, Same
from sadp_jax.pytree import pytree


def blinded(problem: Problem[Model]) -> Array:
    """The inputs, shape (m,), that act most on a lost output, and those on which it depends most."""
    lost, weights, m = problem.evidence.lost, problem.weights, len(problem.sent)
    if m == 1:
        return (lost.all() | (lost & (weights > 0)).any())[None]
    span = jnp.where(problem.spec.probe > 0, problem.spec.probe, problem.spec.probe.max())
    effects = weights[:, None] * (problem.evidence.effects * span) ** 2
    paired = (effects >= effects.max(0)) | (effects >= effects.max(1, keepdims=True)) | ~problem.evidence.known
    return lost.all() | (paired & (lost & (weights > 0))[:, None]).any(0)


@pytree
class Blind(Rule[Model]):
    """A sensor is lost when it has been missing for longer than its prediction can be trusted."""

    def restrict(self, state: None, problem: Problem[Same]) -> Problem[Same]:
        resting = blinded(problem)
        if len(resting) > 1:  # the other inputs must not chase a guess
            references = jnp.where(problem.evidence.lost, problem.model.x[: problem.n], problem.references)
            problem = replace(problem, references=references)
        return replace(problem, resting=problem.resting | resting)

    def apply(self, state: None, problem: Problem[Model], decision: Decision) -> tuple[None, Decision]:
        stack, u = (jnp.where(problem.resting, problem.rest, planned) for planned in (decision.stack, decision.u))
        decision = decision._replace(stack=stack, u=u, idle=problem.resting.all() | decision.idle)
        return None, decision.flagged(blind=blinded(problem).any())
