"""The offset as a random walk: the local level model, with the augmented Kalman filter of de Jong (1991).

The regression sees each signal less its running mean, and the offset is read from the means. A load then moves the
offset and leaves the dynamics alone, which is also the integral action.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.pytree import pytree, static


class Tuning(NamedTuple):
    """How fast the offset may move."""

    drift: float = 0.005  # in a step, in standard deviations of the noise
    mobile_drift: float = 0.06  # on top, just after it has shifted
    calming: float = 0.99  # the share of that which is left a step later
    rates: tuple[float, float] = (0.2, 0.03)  # of two averages of the errors, for large shifts and for small ones
    shift: float = 9.0  # a shift begins where an average's square is this many of its variances,
    full_shift: float = 8.0  # and is sure at this many more
    doubt: float = 0.015  # a doubt of the inputs' effects at which a shift counts half


@pytree
class Level:
    """Running means, and how well they fix the offset."""

    z: Array  # (D,): of the regressors
    y: Array  # (n,): of the outputs that followed
    variance: Array  # of the offset, in noise variances
    bias: Array  # (2, n): the averaged errors, in standard deviations
    mobility: Array  # from 1 after a shift down to 0
    has_offset: bool = static()


def start(z: Array, y: Array, *, free: bool) -> Level:
    """A level that is unknown if it is `free`, and otherwise fixed."""
    return Level(z, y, jnp.asarray(free / linalg.epsilon(), float), jnp.zeros((2, len(y))), jnp.ones(()), free)


def is_known(level: Level) -> Array:
    """Whether any sample has fixed it."""
    return level.variance < 0.01 / linalg.epsilon()


def drift(tuning: Tuning, level: Level, score: Array, weight: Array, credence: Array) -> tuple[Level, Array]:
    """Let the offset move; far, if the errors keep one sign (the tracking signal of Trigg and Leach, 1967).

    Also says how sure such a shift is, from 0 to 1. `credence` is how far the errors can be a load's at all.
    """
    rates = np.array(tuning.rates)[:, None]
    bias = level.bias + rates * (jnp.clip(score, -4, 4) - level.bias)
    shift = (
        jnp.maximum(bias**2 * (2 - rates) / rates - tuning.shift, 0)
        / tuning.full_shift
        * (rates / tuning.rates[0]) ** 2
    ).max() * credence
    sure = jnp.minimum(shift, 1)
    mobility = jnp.maximum(tuning.calming * level.mobility, sure)
    variance = level.variance + (tuning.drift + tuning.mobile_drift * mobility) ** 2 + shift / weight
    return replace(level, variance=variance, bias=bias, mobility=mobility), sure


def follow(level: Level, z: Array, y: Array, weight: Array) -> Level:
    """Take in a sample whose variance is the noise's over `weight`."""
    gain = level.variance / (level.variance + 1 / weight)
    return replace(level, z=level.z + gain * (z - level.z), y=level.y + gain * (y - level.y), variance=gain / weight)
