"""When to probe, and with what signal."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from sadp_jax import linalg, noise
from sadp_jax.control.estimators.arx.model import Model

SIGNIFICANT = 16.0  # an input is known once the square of its lasting effect is this many variances
PATIENCE = 200.0  # or once this many probes' worth of data has shown no such effect
FEW, FEW_PER_LAG = 3.0, 0.2  # with this many degrees of freedom, evidence counts half
SLOWING = 0.4  # steps by which each sample lengthens the longest hold, as an effect not yet seen may be a slow one
LONGEST = 10.0
FLIPS, LEAST_FLIPS = 4.0, 0.15  # the chance of a flip is the first over the samples, and at least the second
ORTHOGONAL_ROUNDS = 2


class Signal(NamedTuple):
    """A random binary signal for each input."""

    stream: Array
    step: Array
    held: Array  # (m,): its sign, times the number of steps for which it has kept that sign


def significance(model: Model) -> Array:
    """The evidence, shape (m,), that each input has a lasting effect: 1 is enough, and chance gives about 0."""
    history, freedom = model.history, model.validation.freedom
    effects = model.by_input(model.rows)
    errors = jnp.outer(linalg.sqrt(model.noise), model.steady_input_errors()) + linalg.epsilon() * jnp.abs(effects)
    share = freedom / (freedom + FEW + FEW_PER_LAG * history.lags)
    return (share * (linalg.divide(effects, errors) ** 2).sum(0) - history.n) / SIGNIFICANT


def tried(model: Model, probe: Array) -> Array:
    """Which inputs, shape (m,), have been moved so much that an effect worth having would have shown."""
    return model.validation.excitation >= PATIENCE * probe**2


def known(model: Model, probe: Array) -> Array:
    """Which inputs, shape (m,), have shown an effect, or that they have none."""
    return tried(model, probe) | (significance(model) >= 1)


def start(key: Array, m: int) -> Signal:
    """The signal before its first step."""
    return Signal(noise.stream(key), jnp.zeros((), jnp.uint32), jnp.ones(m))


def advance(signal: Signal, samples: Array) -> Signal:
    """The next signs. The first ones are Hadamard patterns, as random ones may never tell two inputs apart."""
    held, m = signal.held, len(signal.held)
    chance = jnp.clip(FLIPS / (samples + 1), LEAST_FLIPS, 0.5)
    flips = noise.uniform(signal.stream, signal.step, m) < chance
    flips |= (jnp.abs(held) >= jnp.minimum(1 + SLOWING * samples, LONGEST)) & (signal.step > 0)
    held = jnp.where(flips, -jnp.sign(held), held + jnp.sign(held) * (signal.step > 0))
    if m > 1:
        patterns = scipy.linalg.hadamard(2 ** (m - 1).bit_length())[:, :m]
        pattern = jnp.where((np.arange(len(patterns)) == signal.step % len(patterns))[:, None], patterns, 0).sum(0)
        held = jnp.where(signal.step < ORTHOGONAL_ROUNDS * len(patterns), jnp.sign(held[0]) * pattern, held)
    return Signal(signal.stream, signal.step + 1, held)
