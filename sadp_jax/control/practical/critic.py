"""The critic: Bellman backups of a quadratic Q-function on the learnt model, taken 2ᵏ at a time by doubling."""

import jax.numpy as jnp
from jax import Array

from sadp_jax.control.parts import Report
from sadp_jax.control.problem import Problem
from sadp_jax.control.regressor import quadratic_value, to_weights
from sadp_jax.linalg import dot
from sadp_jax.pytree import pytree
from sadp_jax.solvers import riccati


@pytree
class RiccatiCritic:
    """Q(z) = ½zᵀ(C + γFᵀVF)z, for the cost's curvature C and the model F = [A B].

    It starts afresh at every step, so a spell with a model that cannot be stabilised leaves no trace.
    """

    def init(self, n: int, m: int) -> Array:
        return jnp.zeros((n + m) * (n + m + 1) // 2)

    def value(self, weights: Array, x: Array, u: Array) -> Array:
        return quadratic_value(weights, x, u)

    def update(self, weights: Array, problem: Problem, u: Array) -> tuple[Array, Report]:
        assert problem.curvature is not None
        F = jnp.sqrt(problem.discount) * jnp.concatenate([problem.A, problem.B], 1)
        V, converged = riccati.cost_to_go(F, problem.curvature)
        learnt = to_weights(problem.curvature + dot(F.T, dot(V, F)))
        return jnp.where(jnp.isfinite(learnt).all(), learnt, weights), {"fallback": ~converged}
