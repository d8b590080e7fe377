"""Notice a loop that rests away from its reference on the word of an unproven model.

At rest the data agree with any model that has an equilibrium there, so a wrong one would never be corrected.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.practical.model import AdaptiveModel
from sadp_jax.control.problem import Problem

SETTLED = 2.0  # times nearer to the target than the target is to the reference
FIRST_WAIT = 10.0  # steps of rest before the inputs are tried again
TRIAL = 20.0  # steps of probing
REFUTED = -0.5  # a proof this low means odds of 20 to 1 against
BACKOFF = 4.0  # the reference may really be out of reach, so each further trial waits this many times as long
LONGEST_WAIT = 1000.0


class Stall(NamedTuple):
    """How long the loop has stalled, and how long it may."""

    steps: Array
    wait: Array


def none() -> Stall:
    """No stall so far."""
    return Stall(jnp.zeros(()), FIRST_WAIT * jnp.ones(()))


def rests_short(problem: Problem, model: AdaptiveModel) -> Array:
    """Whether the state has settled at a target that is not the reference."""
    assert problem.curvature is not None and problem.shortfall is not None
    n = len(problem.shortfall)
    rounding = linalg.epsilon() * (model.x[:n] ** 2 + model.centre**2 + model.noise)
    margin = problem.shortfall**2 - (SETTLED * problem.x[:n]) ** 2 - rounding
    return linalg.dot(linalg.diagonal(problem.curvature)[:n], margin) > 0


def standing(model: AdaptiveModel, futility: Array, movable: Array) -> tuple[Array, Array]:
    """Which inputs, shape (m,), are unproven, and which of those show no effect or contradict the model."""
    failing = (model.proof <= REFUTED) | (futility > 0)
    return movable & (failing | (model.proof < 1)), movable & failing


def watch(old: Stall, short: Array, unproven: Array, failing: Array, probing: Array) -> tuple[Stall, Array, Array]:
    """The new count, which inputs are on trial, and whether one has failed it. Other probing stops the clock."""
    steps = jnp.maximum(old.steps + ~probing * jnp.where(short & unproven.any(), 1, -3), 0)
    over = steps > old.wait + TRIAL
    wait = jnp.where(over, BACKOFF * old.wait, old.wait - (~short & ~probing))
    new = Stall(jnp.where(over, 0, steps), jnp.clip(wait, FIRST_WAIT, LONGEST_WAIT))
    return new, unproven & (steps > old.wait), over & failing.any()
