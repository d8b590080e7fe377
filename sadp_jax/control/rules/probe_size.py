"""Size the first moves: gently where there are limits to keep, and larger where a coarse sensor cannot see them."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax.control.interfaces import Rule, Sizes
from sadp_jax.control.problem import Decision, Model, Problem, Same
from sadp_jax.pytree import pytree, static


class Size(NamedTuple):
    """The rule's state."""

    grown: Array  # from 0 to 1: how much of the gentle start is over
    tried: Array  # (2, m): the lowest and the highest input in it
    enlarged: Array  # doublings beyond the user's size
    y: Array  # (n,): the last reading
    unseen: Array  # probed steps in a row in which no reading has changed


@pytree
class SizeProbe(Rule[Model]):
    """Scales the user's probe, and with it all that is measured in probes.

    During a gentle start the plan, too, goes only a little beyond the inputs that have been tried: a model from a few
    small moves may be wrong by any factor, and says so only once it has seen a larger one.
    """

    gentlest: float = static(default=5.0)  # halvings of the probe at the start, with limits on the measurements
    growing: float = static(default=20.0)  # steps in which it grows to the user's size
    venture: float = static(default=0.5)  # of the range of the inputs tried, by which the plan may leave it meanwhile
    largest: float = static(default=2.0)  # doublings beyond the user's size,
    patience: int = static(default=16)  # each after this many steps in which no reading has changed
    forgetting: float = static(default=0.01)  # of a doubling, which a reading that changes takes back

    def init(self, key: Array, sizes: Sizes) -> Size:
        zero = jnp.zeros(())
        return Size(zero, jnp.zeros((2, sizes.inputs)), zero, jnp.zeros(sizes.outputs), jnp.zeros((), jnp.int32))

    def _start(self, state: Size, problem: Problem[Model]) -> tuple[Array, Array]:
        """`grown` and `tried`. A model that is known from the first step on needs no gentle start."""
        first, u = state.grown == 0, problem.applied
        tried = jnp.where(first, u, jnp.stack([jnp.minimum(state.tried[0], u), jnp.maximum(state.tried[1], u)]))
        return jnp.where(first & jnp.all(problem.evidence.known), 1, state.grown), tried

    def restrict(self, state: Size, problem: Problem[Same]) -> Problem[Same]:
        spec = replace(problem.spec, probe=problem.spec.probe * 2**state.enlarged)
        if spec.y_min is None:
            return replace(problem, spec=spec)
        grown, (lowest, highest) = self._start(state, problem)
        spec = replace(spec, probe=spec.probe * 2 ** (self.gentlest * (grown - 1)))
        room = jnp.where(
            (grown < 1) & (spec.probe > 0), jnp.maximum(self.venture * (highest - lowest), spec.probe), jnp.inf
        )
        authority = jnp.clip(lowest - room, *spec.bounds), jnp.clip(highest + room, *spec.bounds)
        return replace(problem, spec=spec, evidence=problem.model.evidence(spec), authority=authority)

    def apply(self, state: Size, problem: Problem[Model], decision: Decision) -> tuple[Size, Decision]:
        y = jnp.where(jnp.isnan(problem.evidence.y), state.y, problem.evidence.y)
        changed, read = (y != state.y).any(), ~jnp.isnan(problem.evidence.y).all()
        grown, tried = (jnp.ones(()), state.tried) if problem.authority is None else self._start(state, problem)
        if problem.authority is not None:  # a young model that sees no way to keep the limits is more likely wrong
            doubted = decision.report.infeasible & (grown < 1) & (problem.spec.probe > 0)
            decision = decision._replace(u=jnp.where(doubted, jnp.clip(decision.u, *tried), decision.u))
        probed = (problem.applied != problem.previous).any() | (state.unseen > 0)
        probed &= (jnp.abs(problem.sent - problem.applied) <= problem.spec.probe / 2).all()  # and not overridden
        unseen = ~(changed | problem.resting.any()) * (grown >= 1) * (state.unseen + (probed & read))
        enlarged = jnp.clip(state.enlarged + (unseen >= self.patience) - self.forgetting * changed, 0, self.largest)
        grown = jnp.minimum(grown + jnp.where(problem.evidence.lost.all(), 0, 1 / self.growing), 1)
        return Size(grown, tried, enlarged, y, unseen % self.patience), decision
