"""Random shooting: new plans to set beside the kept ones, which the critic catches once they come near the target."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg, noise
from sadp_jax.control.nonlinear.actor.plans import Plan, roll_out
from sadp_jax.control.nonlinear.problem import Task
from sadp_jax.control.problem import QFunction
from sadp_jax.models.features import wrap

LANES = 32  # the kept plans, the critic's policy alone, and random ones
KNOTS = 7
WIDE, NEAR = 1.3, 0.6  # half ranges: the size of a spline by itself, and of one that is added to the best plan
CATCH = (1.2, 40.0)  # the range of the squared input, in half ranges, that the critic may ask for when it takes over


class Regulator(NamedTuple):
    """The critic's greedy policy u = -Ke, and the ellipsoid eᵀPe < 1 in which that stays within half a range."""

    K: Array
    P: Array


def regulator(task: Task, q: QFunction) -> Regulator:
    """The policy of a quadratic Q."""
    n, spread = task.n, task.dynamics.basis.spread
    H = jax.hessian(lambda z: q((spread * z)[:n], (spread * z)[n:]))(jnp.zeros(len(spread)))
    K = linalg.solve(H[n:, n:], H[n:, :n])
    P = H[:n, :n] - linalg.dot(H[:n, n:], K)
    effort = (K.T * linalg.solve(P, K.T)).sum(0).max()
    return Regulator(K * spread[n:, None] / spread[:n], effort * P / jnp.outer(spread[:n], spread[:n]))


def shoot(task: Task, kept: Plan, policy: Regulator, stream: Array, step: Array) -> tuple[Array, Array]:
    """The paths and costs of the kept plans, which come first, and of the new ones."""
    (horizon, m), n, count = task.lower.shape, task.n, LANES - len(kept.path)
    draws = noise.uniform(stream, step, count * (m * KNOTS + 1)).reshape(count, -1)
    hats = np.maximum(1 - np.abs(np.linspace(0, KNOTS - 1, horizon)[:, None] - np.arange(KNOTS)), 0)
    splines = linalg.dot(2 * draws[:, 1:].reshape(count, m, KNOTS) - 1, jnp.asarray(hats.T, float)).swapaxes(1, 2)
    splines *= (task.upper[0] - task.lower[0]) / 2
    is_near = (np.arange(count) % 2 == 1)[:, None, None]
    actions = jnp.where(is_near, kept.actions[0] + NEAR * splines, (task.upper + task.lower) / 2 + WIDE * splines)
    new = Plan(jnp.zeros((count, *kept.path.shape[1:])), actions, jnp.zeros((count, *kept.gains.shape[1:])))
    sizes = CATCH[0] * (CATCH[1] / CATCH[0]) ** draws[1:, 0]
    sizes = jnp.concatenate([jnp.full(len(kept.path), -jnp.inf), jnp.full(1, jnp.inf), sizes])

    def catch(caught: Array, s: Array, u: Array) -> tuple[Array, Array]:
        error = wrap(s[:n] - task.x_target[:, None], task.dynamics.basis.angles)
        caught |= (error * linalg.dot(policy.P, error)).sum(0) < sizes
        return caught, jnp.where(caught, task.u_target[:, None] - linalg.dot(policy.K, error), u)

    return roll_out(task, jax.tree.map(lambda *parts: jnp.concatenate(parts), kept, new), catch, jnp.zeros(LANES, bool))
