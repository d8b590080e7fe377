"""The model as a learnt critic and a sampling actor use it: many states at once, each with its reward."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import noise


class Outcome(NamedTuple):
    """One imagined step from each of B states."""

    x: Array  # (N, B)
    reward: Array  # (B,): over the states that are met it spans about 1
    going: Array | float  # the chance that the episode goes on


class Imagination(NamedTuple):
    """Signals lie along the first axis and points along the second, in single precision. Actions are within ±1."""

    x: Array  # (N,): the present state
    step: Callable[[Array, Array], Outcome]
    embed: Callable[[Array], Array]  # the critic's inputs, shape (E, B), each within about ±1
    starts: Callable[[Array, Array, int], Array]  # that many states to learn about, for a stream of noise and a step
    bonus: Callable[[Array, Array], Array | float]  # a further reward for a step between two states, if it is new
    rewards: tuple[Array | float, Array | float]  # the least and the most that a step can bring
    ready: Array  # whether there is a model to imagine with
    of_readings: Callable[[Array], Array]  # the imagined states for measurements of shape (n, B)
    states: Callable[[Array], Array] | None = None  # the model's own states for imagined ones, if a rule needs them


def uniform(stream: Array, step: Array, salt: int, *shape: int) -> Array:
    """Samples from [0, 1), which differ with the stream, the step and the `salt`."""
    return noise.uniform(stream + jnp.uint32(salt), step, math.prod(shape)).reshape(shape).astype(jnp.float32)


def bell(stream: Array, step: Array, salt: int, *shape: int) -> Array:
    """Likewise with a mean of 0 and a variance of 1, from a logistic distribution."""
    draws = jnp.clip(uniform(stream, step, salt, *shape), 1e-3, 1 - 1e-3)
    return 0.55 * jnp.log(draws / (1 - draws))
