"""Notice an input that has lost its effect, as with a stuck valve or a frozen or fallen sensor.

In a closed loop that looks just like a load, so it is judged only after a probe or a new reference has moved the
input. The model may by then have learnt that it does nothing, so the yardstick is the last one that was confirmed.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.interfaces import Rule, Sizes
from sadp_jax.control.problem import Decision, Model, Problem, Same
from sadp_jax.control.rules.limits import touches
from sadp_jax.pytree import pytree, static


class Answers(NamedTuple):
    """For each input, a regression of what its main output did (the answer) on what the yardstick says it caused."""

    rows: Array  # (m, N + m): the yardstick for that output, in standard deviations of its noise
    output: Array  # (m, n): picks that output, likewise; 0 until the input has had an effect
    x: Array  # (N,): the last state, as it was read
    means: Array  # (n + N + m,): the recent ones of the outputs, the state and the inputs, which take up loads
    sums: Array  # (5, m): of 1, telling samples, cause², cause·answer and answer², with old samples fading
    reference: Array  # (n,): the last one
    applied: Array  # (m,): the last input
    watched: Array  # (m,): steps for which the input is still judged
    tested: Array  # (m,): steps for which it has been rested and probed without an answer
    ignored: Array  # (m,): steps in which `applied` has stayed as it was, against a full command
    dead: Array  # (m,): the test has ruled an answer out


@pytree
class Responsive(Rule[Model]):
    """An input that seems to do nothing goes to `u0`, and is tested there. The flag needs proof from that test."""

    memory: tuple[float, float] = static(
        default=(8.0, 15.0)
    )  # samples of the regression, before a test; and in it, or of telling ones
    recent: float = static(default=0.25)  # the weight of the newest sample in the means
    largest: float = static(default=7.0)  # standard deviations: before the test, a larger cause counts as this
    telling: float = static(default=4.0)  # samples with a cause above the noise, before anything is concluded
    clear: float = static(default=20.0)  # standard deviations that a test at a bound is to cause,
    strongest: float = static(default=4.0)  # within this many probes
    sure: float = static(default=2.5)  # standard errors by which the effect must be below a share of the yardstick's:
    shares: tuple[float, float] = static(default=(0.5, 0.12))  # for a test, and for the flag
    answered: float = static(default=4.0)  # standard errors by which it differs from 0, to count as an answer
    quiet: float = static(default=0.05)  # of the cause's power: an answer with less than this beyond its noise is none,
    loud: float = static(default=0.3)  # and one with more than this is an answer whatever its form
    mature: float = static(default=30.0)  # samples, from which a model may be the yardstick
    watched: int = static(default=30)  # steps for which an input is judged after a probe or a new reference
    probes: tuple[float, float] = static(default=(2.0, 6.0))  # the test's size: gentle, and large for a dead band
    gentle: tuple[int, int] = static(default=(25, 180))  # steps before the large moves: without the flag, and with it
    large: int = static(default=20)  # steps of those
    ignored: int = static(default=20)  # steps for which `applied` may ignore a full command

    def init(self, key: Array, sizes: Sizes) -> Answers:
        (n, m, size), counts = sizes, jnp.zeros((3, sizes.inputs), jnp.int32)
        floats = (jnp.zeros(shape) for shape in ((m, size + m), (m, n), size, n + size + m, (5, m), n, m))
        return Answers._make((*floats, *counts, jnp.zeros(m, bool)))

    def reset(self, state: Answers) -> Answers:
        return Answers(state.rows, state.output, *map(jnp.zeros_like, state[2:]))

    def restrict(self, state: Answers, problem: Problem[Same]) -> Problem[Same]:
        evidence = problem.evidence._replace(failed=problem.evidence.failed | state.dead.any())
        return replace(problem, evidence=evidence, resting=problem.resting | (state.tested > 0))

    def apply(self, state: Answers, problem: Problem[Model], decision: Decision) -> tuple[Answers, Decision]:
        state = self._remember(self._follow(self._judge(self._regress(state, problem)), problem), problem)
        evidence, tested = problem.evidence, state.tested > 0
        large = state.tested > jnp.where(state.dead, self.gentle[1], self.gentle[0])
        size = jnp.where(large, self.probes[1], self.probes[0]) * ~evidence.lost.all()
        retest = jnp.where(tested, size, self._at_bound(state, problem, decision))
        flagged = (state.dead | (state.ignored >= self.ignored)).any()
        report = decision.report._replace(unreachable=decision.report.unreachable & ~flagged)
        decision = decision._replace(u=jnp.where(tested, problem.rest, decision.u), retest=retest, report=report)
        return state, decision._replace(disconnected=state.dead.any()).flagged(unresponsive=flagged)

    def _at_bound(self, state: Answers, problem: Problem[Model], decision: Decision) -> Array:
        """The size of any test. At a bound, where a dead input ends up, it is made large and long enough to tell."""
        evidence, spec = problem.evidence, problem.spec
        effect = linalg.sqrt(((state.rows * _own(state, problem)) ** 2).sum(1)) * spec.probe
        relearning = ~evidence.known & (evidence.samples < self.mature)
        _, telling, causes, both, _ = state.sums
        undecided = (telling >= self.telling) & (both < self.shares[0] / 2 * causes) & (causes > 4 * self.memory[0])
        runs = touches(decision.u, spec.bounds, problem.previous) & ((decision.retest > 0) | relearning | undecided)
        size = jnp.minimum(linalg.divide(self.clear, effect), self.strongest)
        return jnp.maximum(decision.retest, size * (runs & ~problem.resting))

    def _regress(self, state: Answers, problem: Problem[Model]) -> Answers:
        """Add the last transition, for the inputs that are watched."""
        y, n, own = problem.evidence.y, problem.n, _own(state, problem)
        tested, running = state.tested > 0, state.watched.max() > 0
        moved = (problem.applied != problem.previous) | (problem.references[0] != state.reference).any()
        watched = jnp.where(moved | tested, self.watched, jnp.maximum(state.watched - 1, 0))
        signals = jnp.concatenate([y - problem.evidence.disturbed, state.x, problem.applied])
        change = jnp.where(jnp.isfinite(signals**2), signals - state.means, 0)
        terms = state.rows * change[n:]
        cause, answer = (own * terms).sum(1), linalg.dot(state.output, change[:n]) - (~own * terms).sum(1)
        weight = jnp.where(tested, 1, 1 / (1 + cause**2 / self.largest**2))
        news = [cause**2 / (1 + cause**2), weight * cause**2, weight * cause * answer, weight * answer**2]
        memory = jnp.where(tested | (np.arange(5) == 1)[:, None], self.memory[1], self.memory[0])
        sums = jnp.stack([jnp.ones_like(cause), *news]) + (1 - 1 / memory) * state.sums
        read = running & ~((state.output > 0) & jnp.isnan(y)).any(1) & jnp.isfinite(sums).all(0)
        return state._replace(
            x=jnp.concatenate([jnp.where(jnp.isnan(y), problem.model.x[:n], y), problem.model.x[n:]]),
            means=state.means + jnp.where(running, self.recent, 1) * change,
            sums=(watched > 0) * jnp.where(read, sums, state.sums),
            reference=problem.references[0],
            watched=watched,
        )

    def _judge(self, state: Answers) -> Answers:
        """Start a test, end it, or find the input dead. A test that can prove nothing ends after its large moves."""
        (count, telling, causes, both, answers), testing = state.sums, state.tested > 0
        gain, judged = linalg.divide(both, causes), telling >= self.telling
        error = linalg.sqrt(linalg.divide(jnp.maximum(linalg.divide(answers - gain * both, count - 1), 0.25), causes))
        power = linalg.divide(answers - 2 * count, causes)  # a changed dead time answers, but not in step
        answered = judged & ((jnp.abs(gain) > self.answered * error) | ((power > self.loud) & (causes > 4 * count)))
        share = jnp.where(testing, *self.shares[::-1])
        silent = judged & (gain + self.sure * error < share) & (power < self.quiet * share / self.shares[0]) & ~answered
        dead = (state.dead | (testing & silent)) & ~answered
        goes_on = dead | (testing & ~answered & (state.tested < self.gentle[0] + self.large))
        tested = (goes_on | (silent & ~testing)) * (state.tested % (self.gentle[1] + self.large) + 1)
        return state._replace(sums=state.sums * ((tested > 0) == testing), tested=tested, dead=dead)

    def _follow(self, state: Answers, problem: Problem[Model]) -> Answers:
        """Where the actuator itself reports that it does not follow, only the command can free it, so that is kept."""
        spec, sent, applied = problem.spec, problem.sent, problem.applied
        full = touches(sent, spec.window(state.applied), state.applied)
        far = jnp.abs(sent - applied) >= jnp.minimum(
            2 * spec.probe, np.inf if spec.du_max is None else 0.99 * spec.du_max
        )
        stuck = (applied == state.applied) & (sent != applied)
        return state._replace(applied=applied, ignored=stuck * jnp.minimum(state.ignored + (full & far), self.ignored))

    def _remember(self, state: Answers, problem: Problem[Model]) -> Answers:
        """Take the model as the yardstick of each input that it is confirmed for."""
        evidence, rows = problem.evidence, problem.linear_quadratic().dynamics.rows[:, : state.rows.shape[1]]
        rounding = 100 * linalg.epsilon() * problem.model.x[: problem.n]
        scale = linalg.divide(1, linalg.sqrt(evidence.noise + rounding**2))
        clearness = (evidence.effects * scale[:, None]).T
        output = (clearness >= clearness.max(1, keepdims=True)) * scale
        sound = (evidence.samples >= self.mature) & jnp.isfinite(output).all(1)
        taken = (evidence.confirmed & sound & (state.tested == 0))[:, None]
        rows, output = jnp.where(taken, linalg.dot(output, rows), state.rows), jnp.where(taken, output, state.output)
        return state._replace(rows=rows, output=output)


def _own(state: Answers, problem: Problem[Model]) -> np.ndarray:
    """Which entries of each yardstick are its input's own lags."""
    m, size = state.rows.shape
    return problem.linear_quadratic().dynamics.history.signal[:size] == problem.n + np.arange(m)[:, None]
