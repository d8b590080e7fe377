"""The critic: Bellman backups of a quadratic Q-function on the learnt model."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control.problem import Tracking
from sadp_jax.control.regressor import to_curvature, to_weights
from sadp_jax.control.report import Report
from sadp_jax.models.history import History, history_shift
from sadp_jax.pytree import pytree
from sadp_jax.solvers import riccati

SHORT = 12  # a lagged model with more states than this goes on from the last step's Q
BACKUPS = 8


def _backup(problem: Tracking, history: History, V: Array) -> Array:
    """H = C + γFᵀVF, in O(N²) operations for each measured row of F = [A B]."""
    pull_back = partial(history.pull_back, problem.rows)
    return problem.curvature + problem.discount * pull_back(pull_back(V).T)


def _afresh(problem: Tracking, history: History) -> tuple[Array, Array]:
    F = jnp.concatenate([problem.rows, history_shift(*history)])
    V, converged = riccati.cost_to_go(jnp.sqrt(problem.discount) * F, problem.curvature)
    return _backup(problem, history, V), converged


def _onwards(problem: Tracking, history: History, H: Array) -> tuple[Array, Array]:
    return lax.fori_loop(
        0, BACKUPS, lambda _, H: _backup(problem, history, riccati.greedy(H, history.m)), H
    ), jnp.array(True)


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
        history = History.of(len(problem.rows), len(problem.x), len(u))
        if history.size <= SHORT or not history.lags:
            H, converged = _afresh(problem, history)
        else:
            last = to_curvature(weights)
            growth = linalg.divide(linalg.diagonal(last), linalg.diagonal(problem.curvature))
            sound = (growth.max() > 0) & (growth.min() >= 0) & (growth.max() < linalg.epsilon() ** -0.75)
            H, converged = lax.cond(
                sound, partial(_onwards, problem, history, last), partial(_afresh, problem, history)
            )
        learnt = to_weights(H)
        return jnp.where(jnp.isfinite(learnt).all(), learnt, weights), Report(fallback=~converged)
