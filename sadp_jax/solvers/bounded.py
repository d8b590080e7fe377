"""Minimisation within bounds. Derivatives come from the optimality conditions, not from the iterations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg

NEWTON_STEPS = 100
STEP_LENGTHS = 24  # the line search tries 1, ½, ¼, …


def on_face(table: Array, held: Array, point: Array) -> Array:
    """The least-squares solution of [R | r] with the `held` unknowns fixed at `point`."""
    R, r = table[:, :-1], table[:, -1]
    rest = r - linalg.dot(R, jnp.where(held, point, 0))
    reduced, _ = linalg.triangularise(jnp.concatenate([jnp.where(held, 0, R), rest[:, None]], 1), len(point))
    return jnp.where(held, point, linalg.back_substitute(reduced)[:, 0])


def _free(table: Array, *_: Array) -> Array:
    return linalg.back_substitute(table)[:, 0]


def _active_set(table: Array, lower: Array, upper: Array, start: Array) -> tuple[Array, Array]:
    """Minimise ‖Rv − r‖ within bounds, from a feasible start. Returns v, and which unknowns a bound holds."""
    table, lower, upper, start = lax.stop_gradient((table, lower, upper, start))
    R, r = table[:, :-1], table[:, -1]
    inverse_lengths = linalg.divide(1, jnp.sqrt((R * R).sum(0)))

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, held, budget = carry
        goal = lax.cond(held.any(), on_face, _free, table, held, point)
        allowed = jnp.clip(goal, lower, upper)
        outside = (goal < lower) | (goal > upper)
        room = jnp.where(outside, (allowed - point) / (goal - point), 1)
        blocked = outside & (room == room.min())
        arrived = ~outside.any()
        point = jnp.where(arrived | blocked, allowed, jnp.clip(point + room.min() * (goal - point), lower, upper))

        # At the best point of this face, free the unknown that its bound holds back the most.
        fitted = linalg.dot(R, point)
        slope = linalg.dot(fitted - r, R) * inverse_lengths
        pull = jnp.where(held & (lower < upper), jnp.where(point <= lower, -slope, slope), 0)
        release = arrived & (pull.max() > 4 * linalg.epsilon() * (jnp.abs(fitted) + jnp.abs(r)).sum())
        held = (held | blocked) & ~(release & (jnp.arange(len(point)) == linalg.first_largest(pull)))
        return point, held, jnp.where(arrived & ~release, 0, budget - 1)

    carry = (start, (start <= lower) | (start >= upper), jnp.array(10 * len(start) + 10, jnp.int32))
    return lax.while_loop(lambda carry: carry[2] > 0, improve, carry)[:2]


def _differentiable(point: Array, held: Array, table: Array, lower: Array, upper: Array) -> Array:
    bound = jnp.where(point <= lower, lower, upper)
    return linalg.with_derivative_of(point, on_face(table, held, jnp.where(held, bound, 0)))


def bounded_least_squares(table: Array, lower: Array, upper: Array) -> Array:
    """The v within bounds that minimises ‖Rv − r‖, given [R | r]."""
    point, held = _active_set(table, lower, upper, jnp.clip(0, lower, upper))
    return _differentiable(point, held, table, lower, upper)


def _newton_table(slope: Array, curvature: Array, point: Array) -> Array:
    """The quadratic with this slope and curvature at `point`, as a least-squares problem [R | r]."""
    table = linalg.cholesky(jnp.concatenate([lax.stop_gradient(curvature), -slope[:, None]], 1))
    R = table[:, :-1]
    return jnp.concatenate([R, (table[:, -1] + linalg.dot(R, point))[:, None]], 1)


def minimise(f: Callable[[Array], Array], start: Array, lower: Array, upper: Array, *, quadratic: bool) -> Array:
    """A minimiser of `f` within bounds, by Newton's method with a bounded solve in each step.

    A convex `quadratic` takes one step. If `f` is not convex, the result is a local minimum.
    """
    start = lax.stop_gradient(jnp.clip(start, lower, upper))
    if quadratic:
        curvature, slope = jax.jacfwd(lambda v: (jax.grad(f)(v),) * 2, has_aux=True)(start)
        point, held = _active_set(_newton_table(slope, curvature, start), lower, upper, start)
    else:
        explicit, constants = jax.closure_convert(f, start)
        constants, bounds = lax.stop_gradient((constants, (lower, upper)))

        def solve(slope: Array, curvature: Array, point: Array) -> tuple[Array, Array]:
            return _active_set(_newton_table(slope, curvature, point), *bounds, point)

        point, held, curvature = newton(lambda v: explicit(v, *constants), start, jnp.zeros(len(start), bool), solve)
        held &= (point <= lower) | (point >= upper)
    # One more Newton step goes nowhere, and its derivative is that of the solution.
    return _differentiable(point, held, _newton_table(jax.grad(f)(point), curvature, point), lower, upper)


def expansion(f: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """The slope of `f`, and a curvature that is positive definite."""
    curvature, slope = jax.jacfwd(lambda v: (jax.grad(f)(v),) * 2, has_aux=True)(point)
    slope, curvature = (jnp.where(jnp.isfinite(part), part, 0) for part in (slope, curvature))
    curvature = linalg.convexify(curvature)
    # Where f is flat or linear there is no curvature to set the step's length: the line search will.
    entries = linalg.diagonal(curvature)
    least = linalg.epsilon() * entries.max() + jnp.abs(slope)
    return slope, curvature + linalg.diagonal_matrix(jnp.where(entries > 0, 64 * linalg.epsilon() * entries, least))


def newton(
    f: Callable[[Array], Array], start: Array, face: Any, solve: Callable[[Array, Array, Array], tuple[Array, Any]]
) -> tuple[Array, Any, Array]:
    """A minimiser, its face and its curvature. `solve(slope, curvature, point)` gives those two for a quadratic."""
    lengths = 0.5 ** jnp.arange(STEP_LENGTHS)

    def descend(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        point, _, _, budget = carry
        slope, curvature = expansion(f, point)
        goal, face = solve(slope, curvature, point)

        trials = jnp.where(lengths[:, None] == 1, goal, point + lengths[:, None] * (goal - point))
        value, values = f(point), jax.vmap(f)(trials)
        values = jnp.where(jnp.isnan(values), jnp.inf, values)
        rounding = 16 * linalg.epsilon() * jnp.abs(value)
        # Near the minimum f cannot tell the trials apart, least of all if it loses digits as log(cosh(x)) does, and
        # the full step is the accurate one.
        near = linalg.dot(slope, point - goal) <= (blur := linalg.epsilon() ** 0.5 * jnp.abs(value))
        tie = jnp.where(near, blur, rounding)
        best = jnp.arange(STEP_LENGTHS) == linalg.first_largest((values <= values.min() + tie).astype(float))
        better = ~(values.min() > value + tie)
        falling = ~near | (jnp.where(best, values, 0).sum() < value)
        going = better & falling & (linalg.dot(slope, point - goal) > rounding)
        point = jnp.where(better, jnp.where(best[:, None], trials, 0).sum(0), point)
        return point, face, curvature, jnp.where(going, budget - 1, 0)

    carry = (start, face, jnp.eye(len(start)), jnp.array(NEWTON_STEPS, jnp.int32))
    return lax.while_loop(lambda carry: carry[3] > 0, descend, carry)[:3]
