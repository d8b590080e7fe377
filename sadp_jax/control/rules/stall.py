"""Notice a loop that rests short of its reference, ask for tests of the model, and in the end raise `unreachable`.

At rest the data agree with any model that has an equilibrium there, so a wrong one would never be corrected.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.interfaces import Rule, Sizes
from sadp_jax.control.output_limits import rounding
from sadp_jax.control.problem import Decision, Model, Problem
from sadp_jax.pytree import pytree, static


class Rest(NamedTuple):
    """The rule's state."""

    gap: Array  # what the shortfall cost when the count began
    steps: Array  # for which it has lasted
    furthest: Array  # that this count has been: no test is made twice


@pytree
class Stall(Rule[Model]):
    """A test must outweigh the data that misled the model, so each is larger than the last. Then it leaves off."""

    tests: tuple[tuple[int, float], ...] = static(default=((10, 1.0), (70, 4.0), (250, 16.0)))  # when, and in probes
    test_steps: int = static(default=20)
    motion: float = static(default=4.0)  # a gap that shrinks or grows by this factor is another stall
    settled: float = static(default=2.0)  # times nearer to the target than the target is to the reference
    outside: float = static(default=6.0)  # standard deviations beyond its margin, from which a limit is not kept
    negligible: float = static(default=1e-3)  # of the cost's scale: a gap this small at a plan's end is no shortfall
    promise: float = static(default=0.8)  # the share of the present gap that a plan must get below

    def init(self, key: Array, sizes: Sizes) -> Rest:
        return Rest(jnp.zeros(()), *jnp.zeros(2, jnp.int32))

    def reset(self, state: Rest) -> Rest:
        return Rest(*map(jnp.zeros_like, state))

    def apply(self, state: Rest, problem: Problem[Model], decision: Decision) -> tuple[Rest, Decision]:
        states, (first, *_, last), length = decision.states, (start for start, _ in self.tests), self.test_steps
        gap, short, excused = self._of_target(problem) if states is None else self._of_plan(problem, decision, states)
        short &= jnp.logical_not(decision.idle)
        steps = jnp.clip(state.steps + jnp.where(short, 1, -3 if states is None else -1), 0, last + 3 * length)
        steps = jnp.where((self.motion * gap < state.gap) | (gap > self.motion * state.gap), 0, steps)
        furthest = (steps > 0) * jnp.maximum(state.furthest, steps)
        size = sum(size * ((furthest > start) & (furthest <= start + length)) for start, size in self.tests)
        retest = jnp.asarray(size, float) * (furthest - steps < length) * ~(excused | problem.resting)
        # The rest has outlasted a test that confirmed the model, or those that did not.
        stuck = steps > length + jnp.where(excused.all(), first, self.tests[1][0] if states is None else last)
        stuck, doubtful = stuck & short & (gap >= self.promise * state.gap), jnp.asarray(problem.evidence.too_short)
        decision = decision._replace(retest=retest).flagged(unreachable=stuck & ~doubtful, too_short=stuck & doubtful)
        return Rest(jnp.where((steps > 0) | ~jnp.isfinite(gap), state.gap, gap), steps, furthest), decision

    def _of_target(self, problem: Problem[Model]) -> tuple[Array, Array, Array]:
        """The gap, whether the state has settled at a target that leaves one, and which inputs need no test."""
        spec, forecast, y = problem.spec, problem.forecast, problem.model.x[: problem.n]
        excused = problem.evidence.confirmed
        noise, shortfall = 2 * linalg.epsilon() * y**2 + 9 * problem.evidence.noise, jnp.abs(problem.shortfall)
        if forecast is not None:  # a reference at a limit is as good as reached at its margin
            shortfall = jnp.maximum(shortfall - forecast.margin.max(0), 0)
        parked = ((problem.u_target <= spec.u_min) | (problem.u_target >= spec.u_max)).any()
        weights = problem.weights * ~problem.evidence.lost
        short = linalg.dot(weights, shortfall**2 - (self.settled * problem.x[: problem.n]) ** 2 - noise) > 0
        if forecast is not None:  # a limit explains a rest only while it is kept
            held, (lower, upper) = forecast.holds(problem.x_target[: problem.n], problem.reference), forecast.resting
            allowed = self.outside * forecast.spread + rounding(y)
            outside = ((y < lower - allowed) | (y > upper + allowed)).any()
            short |= held & outside & parked
            excused |= held & ~outside
        gap = linalg.dot(weights, problem.shortfall**2)
        error = linalg.dot(weights, (y - problem.reference) ** 2 - noise)
        strained = problem.hopeful & parked & (error > 0)  # such a target does not say what is out of reach
        gap, short = jnp.where(strained, error, gap), short | strained
        return gap, short & jnp.all(problem.evidence.known), jnp.asarray(excused)

    def _of_plan(self, problem: Problem[Model], decision: Decision, states: Array) -> tuple[Array, Array, Array]:
        """Likewise for a long plan that ends no nearer to the reference than it starts."""
        points = jnp.stack([problem.reference, states[0], states[-1]])
        costs = jax.vmap(problem.stage, (0, None))(points, problem.u_target)
        gap, planned = (costs[1:] - costs[0]) / problem.scale
        short = planned > jnp.maximum(self.promise * gap, self.negligible)
        return gap, short & jnp.logical_not(decision.report.limited), jnp.array(False)
