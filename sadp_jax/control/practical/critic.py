"""The critic: Bellman backups of a quadratic Q-function on the learnt model."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control.practical.tracking import Tracking
from sadp_jax.control.regressor import to_curvature, to_weights
from sadp_jax.control.report import Report
from sadp_jax.pytree import pytree
from sadp_jax.solvers import riccati

SHORT = 12  # a lagged model with more states than this goes on from the last step's Q
BACKUPS = 8


def _backup(problem: Tracking, V: Array) -> Array:
    """H = C + γFᵀVF, in O(N²) operations for each measured row of F = [A B]."""
    pull_back = problem.dynamics.pull_back
    return problem.curvature + problem.discount * pull_back(pull_back(V).T)


def _afresh(problem: Tracking) -> tuple[Array, Array]:
    V, converged = riccati.cost_to_go(jnp.sqrt(problem.discount) * problem.dynamics.matrix(), problem.curvature)
    return _backup(problem, V), converged


def _onwards(problem: Tracking, H: Array) -> tuple[Array, Array]:
    H = lax.fori_loop(0, BACKUPS, lambda _, H: _backup(problem, riccati.greedy(H, problem.dynamics.m)), H)
    return H, jnp.array(True)


@pytree
class RiccatiCritic:
    """Q(z) = ½zᵀHz, for the cost's curvature C and the model F = [A B].

    For a short model the Riccati equation is solved at every step, so a spell with a model that cannot be stabilised
    leaves no trace. For a long one that is done only at first, and after such a spell.
    """

    def init(self, n: int, m: int) -> Array:
        return jnp.zeros((n + m) * (n + m + 1) // 2)

    def value(self, weights: Array, x: Array, u: Array) -> Array:
        return linalg.symmetric_form(to_curvature(weights), jnp.concatenate([x, u]))

    def update(self, weights: Array, problem: Tracking, u: Array) -> tuple[Array, Report]:
        history = problem.dynamics.history
        if history.size <= SHORT or not history.lags:
            H, converged = _afresh(problem)
        else:
            last = to_curvature(weights)
            growth = linalg.divide(linalg.diagonal(last), linalg.diagonal(problem.curvature))
            sound = (growth.max() > 0) & (growth.min() >= 0) & (growth.max() < linalg.epsilon() ** -0.75)
            H, converged = lax.cond(sound, partial(_onwards, problem, last), partial(_afresh, problem))
        learnt = to_weights(H)
        return jnp.where(jnp.isfinite(learnt).all(), learnt, weights), Report(fallback=~converged)
