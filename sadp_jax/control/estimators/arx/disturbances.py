"""Measured disturbances: further inputs of the model, which nobody chooses and whose size nobody has told."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Disturbances(NamedTuple):
    """Shapes are (k,)."""

    value: Array  # the last that was measured
    seen: Array  # whether there has been one
    scale: Array  # the largest distance from the mean so far, which takes the place of an input's probe


def start(k: int) -> Disturbances:
    """Before any measurement."""
    return Disturbances(jnp.zeros(k), jnp.zeros(k, bool), jnp.zeros(k))


def observe(old: Disturbances, reading: Array, mean: Array, has_mean: Array) -> Disturbances:
    """A missing value is taken to have stayed."""
    fresh = jnp.isfinite(reading)
    value = jnp.where(fresh, reading, old.value)
    return Disturbances(value, old.seen | fresh, jnp.maximum(old.scale, has_mean * jnp.abs(value - mean)))
