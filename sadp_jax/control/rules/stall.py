"""Notice a loop that rests short of its reference, ask for tests of the model, and in the end raise `unreachable`.

At rest the data agree with any model that has an equilibrium there, so a wrong one would never be corrected.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.estimators.arx.model import ArxModel
from sadp_jax.control.interfaces import Rule
from sadp_jax.control.output_limits import rounding
from sadp_jax.control.problem import Decision, Model, Problem
from sadp_jax.pytree import pytree, static

Tests = tuple[tuple[int, float], ...]  # when each test is due, and its size in probes


@pytree
class TargetStall(Rule[ArxModel]):
    """For a linear model: the state has settled at a target that is not the reference. Its state counts the steps."""

    settled: float = static(default=2.0)  # times nearer to the target than the target is to the reference
    outside: float = static(default=6.0)  # standard deviations beyond its margin, from which a limit is not kept
    test_steps: int = static(default=20)
    # A test must outweigh the data that misled the model, so each is larger. The last repeats.
    tests: Tests = static(default=((10, 1.0), (70, 4.0), (250, 16.0), (1000, 16.0)))

    def init(self, key: Array, m: int) -> Array:
        return jnp.zeros((), jnp.int32)

    def reset(self, state: Array) -> Array:
        return jnp.zeros_like(state)

    def apply(self, state: Array, problem: Problem[ArxModel], decision: Decision) -> tuple[Array, Decision]:
        model, tests, length = problem.model, self.tests, self.test_steps
        short, excused = self._rests_short(problem)
        steps = jnp.maximum(state + jnp.where(short, 1, -3), 0)
        size = sum(size * ((steps > first) & (steps <= first + length)) for first, size in tests)
        steps = jnp.where(steps > tests[-1][0] + length, tests[-2][0] + length, steps)
        # The rest has outlasted a test that confirmed the model, or two that did not.
        stuck = short & ~decision.idle & (steps > jnp.where(model.confirmed.all(), tests[0][0], tests[1][0]) + length)
        decision = decision._replace(retest=jnp.asarray(size, float) * ~excused)
        return steps, decision.flagged(unreachable=stuck & ~model.maybe_short, too_short=stuck & model.maybe_short)

    def _rests_short(self, problem: Problem[ArxModel]) -> tuple[Array, Array]:
        """Whether it does, and which inputs need no test for that."""
        model, spec, forecast, y = problem.model, problem.spec, problem.forecast, problem.model.x[: problem.n]
        noise, shortfall = linalg.epsilon() * (y**2 + model.usual_next**2) + 9 * model.noise, jnp.abs(problem.shortfall)
        if forecast is not None:  # a reference at a limit is as good as reached at its margin
            shortfall = jnp.maximum(shortfall - forecast.margin.max(0), 0)
        short = linalg.dot(problem.weights, shortfall**2 - (self.settled * problem.x[: problem.n]) ** 2 - noise) > 0
        excused = model.confirmed
        if forecast is not None:  # a limit explains a rest only while it is kept
            held, (lower, upper) = forecast.holds(problem.x_target[: problem.n], problem.reference), forecast.resting
            allowed = self.outside * forecast.spread + rounding(y)
            outside = ((y < lower - allowed) | (y > upper + allowed)).any()
            short |= held & outside & ((problem.u_target <= spec.u_min) | (problem.u_target >= spec.u_max)).any()
            excused |= held & ~outside
        return short & problem.evidence.known.all(), excused


class Gap(NamedTuple):
    """A gap is what the state costs beyond the reference, in the cost's scale."""

    gap: Array  # when the count began
    steps: Array  # in which it has stayed about the same, and the plan has not promised to close it


@pytree
class PlanStall(Rule[Model]):
    """For a long plan: it ends no nearer to the reference than it starts."""

    negligible: float = static(default=1e-3)  # a gap this small is no shortfall
    promise: float = static(default=0.8)  # the share of the gap that a plan must get below
    motion: float = static(default=2.0)  # a plant whose gap shrinks or grows by this factor is not at rest
    shortest_wait: int = static(default=20)  # steps; otherwise a wait is half of the horizon
    tests: Tests = static(default=((1, 1.0), (3, 2.0), (7, 4.0)))  # after so many waits, and for one more

    def init(self, key: Array, m: int) -> Gap:
        return Gap(jnp.zeros(()), jnp.zeros((), jnp.int32))

    def reset(self, state: Gap) -> Gap:
        return Gap(*map(jnp.zeros_like, state))

    def apply(self, state: Gap, problem: Problem[Model], decision: Decision) -> tuple[Gap, Decision]:
        assert decision.states is not None
        wait, last = max(len(decision.stack) // 2, self.shortest_wait), self.tests[-1][0]
        points = jnp.stack([problem.reference, decision.states[0], decision.states[-1]])
        costs = jax.vmap(problem.stage, (0, None))(points, problem.u_target)
        gap, planned = (costs[1:] - costs[0]) / problem.scale
        short = planned > jnp.maximum(self.promise * gap, self.negligible)
        short &= jnp.logical_not(decision.idle | decision.report.limited)
        steps = jnp.clip(state.steps + jnp.where(short, 1, -1), 0, (last + 3) * wait)
        steps = jnp.where((self.motion * gap < state.gap) | (gap > self.motion * state.gap), 0, steps)
        size = jnp.asarray(sum(size * (steps // wait == waits) for waits, size in self.tests), float)
        decision = decision._replace(retest=size).flagged(unreachable=steps // wait > last)
        return Gap(jnp.where(steps > 0, state.gap, gap), steps), decision
