"""The critic: gradient descent on the squared Bellman error (section 2 of the paper)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from sadp_jax import checks, linalg
from sadp_jax.control.problem import Model, Problem
from sadp_jax.control.regressor import quadratic_regressor, quadratic_value
from sadp_jax.control.report import Report
from sadp_jax.pytree import pytree, static


def _geometric_sum(ratio: Array, terms: int) -> Array:
    """1 + ρ + … + ρ^(terms - 1) by doubling, which unlike (1 - ρᵏ)/(1 - ρ) is accurate at and near ρ = 1."""
    total, power = jnp.ones_like(ratio), ratio
    for bit in f"{terms:b}"[1:]:
        total, power = total * (1 + power), power * power
        if bit == "1":
            total, power = total + power, power * ratio
    return total


@pytree
class GradientCritic:
    """W ← W − α′(Wᵀφ − t)φ, `steps` times with the target t fixed."""

    alpha: Array
    initial_weights: Array
    regressor: Callable[[Array, Array], Array] | None  # None is the quadratic one
    steps: int = static()
    capped: bool = static()

    def _features(self, x: Array, u: Array) -> Array:
        return jnp.asarray((self.regressor or quadratic_regressor)(x, u), float)

    def init(self, n: int, m: int) -> Array:
        shape = checks.output_shape("regressor", self._features, n, m)
        if len(shape) != 1 or not shape[0]:
            raise ValueError(f"regressor must return a vector, got shape {shape}")
        return checks.per_channel("initial_weights", self.initial_weights, shape[0])

    def value(self, weights: Array, x: Array, u: Array) -> Array:
        return quadratic_value(weights, x, u) if self.regressor is None else linalg.dot(weights, self._features(x, u))

    def update(self, weights: Array, problem: Problem[Model], u: Array) -> tuple[Array, Report]:
        if self.steps == 0:
            return weights, Report()
        phi = self._features(problem.x, u)
        target = problem.cost(problem.x, u) + self.value(weights, problem.predict(problem.x, u), u)
        error = linalg.dot(weights, phi) - target
        length = linalg.dot(phi, phi)
        gain = self.alpha / jnp.maximum(1, self.alpha * length) if self.capped else self.alpha
        # Every iteration moves W along φ and scales the error by the same ratio, so together they are one move.
        return weights - gain * _geometric_sum(1 - gain * length, self.steps) * error * phi, Report(bellman_error=error)
