"""Limits on the measurements, drawn in by a margin for the model's errors: the back-off of stochastic MPC."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.specification import Interval


def rounding(size: Array) -> Array:
    """How far a number of this size may be off."""
    return 8 * linalg.epsilon() * jnp.abs(size)


class Forecast(NamedTuple):
    """The n outputs over H steps as a linear function of the stack, and how sure that is."""

    stack: Array  # (H, m)
    outputs: Array  # (H, n): under that stack
    slopes: Array  # (H, n, H, m)
    steerable: Array  # (H, n): whether an input is known to reach this output by this step
    margin: Array  # (H, n): between a limit and the plan
    std: Array  # (H, n): the standard deviation that the margin allows for
    spread: Array  # (n,): the part of that which feedback cannot remove
    resting: Interval  # (n,): the limits for a steady target

    def predict(self, stack: Array) -> Array:
        """The outputs under another stack."""
        return self.outputs + (self.slopes * (stack - self.stack)).sum((2, 3))

    def holds(self, target: Array, reference: Array) -> Array:
        """Whether a limit holds the target, shape (n,)."""
        (lower, upper), allowed = self.resting, rounding(jnp.abs(target) + jnp.abs(reference))
        return ((target <= lower + allowed) | (target >= upper - allowed)).any()


class OutputLimits(NamedTuple):
    """Where a plan may take the outputs. The limits are soft: they give way if they must."""

    lower: Array  # (H, n), or (n,) for all steps
    upper: Array
    forecast: Forecast | None = None  # from a linear model
