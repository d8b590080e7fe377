"""Plan on a linear model by quadratic programming: one programme for a quadratic cost, and a few for any other."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import capacity, checks, linalg
from sadp_jax.control import objectives
from sadp_jax.control.actors.tracking import tracking
from sadp_jax.control.estimators.arx.model import ArxModel
from sadp_jax.control.interfaces import Actor
from sadp_jax.control.output_limits import OutputLimits
from sadp_jax.control.problem import Decision, Problem, QFunction
from sadp_jax.control.report import Report
from sadp_jax.control.specification import Interval
from sadp_jax.pytree import pytree, static
from sadp_jax.solvers import bounded, constrained


@pytree
class QpActor(Actor[ArxModel]):
    """Minimises J to convergence. If the solve overflows, it holds the last action and raises `fallback`."""

    objective: objectives.Objective = static()
    horizon: int = static()
    radius: float = static(default=1.5)  # how many times the error an action's uncertain effect may be

    def init(self, key: Array, u0: Array, size: int) -> tuple[Array, None]:
        checks.count("the stack's size, horizon·m,", self.horizon * len(u0), most=capacity.STACK)
        return jnp.tile(u0, (self.horizon, 1)), None

    def plan(self, memory: None, problem: Problem[ArxModel], q: QFunction) -> tuple[None, Decision]:
        spec, shape, exact = problem.spec, problem.stack.shape, problem.linear_quadratic().exact
        terms_of = tracking(self.objective, problem, q)

        def J(flat: Array) -> Array:
            return objectives.discounted(terms_of(flat.reshape(shape)), spec.discount)

        start, hard = _hard_rows(problem, *self._trust_region(problem))
        if problem.limits is None and spec.du_max is None:
            solved = bounded.minimise(J, start.ravel(), hard.lower, hard.upper, quadratic=exact)
        else:
            at_stake = jnp.abs(J(start)) + linalg.dot(problem.weights, problem.model.noise)
            soft = problem.limits and _soft_rows(problem.limits, at_stake)
            solved = constrained.minimise(J, start.ravel(), hard, soft, quadratic=exact)
        terms = terms_of(solved.reshape(shape))
        sound = jnp.isfinite(solved).all() & jnp.isfinite(terms.sum())
        stack = jnp.where(sound, solved.reshape(shape), jnp.clip(problem.previous, *spec.bounds))
        value = objectives.discounted(terms := jnp.where(sound, terms, jnp.nan), spec.discount)
        return None, Decision(stack, stack[0], terms, value, Report(fallback=~jnp.isfinite(value)))

    def _trust_region(self, problem: Problem[ArxModel]) -> Interval:
        """How far an action may be from the target's before the uncertainty of its effect outweighs the error.

        A model that by chance can barely be stabilised asks for an enormous gain. The region grows with the error, so
        a plant that really runs away is still caught.
        """
        model, n, weights, bounds = problem.model, problem.n, problem.weights, problem.bounds
        error = jnp.abs(problem.x[:n]) + (0 if problem.path is None else jnp.abs(problem.path[:, :n]).max(0))
        risk = linalg.dot(weights, model.noise) * model.variances[model.actions]
        at_stake = linalg.dot(weights, error**2 + model.noise)
        radius = jnp.where(risk > 0, self.radius * linalg.divide(linalg.sqrt(at_stake), linalg.sqrt(risk)), jnp.inf)
        return jnp.clip(problem.u_target - radius, *bounds), jnp.clip(problem.u_target + radius, *bounds)


def _hard_rows(problem: Problem[ArxModel], lower: Array, upper: Array) -> tuple[Array, constrained.Hard]:
    """The start, and the rows for the rate and for bounds that are no wider than the user's."""
    (horizon, m), previous, spec = problem.stack.shape, problem.previous, problem.spec
    lower, upper, rows = jnp.tile(lower, (horizon, 1)), jnp.tile(upper, (horizon, 1)), np.eye(horizon * m)
    if spec.du_max is None:
        return jnp.clip(problem.stack, lower, upper), constrained.Hard(rows, lower.ravel(), upper.ravel())
    # A narrower bound counts from the step at which the rate lets it be reached.
    reach = np.arange(1, horizon + 1)[:, None] * spec.du_max
    lowest, highest = (jnp.clip(previous + side * reach, *spec.bounds) for side in (-1, 1))
    lower, upper = jnp.clip(lower, lowest, highest), jnp.clip(upper, lowest, highest)
    rates, rows = jnp.tile(jnp.broadcast_to(spec.du_max, m), horizon - 1), np.vstack([rows, rows[m:] - rows[:-m]])
    hard = constrained.Hard(rows, jnp.append(lower, -rates), jnp.append(upper, rates))
    return spec.confine(problem.stack, previous, (lower, upper)), hard


def _soft_rows(limits: OutputLimits, at_stake: Array) -> constrained.Soft:
    """Rows that give way by a standard deviation at most, if `at_stake` is all that could be gained by it.

    Meeting a margin exactly would chase the noise, and through an inverse response with ever larger moves. All steps
    give alike: if later ones gave more, each plan would put off an excess that it cannot avoid.
    """
    lower, upper, forecast = limits
    assert forecast is not None
    matrix = forecast.slopes.reshape(*lower.shape, -1)
    free = forecast.outputs - linalg.dot(matrix, forecast.stack.ravel())
    give = jnp.broadcast_to(linalg.divide(forecast.spread**2, 2 * at_stake), free.shape)
    return constrained.Soft(matrix, lower - free, upper - free, give, forecast.std)
