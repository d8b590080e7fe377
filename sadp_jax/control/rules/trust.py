"""Let authority follow trust: while the model mispredicts the effect of the moves, they are charged for that."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.interfaces import Rule, Sizes
from sadp_jax.control.problem import Decision, Evidence, Model, Problem, Same
from sadp_jax.pytree import pytree, static


class Doubt(NamedTuple):
    """The rule's state."""

    share: Array  # the squared relative error of the inputs' predicted effect, from 0 to 1: its fading peak
    usual: Array  # and its recent mean
    mean: Array  # (m,): of the recent inputs
    effect: Array  # (n,): the largest squared effect of their recent moves


@pytree
class Trust(Rule[Model]):
    """A load also spoils the predictions, but no move goes before it, so it does not count.

    The estimator is told of the doubt. Otherwise it would take these errors for a load, and cancel that at full gain.
    """

    caution: float = static(default=100.0)  # the weight of a move, over that of its effect, when none of it is trusted
    chance: float = static(default=4.0)  # standard deviations of an error that are noise
    blame: float = static(default=0.5)  # a squared error of more than this many squared effects is partly a load's
    fading: float = static(default=0.97)  # of the doubt, in a step
    recent: float = static(default=0.2)  # the weight of the newest input in their mean
    lasting: float = static(default=0.9)  # of a move's squared effect, in a step
    pace: float = static(default=0.1)  # the weight of the newest error in the usual doubt,
    failed: float = static(default=0.3)  # from this much of which a backup takes over

    def init(self, key: Array, sizes: Sizes) -> Doubt:
        return Doubt(jnp.zeros(()), jnp.zeros(()), jnp.zeros(sizes.inputs), jnp.zeros(sizes.outputs))

    def _judged(self, state: Doubt, evidence: Evidence) -> Doubt:
        """The state with the last prediction's error."""
        chance = self.chance**2 * evidence.noise
        ratio = linalg.divide(jnp.maximum(evidence.error**2 * evidence.noise - chance, 0), self.blame * state.effect)
        share = (
            linalg.divide(state.effect, state.effect + chance) * jnp.minimum(ratio, linalg.divide(1, ratio**2))
        ).max()
        share = jnp.where(jnp.isfinite(share), share, 0)
        usual = state.usual + self.pace * (share - state.usual)
        return state._replace(share=_flushed(jnp.maximum(self.fading * state.share, share)), usual=_flushed(usual))

    def restrict(self, state: Doubt, problem: Problem[Same]) -> Problem[Same]:
        state, evidence = self._judged(state, problem.evidence), problem.evidence
        stake = (problem.weights[:, None] * evidence.effects**2).sum(0)
        evidence = evidence._replace(failed=evidence.failed | (state.usual > self.failed))
        return replace(problem, evidence=evidence, damping=self.caution * state.share**2 * stake)

    def apply(self, state: Doubt, problem: Problem[Model], decision: Decision) -> tuple[Doubt, Decision]:
        state, move = self._judged(state, problem.evidence), problem.applied - state.mean
        effect = jnp.maximum(self.lasting * state.effect, ((problem.evidence.effects * move) ** 2).sum(-1))
        state = state._replace(mean=state.mean + self.recent * move, effect=jnp.where(jnp.isfinite(effect), effect, 0))
        return state, decision._replace(doubt=state.share)


def _flushed(fading: Array) -> Array:
    """Left alone it would fade into the subnormal numbers, which are slow."""
    return jnp.where(fading > 1e-6, fading, 0)
