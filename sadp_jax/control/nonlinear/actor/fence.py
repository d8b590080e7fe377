"""Limits on the states: how far a plan keeps from them, and what it pays for passing that."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax.control.estimators.field.model import Model

SAFETY = 3.0  # standard deviations of a prediction between the fence and its limit
WIDEST = 0.45  # of the room between two limits, for each such margin
VENTURE = 0.12  # of the way from the furthest state yet seen to its limit: a model cannot vouch for what lies beyond
STIFFNESS = 300.0  # times the cost's scale, for passing the fence by half a range


class Fence(NamedTuple):
    """The states that a plan may visit."""

    lower: Array  # (n,)
    upper: Array

    def excess(self, x: Array) -> Array:
        """How far each state is outside."""
        return jnp.maximum(x - self.upper, 0) + jnp.maximum(self.lower - x, 0)


def fence(model: Model, y_min: Array, y_max: Array) -> Fence:
    """The limits, less margins for the noise and for what has not been explored."""
    margin = jnp.minimum(SAFETY * model.error, WIDEST * (y_max - y_min))

    def side(sign: int, limit: Array, furthest: Array) -> Array:
        finite = jnp.isfinite(limit)
        unexplored = sign * (jnp.where(finite, limit, 0) - jnp.clip(furthest, y_min, y_max))
        return limit - sign * jnp.where(finite, jnp.maximum(margin, (1 - VENTURE) * unexplored), 0)

    lower, upper = side(-1, y_min, model.extent[0]), side(1, y_max, model.extent[1])
    return Fence(jnp.minimum(lower, upper), jnp.maximum(lower, upper))


def penalty(fence: Fence, x: Array, spread: Array) -> Array:
    """What a state pays, in the cost's scale."""
    return STIFFNESS * ((fence.excess(x) / spread) ** 2).sum()
