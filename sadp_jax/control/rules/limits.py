"""Keep the action within its bounds and its rate, and say where the limits on the measurements come into play."""

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.interfaces import Rule
from sadp_jax.control.output_limits import rounding
from sadp_jax.control.problem import Decision, Model, Problem
from sadp_jax.control.specification import Interval
from sadp_jax.pytree import pytree, static


@pytree
class FlagLimits(Rule[Model]):
    """Raises `limited` and `infeasible`."""

    def apply(self, state: None, problem: Problem[Model], decision: Decision) -> tuple[None, Decision]:
        spec, n = problem.spec, problem.n
        if problem.limits is None or spec.y_min is None or spec.y_max is None:
            return None, decision
        lower, upper, forecast = problem.limits
        if forecast is None:
            assert decision.states is not None
            ys = decision.states[1:, :n]
            limited, broken = (((ys < a) | (ys > b)).any() for a, b in ((lower, upper), (spec.y_min, spec.y_max)))
            return None, decision.flagged(limited=limited & ~decision.idle, infeasible=broken & ~decision.idle)
        ys = forecast.predict(decision.stack)
        # The solve's error goes with the distances in the problem, and not with the operating point.
        distances = jnp.abs(ys - forecast.outputs) + jnp.abs(problem.x[:n]) + jnp.abs(problem.shortfall)
        error = (linalg.epsilon() ** 0.5 * distances + rounding(ys)).max(0)
        active = ((ys <= lower + error) | (ys >= upper - error)).any()
        broken = ((ys < spec.y_min - error) | (ys > spec.y_max + error)).any()
        held = forecast.holds(problem.x_target[:n], problem.reference)
        return None, decision.flagged(limited=active | broken | held, infeasible=broken)


def touches(u: Array, bounds: Interval, previous: Array) -> Array:
    """Which inputs are at a bound. A solver reaches one only to within the rounding of its way there."""
    error = linalg.epsilon() ** 0.75 * (jnp.abs(u) + jnp.abs(previous))
    return (u <= bounds[0] + error) | (u >= bounds[1] - error)


@pytree
class Constrain(Rule[Model]):
    """Adds as much of the probe as the limits on the measurements allow, and keeps the bounds and the rate."""

    steps: int = static(default=2)  # after the dead time, in which a probe counts; feedback can undo what it does later
    least: float = static(default=0.25)  # of its size, while its effect is not known: without any, it never would be

    def apply(self, state: None, problem: Problem[Model], decision: Decision) -> tuple[None, Decision]:
        # The action keeps the rate with its probe and without, or a probe that used it up would walk it away at random.
        window = problem.spec.window(problem.previous)
        plain, probe = jnp.clip(decision.u, *window), decision.probe * self._share(problem, decision)
        u = jnp.clip(plain + probe, *problem.spec.window(problem.applied))
        saturated = touches(u, window, problem.previous) | touches(plain, window, problem.previous)
        probing = (jnp.asarray(decision.probe) != 0).any()
        return None, decision._replace(u=u, probe=u - plain).flagged(probing=probing, saturated=saturated.any())

    def _share(self, problem: Problem[Model], decision: Decision) -> Array | float:
        if problem.limits is None:
            return 1.0
        lower, upper, forecast = problem.limits
        if forecast is None:
            return jnp.logical_not(decision.report.limited)
        predicted = forecast.predict(jnp.concatenate([decision.u[None], decision.stack[1:]]))
        effect, steerable = linalg.dot(forecast.slopes[:, :, 0], decision.probe), forecast.steerable
        room = jnp.where(effect > 0, upper, lower)
        soon = steerable & ~jnp.pad(steerable, ((self.steps, 0), (0, 0)))[: len(effect)]
        counts = (soon | ~steerable[-1]) & jnp.isfinite(room) & (effect != 0)
        slack = jnp.sign(effect) * (jnp.where(counts, room, 0) - predicted)
        # A limit that is broken anyway may be so through a wrong model, which only the probe can correct.
        share = linalg.divide(jnp.maximum(slack, -slack - forecast.margin), jnp.abs(effect))
        return jnp.where(counts, jnp.clip(share, jnp.where(steerable, 0, self.least), 1), 1).min()
