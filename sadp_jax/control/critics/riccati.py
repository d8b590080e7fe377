"""The critic: Bellman backups of a quadratic Q-function on the learnt model."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control.problem import Model, Problem
from sadp_jax.control.regressor import to_curvature, to_weights
from sadp_jax.control.report import Report
from sadp_jax.pytree import pytree, static
from sadp_jax.solvers import riccati


@pytree
class RiccatiCritic:
    """Q(z) = ½zᵀHz, for the cost's curvature C and the model F = [A B].

    For a short model the Riccati equation is solved at every step, so a spell with a model that cannot be stabilised
    leaves no trace. For a long one that is done only at first, and after such a spell.
    """

    short: int = static(default=12)  # a lagged model with more states than this goes on from the last step's Q,
    backups: int = static(default=8)  # with this many backups
    warns: bool = static(default=True)  # raise `fallback` for a model that cannot be stabilised

    def init(self, n: int, m: int) -> Array:
        return jnp.zeros((n + m) * (n + m + 1) // 2)

    def value(self, weights: Array, x: Array, u: Array) -> Array:
        return linalg.symmetric_form(to_curvature(weights), jnp.concatenate([x, u]))

    def update(self, weights: Array, problem: Problem[Model], u: Array) -> tuple[Array, Report]:
        (dynamics, curvature, *_), discount = problem.linear_quadratic(), problem.spec.discount

        def backup(V: Array) -> Array:
            """H = C + γFᵀVF, in O(N²) operations for each measured row of F."""
            return curvature + discount * dynamics.pull_back(dynamics.pull_back(V).T)

        def afresh() -> tuple[Array, Array]:
            V, converged = riccati.cost_to_go(jnp.sqrt(discount) * dynamics.matrix(), curvature)
            return backup(V), converged

        def onwards(H: Array) -> tuple[Array, Array]:
            H = lax.fori_loop(0, self.backups, lambda _, H: backup(riccati.greedy(H, dynamics.m)), H)
            return H, jnp.array(True)

        if dynamics.history.size <= self.short or not dynamics.history.lags:
            H, converged = afresh()
        else:
            last = to_curvature(weights)
            growth = linalg.divide(linalg.diagonal(last), linalg.diagonal(curvature))
            sound = (growth.max() > 0) & (growth.min() >= 0) & (growth.max() < linalg.epsilon() ** -0.75)
            H, converged = lax.cond(sound, partial(onwards, last), afresh)
        learnt = to_weights(H)
        return jnp.where(jnp.isfinite(learnt).all(), learnt, weights), Report(fallback=self.warns and ~converged)
