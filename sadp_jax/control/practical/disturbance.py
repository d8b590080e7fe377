"""Integral action: follow the part of the prediction error that persists, so that no steady-state error remains."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax.linalg import divide

SLOW_GAIN = 0.06
FAST_GAIN = 0.7  # added while the errors keep one sign
SHORT = 0.1  # the weight of the newest sample in short averages
LONG = 0.01
COLOURED = 2.5  # standard errors by which the errors' autocorrelation must differ from 0
RELAX = 0.005  # the share of its belief that it loses in a step of white errors
SETTLING = 5.0  # errors before this many degrees of freedom come from the fit, not from the plant


class Disturbance(NamedTuple):
    """Running statistics of the model's errors; each has shape (n,)."""

    level: Array
    mean: Array  # of what the level leaves over
    square: Array
    last: Array
    product: Array  # of successive errors
    power: Array
    belief: Array  # from 0 for white errors to 1

    @property
    def value(self) -> Array:
        """What to add to the model's offset. Chasing white noise would only cost, so then it is 0."""
        return self.belief * self.level


def none(n: int) -> Disturbance:
    """No errors yet."""
    return Disturbance(*[jnp.zeros(n)] * len(Disturbance._fields))


def follow(old: Disturbance, error: Array, freedom: Array) -> Disturbance:
    """Take in the error of the model without its disturbance."""
    error = error * (freedom > SETTLING)
    rest = error - old.level
    mean, square = old.mean + SHORT * (rest - old.mean), old.square + SHORT * (rest**2 - old.square)
    level = old.level + (SLOW_GAIN + FAST_GAIN * divide(mean**2, square) ** 2) * rest
    product, power = old.product + LONG * (error * old.last - old.product), old.power + LONG * (error**2 - old.power)
    score = jnp.abs(divide(product, power)) * (2 / LONG) ** 0.5
    belief = jnp.maximum((1 - RELAX) * old.belief, jnp.where(freedom < 2 / LONG, 1, jnp.clip(score - COLOURED, 0, 1)))
    return Disturbance(level, mean, square, error, product, power, belief)
