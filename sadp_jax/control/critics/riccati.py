"""The critic: Bellman backups of a quadratic Q-function on the learnt model."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control.problem import LinearQuadratic, Model, Problem
from sadp_jax.control.regressor import quadratic_regressor, to_curvature, to_weights
from sadp_jax.control.report import Report
from sadp_jax.pytree import pytree, static
from sadp_jax.solvers import riccati


@pytree
class RiccatiCritic:
    """Q(z) = ½zᵀHz, for the cost's curvature C and the model F = [A B].

    For a short model the Riccati equation is solved at every step, so a spell with a model that cannot be stabilised
    leaves no trace. For one with many lags that would take most of the time, so Q goes on from the last step's.
    """

    short: int = static(default=12)  # states of a lagged model, beyond which Q goes on,
    backups: int = static(default=8)  # with this many backups
    long: int = static(default=24)  # states, beyond which they are made only for a new model,
    tolerance: float = static(default=1e-3)  # or for a Bellman error of this share of Q
    warns: bool = static(default=True)  # raise `fallback` for a model that cannot be stabilised

    def init(self, n: int, m: int) -> Array:
        return jnp.zeros((n + m) * (n + m + 1) // 2)

    def value(self, weights: Array, x: Array, u: Array) -> Array:
        return linalg.symmetric_form(to_curvature(weights), jnp.concatenate([x, u]))

    def update(self, weights: Array, problem: Problem[Model], u: Array) -> tuple[Array, Report]:
        local, discount = problem.linear_quadratic(), jnp.asarray(problem.spec.discount)
        history = local.dynamics.history
        if history.size <= self.short or not history.lags:
            weights, failed = self._solved(weights, local, discount)
        elif history.size <= self.long:
            weights, failed = self._improved(weights, local, discount)
        else:
            due = problem.evidence.revised | ~self._is_settled(weights, local, discount, problem.x, u)
            improved = partial(self._improved, local=local, discount=discount)
            weights, failed = lax.cond(due, improved, lambda same: (same, False), weights)
        return weights, Report(fallback=self.warns and failed)

    def _solved(self, weights: Array, local: LinearQuadratic, discount: Array) -> tuple[Array, Array]:
        curvature = local.curvature_in_z()
        V, converged = riccati.cost_to_go(jnp.sqrt(discount) * local.dynamics.matrix(), curvature)
        return _if_finite(to_weights(curvature + discount * local.dynamics.congruence(V)), weights), ~converged

    def _improved(self, weights: Array, local: LinearQuadratic, discount: Array) -> tuple[Array, Array]:
        """A Q that has grown without bound, as for a model that cannot be stabilised, begins again."""
        last = to_curvature(weights)
        growth = linalg.divide(linalg.diagonal(last), local.weights_in_z())
        burst = ~((growth.min() >= 0) & (growth.max() < linalg.epsilon() ** -0.75))
        most = self.backups + local.dynamics.history.lags  # a new Q must see beyond the longest dead time
        count = jnp.where(burst | (growth.max() == 0), most, self.backups)
        H = linalg.repeat(partial(_backup, local, discount), jnp.where(burst, 0, last), count, most)
        return _if_finite(to_weights(H), weights), burst

    def _is_settled(self, weights: Array, local: LinearQuadratic, discount: Array, x: Array, u: Array) -> Array:
        """Whether Q meets the Bellman equation at the present state."""
        dynamics, m = local.dynamics._replace(drift=0 * local.dynamics.drift), len(u)
        following, rows = dynamics.predict(x, u), to_curvature(weights, slice(-m, None))
        best = -linalg.dot(linalg.inverse_positive(rows[:, -m:]), linalg.dot(rows[:, :-m], following))
        now, then = (linalg.dot(weights, quadratic_regressor(*z)) for z in ((x, u), (following, best)))
        return jnp.abs(local.cost(x, u) + discount * then - now) <= self.tolerance * now


def _backup(local: LinearQuadratic, discount: Array, H: Array) -> Array:
    """C + γFᵀVF, where V = Hₓₓ - rᵀr is the least of Q over the action."""
    dynamics, m = local.dynamics, local.dynamics.m
    r = linalg.cholesky(jnp.concatenate([H[-m:, -m:], H[-m:, :-m]], 1))[:, m:]
    gain = dynamics.pull_back(r.T).T
    return local.curvature_in_z() + discount * (dynamics.congruence(H[:-m, :-m]) - linalg.outer_sum(gain, gain))


def _if_finite(new: Array, old: Array) -> Array:
    return jnp.where(jnp.isfinite(new.sum()), new, old)
