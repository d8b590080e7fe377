"""Choose the test signal, for as long as the model is uncertain and whenever a rule asks for one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from sadp_jax import linalg, noise
from sadp_jax.control.interfaces import Rule, Sizes
from sadp_jax.control.problem import Decision, Model, Problem
from sadp_jax.pytree import pytree, static


class Signal(NamedTuple):
    """The state of a random signal for each input."""

    stream: Array
    step: Array
    held: Array | None = None  # (m,): the sign of a binary one, times the steps for which it has kept that sign
    run: Array | None = None  # the steps in a row for which it has been needed


@pytree
class BinaryProbe(Rule[Model]):
    """For a linear model: a random binary signal that slows down, as an effect not yet seen may be a slow one."""

    slowing: float = static(default=0.4)  # steps by which each sample lengthens the longest hold,
    longest: float = static(default=10.0)  # up to this many
    flips: float = static(default=4.0)  # the chance of a flip is this over the samples,
    least_flips: float = static(default=0.15)  # and at least this
    clear: float = static(default=2.0)  # standard deviations of the noise: a known input needs no larger effect,
    least: float = static(default=0.3)  # down to this share of its probe
    orthogonal_rounds: int = static(default=2)  # of Hadamard patterns at first: random ones may not tell inputs apart

    def init(self, key: Array, sizes: Sizes) -> Signal:
        return Signal(noise.stream(key), jnp.zeros((), jnp.uint32), jnp.ones(sizes.inputs), jnp.zeros(()))

    def reseed(self, state: Signal, key: Array) -> Signal:
        return state._replace(stream=noise.stream(key))

    def apply(self, state: Signal, problem: Problem[Model], decision: Decision) -> tuple[Signal, Decision]:
        evidence = problem.evidence
        assert state.run is not None
        # A backup's action is probed until each input has been tried in full, but no harder than it takes to see.
        clearness = linalg.divide(evidence.effects * problem.spec.probe, linalg.sqrt(evidence.noise)[:, None]).max(0)
        enough = jnp.where(evidence.confirmed, jnp.clip(linalg.divide(self.clear, clearness), self.least, 1), 1)
        wanted = jnp.where(evidence.known, enough * (decision.report.backup & ~evidence.tried), 1)
        size = jnp.maximum(wanted * ~problem.resting, decision.retest)
        run = (size > 0).any() * (state.run + 1)  # readings that repeat are no samples, and still it must slow down
        held = self._advance(state, jnp.maximum(evidence.samples, run - 2))
        probe = size * problem.spec.probe * jnp.sign(held)
        return Signal(state.stream, state.step + 1, held, run), decision._replace(probe=probe)

    def _advance(self, signal: Signal, samples: Array) -> Array:
        stream, step, held, _ = signal
        assert held is not None
        flips = noise.uniform(stream, step, m := len(held)) < jnp.clip(
            self.flips / (samples + 1), self.least_flips, 0.5
        )
        flips |= (jnp.abs(held) >= jnp.minimum(1 + self.slowing * samples, self.longest)) & (step > 0)
        held = jnp.where(flips, -jnp.sign(held), held + jnp.sign(held) * (step > 0))
        if m == 1:
            return held
        patterns = scipy.linalg.hadamard(2 ** (m - 1).bit_length())[:, :m]
        pattern = jnp.where((np.arange(len(patterns)) == step % len(patterns))[:, None], patterns, 0).sum(0)
        return jnp.where(step < self.orthogonal_rounds * len(patterns), jnp.sign(held[0]) * pattern, held)


@pytree
class Dither(Rule[Model]):
    """For a nonlinear model: a few large moves while nothing is known, and then Gaussian noise that fades."""

    smallest: float = static(default=0.4)  # of the probe, for a large move: one size could not tell u² from a constant
    size: float = static(default=0.3)  # of the probe, for the noise at first
    fade: float = static(default=10.0)  # samples
    last: float = static(default=60.0)  # samples, after which it is too small to matter
    holds: int = static(default=4)  # moves of a test in one horizon: a slow plant would not follow shorter ones
    opening_hold: int = static(default=1)  # steps of each of the first moves

    def init(self, key: Array, sizes: Sizes) -> Signal:
        return self.reseed(Signal(noise.stream(key), jnp.zeros((), jnp.uint32)), key)

    def reseed(self, state: Signal, key: Array) -> Signal:
        return state._replace(stream=noise.stream(jax.random.split(key)[1]))

    def apply(self, state: Signal, problem: Problem[Model], decision: Decision) -> tuple[Signal, Decision]:
        evidence, (horizon, m) = problem.evidence, decision.stack.shape
        test = decision.retest * self._move(state.stream, state.step // max(horizon // self.holds, 1), m)
        # On a backup's action the noise does not fade until the inputs have shown their effects.
        unfaded = decision.report.backup & ~jnp.all(evidence.known)
        age = jnp.where(unfaded, jnp.minimum(evidence.samples, 2 * (m + 1)), evidence.samples)
        dither = self.size * jnp.exp(-age / self.fade) * noise.normal(state.stream, state.step, m) * (age < self.last)
        signal = (
            jnp.where(evidence.opening, self._move(state.stream, state.step // self.opening_hold, m), dither)
            * ~problem.resting
        )
        decision = decision._replace(probe=problem.spec.probe * (signal + test))
        return state._replace(step=state.step + 1), decision

    def _move(self, stream: Array, index: Array, m: int) -> Array:
        """A large move in probes, shape (m,). Moves come in pairs of opposite sign, so the plant stays near."""
        draws = 2 * noise.uniform(stream, index - index % 2, m) - 1
        move = jnp.where(draws < 0, -self.smallest, self.smallest) + (1 - self.smallest) * draws
        return jnp.where(index % 2 == 0, 1, -1) * move
