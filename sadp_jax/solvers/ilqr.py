"""Iterative LQR with bounds (Tassa, Mansard and Todorov, 2014), on a batch of B policies at once.

A path's state is s = (x, u), of size D = n + m, with the input that led to x. The running cost is then a function of s
alone, and a limit on the input's rate is a bound that depends on s.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.linalg import dot
from sadp_jax.solvers.bounded import minimise

T = TypeVar("T")


class Tuning(NamedTuple):
    """The effort of one call of `refine`, and Levenberg's damping."""

    iterations: int = 3
    step_lengths: tuple[float, ...] = (1.0, 0.5, 0.2, 0.05)
    damping: float = 1e-3  # at first, as a share of the cost's scale for a move of one `spread`
    ease: float = 0.1  # its factor after a step that helped,
    stiffen: float = 30.0  # and after one that did not


class System(NamedTuple):
    """What is optimised. The first three functions take many points, along the last axis."""

    advance: Callable[[Array, Array], Array]  # the next x
    linearise: Callable[[Array], Array]  # [A B] at each (x, u), shape (points, n, D)
    wrap: Callable[[Array], Array]  # brings the angles in a difference of states within ±π
    stage: Callable[[Array], Array]  # the running cost of one s
    window: Callable[[Array, tuple[Array, Array]], tuple[Array, Array]]  # the bounds, given the action before
    start: Array  # (D,)
    lower: Array  # (H, m): the bounds on each action
    upper: Array
    spread: Array  # (D,): a typical size of each entry of s
    scale: Array | float  # and of the cost's changes

    @property
    def n(self) -> int:
        """The size of x."""
        return len(self.start) - self.lower.shape[1]


class Policy(NamedTuple):
    """uₜ = actions[t] + gains[t]·(s - path[t])."""

    path: Array  # (B, H + 1, D)
    actions: Array  # (B, H, m)
    gains: Array  # (B, H, m, D)


def roll_out(
    system: System,
    policies: Policy,
    override: Callable[[Any, Array, Array], tuple[Any, Array]] | None = None,
    first: Any = None,
) -> tuple[Array, Array]:
    """The paths that the policies take from the start, within the bounds, and their costs.

    `override(memory, s, u)` may replace the actions. It has the batch along the last axis, and `first` in memory.
    """
    n, count = system.n, len(policies.path)

    def advance(carry: tuple[Array, Any], step: tuple[Array, ...]) -> tuple[tuple[Array, Any], Array]:
        (s, memory), (planned, action, gain, lower, upper) = carry, step
        error = system.wrap(s - planned)
        u = sum((gain[:, i] * error[i] for i in range(len(s))), action)
        if override is not None:
            memory, u = override(memory, s, u)
        u = jnp.clip(u.T, *system.window(s[n:].T, (lower, upper))).T
        s = jnp.concatenate([system.advance(s[:n], u), u])
        return (s, memory), s

    start = jnp.broadcast_to(system.start[:, None], (len(system.start), count))
    steps = (jnp.moveaxis(part, 0, -1) for part in (policies.path[:, :-1], policies.actions, policies.gains))
    _, path = lax.scan(advance, (start, first), (*steps, system.lower, system.upper))
    costs = jax.vmap(jax.vmap(system.stage, 1))(path).sum(0)
    return jnp.moveaxis(jnp.concatenate([start[None], path]), -1, 0), jnp.where(jnp.isfinite(costs), costs, jnp.inf)


def pick(batch: T, places: Array) -> T:
    """Some members of a batch."""
    return jax.tree.map(lambda part: part.at[places].get(mode="promise_in_bounds"), batch)


def refine(tuning: Tuning, system: System, paths: Array, costs: Array) -> tuple[Policy, Array]:
    """Policies that are no dearer than these paths, shape (B, H + 1, D), and their costs."""
    (count, _, size), (horizon, m), n, tries = paths.shape, system.lower.shape, system.n, len(tuning.step_lengths)
    lengths = jnp.tile(jnp.array(tuning.step_lengths), count)[:, None, None]

    def iterate(_: Array, carry: tuple[Policy, Array, Array]) -> tuple[Policy, Array, Array]:
        old, costs, damping = carry
        points = jnp.concatenate([old.path[:, :-1, :n], old.actions], 2).reshape(-1, size)
        slopes = system.linearise(points.T).reshape(count, horizon, n, size)
        steps, gains = lax.map(lambda one: _backward_pass(system, *one), (old.path, slopes, damping))

        path, actions, steps, repeated = (part.repeat(tries, 0) for part in (*old[:2], steps, gains))
        tried, prices = roll_out(system, Policy(path, actions + lengths * steps, repeated))
        best = jax.vmap(linalg.first_largest)(-prices.reshape(count, -1)) + tries * jnp.arange(count)
        path, price = pick((tried, prices), best)
        better = price < costs
        path = jnp.where(better[:, None, None], path, old.path)
        damping *= jnp.where(better, tuning.ease, tuning.stiffen)
        return Policy(path, path[:, 1:, n:], gains), jnp.minimum(price, costs), damping

    first = Policy(paths, paths[:, 1:, n:], jnp.zeros((count, horizon, m, size)))
    damping = jnp.full(count, tuning.damping * system.scale)
    return lax.fori_loop(0, tuning.iterations, iterate, (first, costs, damping))[:2]


def _expand(system: System, s: Array) -> tuple[Array, Array]:
    """The running cost's slope and a convex curvature, in units of the spread."""
    spread = system.spread
    curvature, slope = jax.jacfwd(lambda s: (jax.grad(system.stage)(s),) * 2, has_aux=True)(s)
    slope, curvature = (jnp.where(jnp.isfinite(part), part, 0) for part in (slope, curvature))
    return slope * spread, linalg.convexify(curvature * jnp.outer(spread, spread))


def _backward_pass(system: System, path: Array, slopes: Array, damping: Array) -> tuple[Array, Array]:
    """The changes of the actions and their feedback gains, by Bellman backups of a quadratic value along a path."""
    (_, n, size), spread = slopes.shape, system.spread
    m = size - n

    def back_up(value: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        rows, slope, curvature, u, before, lower, upper = step
        F = jnp.concatenate([rows, jnp.eye(m, size, n)])  # from (x, u) to the next s
        q, Q = dot(slope + value[0], F), dot(F.T, dot(curvature + value[1], F))
        slowest, fastest = system.window(before, (lower, upper))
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
        *jax.vmap(partial(_expand, system))(path[1:]),
        path[1:, n:],
        path[:-1, n:],
    )
    final = (jnp.zeros(size), jnp.zeros((size, size)))
    _, found = lax.scan(back_up, final, (*steps, system.lower, system.upper), reverse=True)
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
