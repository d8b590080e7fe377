"""Minimisation under hard and soft linear limits, by a primal active-set method with variable reduction.

The unknowns are the values of a basis of hard rows, so holding a row is one pivot, and every iterate meets them all. A
soft row that is broken joins the least-squares problem with a large weight. Derivatives come from the optimality
conditions.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.linalg import divide, dot
from sadp_jax.solvers import bounded


class Hard(NamedTuple):
    """lower ≤ matrix·v ≤ upper. The first rows are the identity, and the others are differences of two unknowns."""

    matrix: np.ndarray
    lower: Array
    upper: Array


class Soft(NamedTuple):
    """lower ≤ matrix·v ≤ upper, for each step of k signals. An excess e costs ½e²/give.

    With a `give` of 0 the limits are met if they can be. If not, the sum of squared excesses is least, each signal's
    being counted in how far a unit of cost can move it.
    """

    matrix: Array  # (steps, k, d)
    lower: Array  # (steps, k), like the rest
    upper: Array
    give: Array
    near: Array  # a limit this close to the start is guessed to be active, which changes only the time taken


class _Face(NamedTuple):
    """The rows are the hard ones, the weighted soft ones and those of the objective."""

    tableau: Array  # (rows, d): how each row changes with each row of the basis
    values: Array  # (rows,): counted from the start
    basis: Array  # (d,): which hard rows
    held: Array  # (d,): 1 at the upper limit, -1 at the lower, or 0
    broken: Array  # (soft rows,): likewise
    budget: Array
    polishing: Array


def _hold(face: _Face, row: Array, side: Array) -> _Face:
    """Put a hard row, given as a mask, into the basis in place of a free one."""
    line = jnp.where(row[:, None], face.tableau[: len(row)], 0).sum(0)
    slot = row.any() & (np.arange(len(line)) == linalg.first_largest(jnp.where(face.held == 0, jnp.abs(line), -1)))
    column = dot(face.tableau, divide(1.0 * slot, line))
    return face._replace(
        tableau=face.tableau - jnp.outer(column, line - slot),
        basis=jnp.where(slot, linalg.first_largest(1.0 * row), face.basis),
        held=jnp.where(slot, side, face.held),
    )


def _first_face(tableau: Array, sides: Array, broken: Array) -> _Face:
    """Hold all independent hard rows that are at a limit, as `sides` says."""
    count, size = len(sides), tableau.shape[1]
    face = _Face(
        tableau,
        jnp.zeros(len(tableau)),
        jnp.arange(size),
        sides[:size],
        broken,
        jnp.array(4 * len(tableau), jnp.int32),
        jnp.array(False),
    )

    def waiting(face: _Face) -> Array:
        return 1.0 * ((sides != 0) & (dot(jnp.abs(face.tableau[:count]), 1.0 * (face.held == 0)) > 0))

    def hold_next(carry: tuple[_Face, Array]) -> tuple[_Face, Array]:
        face, passes = carry
        row = np.arange(count) == linalg.first_largest(waiting(face))
        return _hold(face, row, dot(1.0 * row, sides)), passes + 1

    def going(carry: tuple[_Face, Array]) -> Array:  # each pass takes a free slot; an export needs to see that bound
        return (waiting(carry[0]).max() > 0) & (carry[1] < size)

    return lax.while_loop(going, hold_next, (face, jnp.int32(0)))[0] if count > size else face


def _advance(face: _Face, lower: Array, upper: Array, aim: Array) -> _Face:
    """Go towards the best point of this face. Stop at the first limit, or else let go of one that holds back."""
    limited, hard, eps = len(lower), len(lower) - len(face.broken), linalg.epsilon()
    counted = jnp.concatenate([face.broken != 0, np.ones(len(aim), bool)])
    limits = jnp.where(face.broken > 0, upper[hard:], lower[hard:])
    # Rounding in a heavy residual would drown the objective, so the last step takes the excesses as they are.
    wanted = jnp.concatenate([jnp.where(face.polishing | (face.broken == 0), face.values[hard:limited], limits), aim])
    rows = jnp.where(counted[:, None], face.tableau[hard:], 0)
    table = jnp.concatenate([rows, (wanted - face.values[hard:])[:, None]], 1)
    untouched = ~face.held.any() & (face.basis == np.arange(len(aim))).all()
    own, held, origin = table[-len(aim) :], face.held != 0, jnp.zeros(len(aim))
    ways = (  # most rows are 0 unless one is broken, and the objective's are triangular until one is held
        lambda: linalg.back_substitute(own)[:, 0],
        lambda: bounded.on_face(own, held, origin),
        lambda: bounded.on_face(table, held, origin),
    )
    step = lax.switch(jnp.where(face.broken.any(), 2, 1 - untouched), ways)
    change = dot(face.tableau, step)

    moves = jnp.where(jnp.concatenate([np.zeros(hard, bool), face.broken != 0]), 0, change[:limited])
    room = jnp.where(moves > 0, upper, lower) - face.values[:limited]
    room = jnp.where(moves != 0, jnp.maximum(divide(room, moves), 0), 1)
    arrived, values = ~(room.min() < 1), face.values + jnp.minimum(room.min(), 1) * change
    blocking = ~arrived & ~face.polishing & (np.arange(limited) == linalg.first_largest(-room))
    side = jnp.where(blocking, jnp.sign(moves), 0).sum()

    errors, sizes = counted * (values[hard:] - wanted), counted * (jnp.abs(values[hard:]) + jnp.abs(wanted))
    lengths = jnp.sqrt((rows[-len(aim) :] ** 2).sum(0))
    pull = divide(face.held * dot(errors, rows) - 4 * eps * dot(sizes, jnp.abs(rows)), lengths)
    inside = (face.broken * errors[: -len(aim)] < -8 * eps * sizes[: -len(aim)]) & arrived & ~face.polishing
    settled = arrived & ~inside.any() & ~face.polishing
    freed = settled & (pull.max() > 0) & (np.arange(len(pull)) == linalg.first_largest(pull))
    soft = values[hard:limited]
    broken = jnp.where(inside, 1.0 * (soft > upper[hard:]) - (soft < lower[hard:]), face.broken)

    done = settled & ~freed.any()
    noisy = (eps**0.25 * dot(jnp.abs(errors), jnp.abs(rows)) > lengths * sizes[-len(aim) :].sum()).any()
    return _hold(face._replace(held=jnp.where(freed, 0, face.held)), blocking[:hard], side)._replace(
        values=values,
        broken=jnp.where(blocking[hard:], side, broken),
        budget=jnp.where(face.polishing | (done & ~noisy), 0, face.budget - 1),
        polishing=done & noisy,
    )


def _weighted(soft: Soft, curvature: Array) -> tuple[Array, Array, Array, Array]:
    """The soft rows, their limits and their nearness, flat, each times the root of its weight."""
    reach = dot(soft.matrix**2, divide(1, linalg.diagonal(curvature))).max(0)
    weights = divide(1, linalg.sqrt(soft.give + linalg.epsilon() ** 0.75 * reach))
    lower, upper = (
        jnp.where(jnp.isfinite(limit), weights * jnp.where(jnp.isfinite(limit), limit, 0), limit).ravel()
        for limit in (soft.lower, soft.upper)
    )
    return (weights[..., None] * soft.matrix).reshape(len(lower), -1), lower, upper, (weights * soft.near).ravel()


def _solve(slope: Array, curvature: Array, start: Array, hard: Hard, soft: Soft) -> tuple[Array, _Face]:
    """The minimiser of the quadratic with this slope at `start`, which must meet the hard limits."""
    slope, curvature, start, bounds, soft = lax.stop_gradient((slope, curvature, start, hard[1:], soft))
    rows, low, high, near = _weighted(soft, curvature)
    table = linalg.cholesky(jnp.concatenate([curvature, -slope[:, None]], 1))
    tableau, count = jnp.concatenate([hard.matrix, rows, table[:, :-1]]), len(hard.matrix)
    lower, upper = (
        jnp.concatenate(pair) - dot(tableau[: -len(start)], start) for pair in zip(bounds, (low, high), strict=True)
    )
    near = jnp.concatenate([4 * linalg.epsilon() * dot(jnp.abs(tableau[:count]), jnp.abs(start)), near])
    sides = jnp.where((upper <= near) & (upper <= -lower), 1.0, -1.0 * (lower >= -near))
    face = _first_face(tableau, sides[:count], sides[count:])
    face = lax.while_loop(lambda face: face.budget > 0, lambda face: _advance(face, lower, upper, table[:, -1]), face)
    return jnp.clip(start + face.values[: len(start)], bounds[0][: len(start)], bounds[1][: len(start)]), face


def _on_face(face: _Face, slope: Array, curvature: Array, point: Array, hard: Hard, soft: Soft) -> Array:
    """The step from `point` to the solution, as a function of the problem with the same rows held and broken."""
    rows, low, high, _ = _weighted(soft, curvature)
    directions, members = face.tableau[: len(point)], face.basis[:, None] == np.arange(len(hard.matrix))
    limits = jnp.where(face.held[:, None] > 0, hard.upper, hard.lower) - dot(jnp.asarray(hard.matrix), point)
    held = jnp.where(members & (face.held != 0)[:, None], limits, 0).sum(1)
    excess = jnp.where(face.broken > 0, high, low) - dot(rows, point)
    heavy = jnp.where(face.broken[:, None] != 0, jnp.concatenate([rows, excess[:, None]], 1), 0)
    table = jnp.concatenate(
        [heavy, linalg.cholesky(jnp.concatenate([lax.stop_gradient(curvature), -slope[:, None]], 1))]
    )
    table = jnp.concatenate([dot(table[:, :-1], directions), table[:, -1:]], 1)
    return dot(directions, bounded.on_face(table, face.held != 0, held))


def minimise(f: Callable[[Array], Array], start: Array, hard: Hard, soft: Soft | None, *, quadratic: bool) -> Array:
    """A minimiser of `f`, from a start that meets the hard limits. `quadratic` is as for `bounded.minimise`."""
    start, none = lax.stop_gradient(start), jnp.zeros((1, 1))
    soft = soft or Soft(jnp.zeros((1, 1, len(start))), none - jnp.inf, none + jnp.inf, none, none)
    if quadratic:
        curvature, slope = jax.jacfwd(lambda v: (jax.grad(f)(v),) * 2, has_aux=True)(start)
        point, face = _solve(slope, curvature, start, hard, soft)
    else:
        explicit, constants = jax.closure_convert(f, start)
        constants = lax.stop_gradient(constants)

        def fixed(v: Array) -> Array:
            return explicit(v, *constants)

        # The line search sees only f, so it starts from the nearest point that meets the soft limits too.
        point, face = _solve(0 * start, bounded.expansion(fixed, start)[1], start, hard, soft)
        point, face, curvature = bounded.newton(fixed, point, face, partial(_solve, hard=hard, soft=soft))
    return linalg.with_derivative_of(point, _on_face(face, jax.grad(f)(point), curvature, point, hard, soft))
