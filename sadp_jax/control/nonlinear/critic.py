"""The critic: the Riccati equation of the model's linearisation at the target."""

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.nonlinear.problem import Task
from sadp_jax.control.regressor import to_curvature, to_weights
from sadp_jax.control.report import Report
from sadp_jax.pytree import pytree
from sadp_jax.solvers import riccati


@pytree
class LocalCritic:
    """Q(z) = ½zᵀHz, which holds near the target. The actor uses its greedy policy to catch the plant there."""

    def init(self, n: int, m: int) -> Array:
        return to_weights(jnp.eye(n + m))

    def value(self, weights: Array, x: Array, u: Array) -> Array:
        return linalg.symmetric_form(to_curvature(weights), jnp.concatenate([x, u]))

    def update(self, weights: Array, problem: Task, u: Array) -> tuple[Array, Report]:
        # The actor checks this policy on the model, so one for a finite horizon does no harm.
        V, _ = riccati.cost_to_go(problem.rows, problem.curvature)
        learnt = to_weights(problem.curvature + linalg.dot(problem.rows.T, linalg.dot(V, problem.rows)))
        return jnp.where(jnp.isfinite(learnt).all(), learnt, weights), Report()
