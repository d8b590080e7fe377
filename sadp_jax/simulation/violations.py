"""How often and how far a run's true outputs break their limits."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from sadp_jax.control.controller import Controller
from sadp_jax.control.specification import interval

NAMES = ("violation_share", "violation_peak")
ROUNDING = 1e-6  # of an output's largest size: a loop that rests on its limit passes it by this much


def own_limits(controller: Controller) -> tuple[Array, Array] | None:
    """Its `y_min` and `y_max`, if it has them."""
    spec = controller.spec
    return None if spec is None or spec.y_min is None or spec.y_max is None else (spec.y_min, spec.y_max)


def judged_limits(controller: Controller, y_min: ArrayLike | None, y_max: ArrayLike | None, n: int) -> Array | None:
    """The limits that are given, or else the controller's, as shape (2, n)."""
    found = own_limits(controller) if y_min is None and y_max is None else interval("y", y_min, y_max, n)
    return None if found is None else jnp.stack([jnp.broadcast_to(limit, n) for limit in found])


def start(limits: Array) -> Array:
    """For each output, the number of steps outside, the largest excess and its own largest size: shape (3, n)."""
    return jnp.zeros((3, limits.shape[1]), limits.dtype)


def add_step(so_far: Array, limits: Array, output: Array, counts: Array) -> Array:
    """The same after one more step."""
    size, excess = jnp.maximum(so_far[2], jnp.abs(output)), jnp.maximum(limits[0] - output, output - limits[1])
    excess = jnp.where(counts & (excess > ROUNDING * jnp.nan_to_num(size)), excess, 0)
    return jnp.stack([so_far[0] + (excess > 0), jnp.maximum(so_far[1], excess), size])


def as_fields(violations: Any, steps: int) -> dict[str, Any]:
    """The attributes of a result, from an array of shape (..., 2, n) or from None."""
    return (
        {}
        if violations is None
        else dict(zip(NAMES, (violations[..., 0, :] / steps, violations[..., 1, :]), strict=True))
    )
