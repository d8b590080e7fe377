"""The test signal: a few large moves while nothing is known, and then a dither that fades."""

import jax.numpy as jnp
from jax import Array

from sadp_jax import noise
from sadp_jax.control.estimators.field.model import Model

SMALLEST = 0.4  # of the probe, for an opening move: moves of one size could not tell u² from a constant
DITHER = 0.3  # of the probe, at first
FADE = 10.0  # samples
LAST = 60.0  # samples, after which it is too small to matter
SIGNIFICANT = 16.0  # variances, for the square of an input's effect
PATIENCE = 200.0  # samples, after which an effect that has not shown is not worth probing for


def is_opening(experience: Array, m: int) -> Array:
    """Whether there are too few samples to plan with."""
    return experience < 2 * (m + 1)


def has_shown_effects(effects: Array, model: Model) -> Array:
    """Whether the `effects`, shape (n, m), of one probe of each input stand out from the noise of all the samples."""
    evidence = DITHER**2 * model.experience * ((effects / model.error[:, None]) ** 2).sum(0)
    return (evidence > SIGNIFICANT).all() | (model.experience >= PATIENCE)


def unfaded(experience: Array, m: int) -> Array:
    """The experience at which the dither is largest, once the opening is over."""
    return jnp.minimum(experience, 2 * (m + 1))


def move(stream: Array, index: Array, m: int) -> Array:
    """A large move in probes, shape (m,). Moves come in pairs of opposite sign, so the plant stays near."""
    draws = 2 * noise.uniform(stream, index - index % 2, m) - 1
    return jnp.where(index % 2 == 0, 1, -1) * (jnp.where(draws < 0, -SMALLEST, SMALLEST) + (1 - SMALLEST) * draws)


def signal(stream: Array, step: Array, experience: Array, m: int) -> Array:
    """The opening moves and then the dither, in probes: shape (m,)."""
    dither = DITHER * jnp.exp(-experience / FADE) * noise.normal(stream, step, m)
    return jnp.where(is_opening(experience, m), move(stream, step, m), jnp.where(experience < LAST, dither, 0))
