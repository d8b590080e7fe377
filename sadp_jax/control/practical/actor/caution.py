"""Ask no more of a model than it knows: trust regions for the target and for the action."""

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.estimators.arx.model import Model

RESTRAINT = 0.7
REACH, REACH_GAINED = 1.0, 10.0  # in probes: for an input with no evidence, and on top as that becomes significant
RADIUS = 1.5


def restraint(model: Model, weights: Array) -> Array:
    """The expected cost of not knowing each input's steady effect, as a weight, shape (m,), on the target's move."""
    few = 1 + 1 / (model.validation.freedom + 0.2) ** 2  # a variance from few samples may be far too small
    return RESTRAINT * few * linalg.dot(weights, model.noise) * model.steady_input_errors() ** 2


def reach(probe: Array, significance: Array, known: Array) -> Array:
    """How far, shape (m,), the target's input may be from the usual one: dead time hides a large move for long."""
    return jnp.where(known, jnp.inf, probe * (REACH + REACH_GAINED * jnp.clip(significance, 0, 1)))


def radius(model: Model, weights: Array, error: Array) -> Array:
    """How far, shape (m,), an action may be from the target's before its uncertainty outweighs the `error` (n,).

    A model that by chance can barely be stabilised asks for an enormous gain. The radius grows with the error, so a
    plant that really runs away is still caught.
    """
    risk = linalg.dot(weights, model.noise) * (model.root[model.actions] ** 2).sum(1)
    at_stake = linalg.dot(weights, error**2 + model.noise)
    return jnp.where(risk > 0, RADIUS * linalg.divide(linalg.sqrt(at_stake), linalg.sqrt(risk)), jnp.inf)
