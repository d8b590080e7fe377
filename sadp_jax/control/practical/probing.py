"""When to probe, with what signal, and how much to distrust the model's inputs."""

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.practical.model import AdaptiveModel

SIGNIFICANCE = 20.0  # an input is known once the square of its effect is this many variances
PARKED = 3.0  # times as many, if the model says that the input must rest at a bound: it would never learn better there
PATIENCE = 200.0  # or once this many probes' worth of data has shown no such effect
FEW = 5.0  # with this many degrees of freedom, evidence counts half
WHITE_SAMPLES = 8.0  # after these the signal slows down, as an effect that is not seen yet may be a slow one
SLOWEST = 0.15  # the least chance that the signal flips in a step
LONGEST = 10.0  # steps without a flip
CAUTION = 0.5


def _significance(model: AdaptiveModel) -> Array:
    """The evidence, shape (m,), that each input has an effect: 1 is enough, and chance gives about 0."""
    n, m = len(model.noise), model.B.shape[1]
    effects = model.input_effects**2
    variances = (model.root[model.input_columns] ** 2).sum(1)
    scores = linalg.divide(effects, jnp.outer(model.noise, variances) + linalg.epsilon() * effects)
    seen = jnp.maximum(model.evidence.freedom + model.evidence.trust - 1, 0)
    by_chance = n * (model.lags + 1)
    return (linalg.dot(seen / (seen + FEW), scores).reshape(-1, m).sum(0) - by_chance) / SIGNIFICANCE


def _untried(model: AdaptiveModel, probe: Array) -> Array:
    size, m = model.B.shape
    return PATIENCE * (model.root[size : size + m] ** 2).sum(1) * probe**2 > 1


def uncertain(model: AdaptiveModel, probe: Array, parked: Array) -> Array:
    """Which inputs, shape (m,), need probing."""
    return _untried(model, probe) & (_significance(model) < jnp.where(parked, PARKED, 1))


def futility(model: AdaptiveModel, probe: Array) -> Array:
    """For each input, up to 1 if it has been tried and has shown no effect, and otherwise 0."""
    return ~_untried(model, probe) * jnp.clip(1 - _significance(model), 0, 1)


def advance_signal(model: AdaptiveModel, held: Array, uniform: Array) -> Array:
    """A random binary signal, as its sign times the number of steps for which it has kept that sign."""
    chance = jnp.clip(0.5 * WHITE_SAMPLES / (model.evidence.samples.max() + 1), SLOWEST, 0.5)
    return jnp.where((uniform < chance) | (jnp.abs(held) >= LONGEST), -jnp.sign(held), held + jnp.sign(held))


def caution(model: AdaptiveModel, state_weights: Array) -> Array:
    """What the uncertainty of B adds to the input's weights, shape (m, m). It fades as the data grow."""
    size, m = model.B.shape
    root = model.root[size : size + m]
    return CAUTION * linalg.dot(state_weights, model.noise) * linalg.dot(root, root.T)
