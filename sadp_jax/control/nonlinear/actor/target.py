"""The steady state that a reference asks for, as far as the model knows it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.models import nonlinear
from sadp_jax.solvers.bounded import bounded_least_squares

PINNED = 1e3  # how much more firmly than a free state the dearest one is held at its reference
ITERATIONS = 3


class Target(NamedTuple):
    """A steady z = (x, u)."""

    z: Array  # (n + m,)
    rows: Array  # (n, n + m): [A B] there
    trust: Array  # 1 where the model has data, and 0 far from any


def steady_target(
    dynamics: nonlinear.NonlinearModel, wanted: Array, weights: Array, lower: Array, upper: Array
) -> Target:
    """The likeliest equilibrium near `wanted`, by Gauss-Newton. States with `weights` stay; the rest of z adapts."""
    n, size, spread = len(weights), len(wanted), dynamics.basis.spread
    dearness = linalg.sqrt(weights) * spread[:n]
    firmness = 1 + PINNED * jnp.pad(linalg.divide(dearness, dearness.max()), (0, size - n))
    prior = jnp.concatenate([linalg.diagonal_matrix(firmness), jnp.zeros((size, 1))], 1)

    def improve(_: Array, target: Target) -> Target:
        following, slopes = nonlinear.linearise(dynamics, target.z[:, None])
        leverage = nonlinear.leverage(dynamics, target.z[:, None])[:, 0]
        slope = slopes[0] - jnp.eye(n, size)
        drift = following[:, 0] - target.z[:n] + linalg.dot(slope, wanted - target.z)
        errors = spread[:n] * jnp.sqrt(dynamics.noise * leverage + linalg.epsilon() ** 2)
        table, _ = linalg.add_rows(prior, jnp.concatenate([slope * spread, -drift[:, None]], 1) / errors[:, None])
        z = wanted + spread * bounded_least_squares(table, (lower - wanted) / spread, (upper - wanted) / spread)
        return Target(jnp.where(jnp.isfinite(z).all(), z, target.z), slopes[0], 1 / (1 + leverage.max() ** 2))

    return lax.fori_loop(0, ITERATIONS, improve, Target(wanted, jnp.zeros((n, size)), jnp.zeros(())))
