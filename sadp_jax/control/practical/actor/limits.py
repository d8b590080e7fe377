"""The limits on the rate and on the measurements, as rows for the solver, as a check of the probe and as flags."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.constraints import Constraints
from sadp_jax.control.practical.forecast import SAFETY, Corridor
from sadp_jax.control.practical.tracking import Tracking
from sadp_jax.solvers.constrained import Hard, Soft

ROUNDING = 8  # units in the last place
PROBED_STEPS = 2  # after the dead time; feedback can undo what a probe does later
LEAST_PROBE = 0.25  # of its size, while its effect is not known: without any, it never would be


def hard_rows(constraints: Constraints, problem: Tracking, lower: Array, upper: Array) -> tuple[Array, Hard]:
    """The start, and the rows for bounds that are no wider than the problem's own and for the rate."""
    (horizon, m), previous, rate = problem.start.shape, problem.previous, constraints.du_max
    lower, upper, rows = jnp.tile(lower, (horizon, 1)), jnp.tile(upper, (horizon, 1)), np.eye(horizon * m)
    if rate is None:
        return jnp.clip(problem.start, lower, upper), Hard(rows, lower.ravel(), upper.ravel())
    # A narrower bound counts from the step at which the rate lets it be reached.
    reach = np.arange(1, horizon + 1)[:, None] * rate
    lowest, highest = (jnp.clip(previous + side * reach, problem.lower, problem.upper) for side in (-1, 1))
    lower, upper = jnp.clip(lower, lowest, highest), jnp.clip(upper, lowest, highest)
    rates = jnp.tile(jnp.broadcast_to(rate, m), horizon - 1)
    hard = Hard(np.vstack([rows, rows[m:] - rows[:-m]]), jnp.append(lower, -rates), jnp.append(upper, rates))
    return constraints.confine(problem.start, previous, lower, upper), hard


def soft_rows(corridor: Corridor, start: Array, at_stake: Array) -> Soft:
    """Rows that give way by a standard deviation at most, if `at_stake` is all that could be gained by it.

    Meeting a margin exactly would chase the noise, and through an inverse response with ever larger moves. All steps
    give alike: if later ones gave more, each plan would put off an excess that it cannot avoid.
    """
    matrix = corridor.forecast.slopes.reshape(*corridor.lower.shape, -1)
    free = corridor.forecast.outputs - linalg.dot(matrix, start.ravel())
    give = jnp.broadcast_to(linalg.divide(corridor.spread**2, 2 * at_stake), free.shape)
    return Soft(matrix, corridor.lower - free, corridor.upper - free, give, corridor.margin / SAFETY)


def outputs(corridor: Corridor, change: Array) -> Array:
    """The forecast, shape (H, n), after a change to its stack."""
    return corridor.forecast.outputs + (corridor.forecast.slopes * change).sum((2, 3))


def probe_share(corridor: Corridor, predicted: Array, signal: Array) -> Array:
    """How much of a signal, from 0 to 1, may be added to the first action of the plan that gives `predicted`."""
    effect, steerable = linalg.dot(corridor.forecast.slopes[:, :, 0], signal), corridor.steerable
    room = jnp.where(effect > 0, corridor.upper, corridor.lower)
    soon = steerable & ~jnp.pad(steerable, ((PROBED_STEPS, 0), (0, 0)))[: len(effect)]
    counts = (soon | ~steerable[-1]) & jnp.isfinite(room) & (effect != 0)
    slack = jnp.sign(effect) * (jnp.where(counts, room, 0) - predicted)
    # A limit that is broken anyway may be so through a wrong model, which only the probe can correct.
    share = linalg.divide(jnp.maximum(slack, -slack - corridor.margin), jnp.abs(effect))
    return jnp.where(counts, jnp.clip(share, jnp.where(steerable, 0, LEAST_PROBE), 1), 1).min()


def holds_target(corridor: Corridor, target: Array, reference: Array) -> Array:
    """Whether the target, shape (n,), is at a limit."""
    (lower, upper), rounding = corridor.resting, ROUNDING * linalg.epsilon() * (jnp.abs(target) + jnp.abs(reference))
    return ((target <= lower + rounding) | (target >= upper - rounding)).any()


def is_outside(corridor: Corridor, y: Array) -> Array:
    """Whether the measurement, shape (n,), is beyond a limit by more than its noise."""
    (lower, upper), allowed = corridor.resting, 2 * SAFETY * corridor.spread + ROUNDING * linalg.epsilon() * jnp.abs(y)
    return ((y < lower - allowed) | (y > upper + allowed)).any()


def flags(constraints: Constraints, problem: Tracking, corridor: Corridor, stack: Array) -> tuple[Array, Array]:
    """Whether a limit holds the plan back, and whether one is broken."""
    assert constraints.y_min is not None and constraints.y_max is not None
    predicted, n = outputs(corridor, stack - problem.start), len(problem.weights)
    # The solve's error goes with the distances in the problem, and not with the operating point.
    distances = jnp.abs(predicted - corridor.forecast.outputs) + jnp.abs(problem.x[:n]) + jnp.abs(problem.shortfall)
    rounding = (linalg.epsilon() ** 0.5 * distances + ROUNDING * linalg.epsilon() * jnp.abs(predicted)).max(0)
    active = (predicted <= corridor.lower + rounding) | (predicted >= corridor.upper - rounding)
    broken = (predicted < constraints.y_min - rounding) | (predicted > constraints.y_max + rounding)
    return (active | broken).any(), broken.any()
