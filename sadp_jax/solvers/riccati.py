"""The discrete Riccati equation, by Bellman backups taken 2ᵏ at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.linalg import dot

DOUBLINGS = 24
# If the backups do not converge, the value is that of the longest horizon within both of these.
FALLBACK_DOUBLINGS = 8
FALLBACK_GROWTH = 1e4


class _Doubling(NamedTuple):
    """2ᵏ backups as one, in the structure-preserving doubling algorithm (Anderson, 1978)."""

    A: Array
    G: Array
    V: Array
    fallback: Array  # V for a finite horizon
    k: Array
    converged: Array
    going: Array


def _double(now: _Doubling) -> _Doubling:
    n = len(now.A)
    solved = linalg.solve(jnp.eye(n) + dot(now.G, now.V), jnp.concatenate([now.A, now.G], 1))
    advanced = dot(now.A, solved)
    A, G = advanced[:, :n], now.G + dot(advanced[:, n:], now.A.T)
    change = dot(now.A.T, dot(now.V, solved[:, :n]))
    V = now.V + (change + change.T) / 2

    growth = jnp.abs(A * A.T).sum()  # like ‖A‖², but the same in any units
    finite = jnp.isfinite(V).all()
    converged = finite & jnp.all(jnp.abs(linalg.diagonal(change)) <= linalg.epsilon() ** 0.75 * linalg.diagonal(V))
    fallback = jnp.where(finite & (growth < FALLBACK_GROWTH) & (now.k < FALLBACK_DOUBLINGS), V, now.fallback)
    going = finite & ~converged & (growth < linalg.epsilon() ** -1.5) & (now.k + 1 < DOUBLINGS)
    return _Doubling(A, (G + G.T) / 2, V, fallback, now.k + 1, converged, going)


def _value(F: Array, curvature: Array) -> tuple[Array, Array]:
    """V in the optimal cost-to-go ½xᵀVx for the model F = [A B], and whether it exists."""
    n = len(F)
    A, B, S = F[:, :n], F[:, n:], curvature[n:, :n]
    solved = linalg.solve(curvature[n:, n:], jnp.concatenate([S, B.T], 1))
    V = curvature[:n, :n] - dot(S.T, solved[:, :n])
    start = _Doubling(
        A - dot(B, solved[:, :n]), dot(B, solved[:, n:]), V, V, jnp.int32(0), jnp.array(False), jnp.array(True)
    )
    end = lax.while_loop(lambda now: now.going, _double, start)
    return jnp.where(end.converged, end.V, end.fallback), end.converged


def _policy_value(F: Array, curvature: Array, V: Array, converged: Array) -> Array:
    """The cost-to-go of the policy that is greedy for V, held fixed: at the optimum, its derivative is V's."""
    n = len(F)
    H = lax.stop_gradient(curvature + dot(F.T, dot(V, F)))
    policy = jnp.where(converged, jnp.concatenate([jnp.eye(n), -linalg.solve(H[n:, n:], H[n:, :n])]), 0)
    closed = dot(F, policy)
    backup = dot(policy.T, dot(curvature, policy)) + dot(closed.T, dot(V, closed)) - V

    def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, power = carry
        return total + dot(power.T, dot(total, power)), dot(power, power)

    return lax.fori_loop(0, 16, double, (backup, lax.stop_gradient(closed)))[0]


def cost_to_go(F: Array, curvature: Array) -> tuple[Array, Array]:
    """V in the optimal ½xᵀVx for x⁺ = Fz and the running cost ½zᵀCz with z = (x, u), and whether it exists."""
    V, converged = _value(*lax.stop_gradient((F, curvature)))
    return linalg.with_derivative_of(V, _policy_value(F, curvature, V, converged)), converged
