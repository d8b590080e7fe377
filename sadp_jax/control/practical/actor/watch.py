"""Notice a loop that runs away, or that rests away from its reference on the word of an unconfirmed model.

At rest the data agree with any model that has an equilibrium there, so a wrong one would never be corrected.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.estimators.arx.model import Model
from sadp_jax.control.practical.tracking import Tracking

RUNAWAY_STEPS = 10
SETTLED = 2.0  # times nearer to the target than the target is to the reference
RETEST_STEPS = 20
# After so many steps of rest, a test of so many probes, which must outweigh the data that misled. The last repeats.
RETESTS = ((10, 1.0), (70, 4.0), (250, 16.0), (1000, 16.0))


class Watch(NamedTuple):
    """Counts of steps in a row."""

    value: Array  # the last J
    losing: Array  # in which J grew although the action was at a bound
    resting: Array  # at a target that is not the reference


def start() -> Watch:
    """Nothing seen."""
    return Watch(jnp.zeros(()), jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))


def rests_short(problem: Tracking, model: Model) -> Array:
    """Whether the state has settled at a target that is not the reference."""
    n = len(problem.shortfall)
    rounding = linalg.epsilon() * (model.x[:n] ** 2 + model.usual_next**2) + 9 * model.noise
    shortfall = jnp.abs(problem.shortfall)
    if problem.corridor is not None:  # a reference at a limit is as good as reached at its margin
        shortfall = jnp.maximum(shortfall - problem.corridor.margin.max(0), 0)
    margin = shortfall**2 - (SETTLED * problem.x[:n]) ** 2 - rounding
    return linalg.dot(problem.weights, margin) > 0


def count_rest(watch: Watch, short: Array) -> tuple[Watch, Array]:
    """The new count, and the size of the test that is due, in probes."""
    steps = jnp.maximum(watch.resting + jnp.where(short, 1, -3), 0)
    size = sum(size * ((steps > first) & (steps <= first + RETEST_STEPS)) for first, size in RETESTS)
    steps = jnp.where(steps > RETESTS[-1][0] + RETEST_STEPS, RETESTS[-2][0] + RETEST_STEPS, steps)
    return watch._replace(resting=steps), jnp.asarray(size, float)


def is_stuck(watch: Watch, model: Model) -> Array:
    """Whether a rest has outlasted a test that confirmed the model, or two that did not."""
    waited = jnp.where(model.validation.confirmed.all(), RETESTS[0][0], RETESTS[1][0]) + RETEST_STEPS
    return watch.resting > waited


def approaches(problem: Tracking, model: Model) -> Array:
    """Whether the last step brought the measurement nearer to the present target."""
    now = problem.x[: len(model.last)]
    before = now + (model.last - model.x[: len(now)])
    return linalg.dot(problem.weights, now**2) < linalg.dot(problem.weights, before**2)


def count_losses(watch: Watch, value: Array, saturated: Array, approaching: Array | bool = False) -> Watch:
    """The new count, given this step's J. If that grew while the state approached, a moving reference is the cause."""
    more = jnp.minimum(watch.losing + jnp.logical_not(approaching), RUNAWAY_STEPS)
    losing = jnp.where(saturated & ~(value <= 1.001 * watch.value), more, 0)
    return watch._replace(value=jnp.where(jnp.isfinite(value), value, watch.value), losing=losing)
