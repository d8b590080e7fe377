"""Iterative LQR with bounds (Tassa, Mansard and Todorov, 2014), on several plans at once."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control.nonlinear.actor.plans import Plan, pick, roll_out
from sadp_jax.control.nonlinear.problem import Task
from sadp_jax.linalg import dot
from sadp_jax.models import nonlinear
from sadp_jax.solvers.bounded import minimise

ITERATIONS = 3
STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05)
DAMPING = 1e-3  # Levenberg's, at first, as a share of the cost's scale for a move of half a range
EASE, STIFFEN = 0.1, 30.0  # its factors after a step that helped, and after one that did not


def refine(task: Task, paths: Array, costs: Array) -> tuple[Plan, Array]:
    """Plans that are no dearer than these paths, shape (B, H + 1, D), and their costs."""
    (count, _, size), (horizon, m), n = paths.shape, task.lower.shape, task.n
    lengths = jnp.tile(jnp.array(STEP_LENGTHS), count)[:, None, None]

    def iterate(_: Array, carry: tuple[Plan, Array, Array]) -> tuple[Plan, Array, Array]:
        plans, costs, damping = carry
        points = jnp.concatenate([plans.path[:, :-1, :n], plans.actions], 2).reshape(-1, size)
        slopes = nonlinear.linearise(task.dynamics, points.T)[1].reshape(count, horizon, n, size)
        steps, gains = lax.map(lambda one: _backward_pass(task, *one), (plans.path, slopes, damping))

        path, actions, steps, repeated = (part.repeat(len(STEP_LENGTHS), 0) for part in (*plans[:2], steps, gains))
        tried, prices = roll_out(task, Plan(path, actions + lengths * steps, repeated))
        best = jax.vmap(linalg.first_largest)(-prices.reshape(count, -1)) + len(STEP_LENGTHS) * jnp.arange(count)
        path, price = pick((tried, prices), best)
        better = price < costs
        path = jnp.where(better[:, None, None], path, plans.path)
        return Plan(path, path[:, 1:, n:], gains), jnp.minimum(price, costs), damping * jnp.where(better, EASE, STIFFEN)

    plans = Plan(paths, paths[:, 1:, n:], jnp.zeros((count, horizon, m, size)))
    return lax.fori_loop(0, ITERATIONS, iterate, (plans, costs, jnp.full(count, DAMPING * task.scale)))[:2]


def _expand(task: Task, s: Array) -> tuple[Array, Array]:
    """The running cost's slope and a convex curvature, in half ranges."""
    spread = task.dynamics.basis.spread
    curvature, slope = jax.jacfwd(lambda s: (jax.grad(task.stage)(s),) * 2, has_aux=True)(s)
    slope, curvature = (jnp.where(jnp.isfinite(part), part, 0) for part in (slope, curvature))
    return slope * spread, linalg.convexify(curvature * jnp.outer(spread, spread))


def _backward_pass(task: Task, path: Array, slopes: Array, damping: Array) -> tuple[Array, Array]:
    """The changes of the actions and their feedback gains, by Bellman backups of a quadratic value along a path."""
    (_, n, size), spread = slopes.shape, task.dynamics.basis.spread
    m = size - n

    def back_up(value: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        rows, slope, curvature, u, before, lower, upper = step
        F = jnp.concatenate([rows, jnp.eye(m, size, n)])  # from (x, u) to the next s
        q, Q = dot(slope + value[0], F), dot(F.T, dot(curvature + value[1], F))
        slowest, fastest = task.constraints.window(before, lower, upper)
        least, most = (slowest - u) / spread[n:], (fastest - u) / spread[n:]
        change, gain = _bounded_step(q[n:], Q[n:, n:] + damping * jnp.eye(m), Q[n:, :n], least, most)
        # An input that moves as fast as it may follows the one before it.
        dragged = ((change <= least) & (slowest > lower)) | ((change >= most) & (fastest < upper))
        gain = jnp.concatenate([gain, linalg.diagonal_matrix(1.0 * dragged)], 1)
        policy = jnp.concatenate([jnp.eye(n, size), gain])  # from s to (x, u)
        V = dot(policy.T, dot(Q, policy))
        return (dot(q + dot(Q[:, n:], change), policy), (V + V.T) / 2), (change, gain)

    steps = (
        slopes * spread / spread[:n, None],
        *jax.vmap(partial(_expand, task))(path[1:]),
        path[1:, n:],
        path[:-1, n:],
    )
    final = (jnp.zeros(size), jnp.zeros((size, size)))
    _, found = lax.scan(back_up, final, (*steps, task.lower, task.upper), reverse=True)
    changes, gains = (jnp.where(jnp.isfinite(part), part, 0) for part in found)
    return changes * spread[n:], gains * spread[n:, None] / spread


def _bounded_step(slope: Array, curvature: Array, cross: Array, least: Array, most: Array) -> tuple[Array, Array]:
    """The best change of one action within bounds, and the feedback gain of the inputs that no bound holds."""
    if len(slope) == 1:
        change = jnp.clip(-slope / curvature[0], least, most)
        return change, jnp.where((least < change) & (change < most), -cross / curvature, 0)
    change = minimise(
        lambda v: dot(slope + dot(curvature, v) / 2, v), jnp.zeros_like(slope), least, most, quadratic=True
    )
    free = (least < change) & (change < most)
    reduced = jnp.where(free[:, None] & free, curvature, jnp.eye(len(slope)))
    return change, -dot(linalg.inverse_positive(reduced), jnp.where(free[:, None], cross, 0))
