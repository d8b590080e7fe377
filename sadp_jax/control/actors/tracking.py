"""Add moves and a previewed path to an objective: linear-quadratic tracking (Tomizuka, 1975)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control import objectives
from sadp_jax.control.objectives import Objective
from sadp_jax.control.problem import Model, Problem, QFunction

MANY_LAGGED = 64  # lags times steps


def tracking(objective: Objective, problem: Problem[Model], q: QFunction) -> Callable[[Array], Array]:
    """The objective's terms as a function of the stack.

    An objective knows no time, so what varies with it travels in further entries of x and u.
    """
    local = problem.linear_quadratic()
    S, before = local.moves or (None, None)
    n, (horizon, m), size = problem.n, problem.stack.shape, len(problem.x)
    path = None if problem.path is None else jnp.pad(problem.path, ((0, horizon), (0, 0)))[: horizon + 1]
    tilt = None if problem.path is None else _tilt(problem, problem.path, q)
    # A rollout needs only the outputs and its last state, which with many lags are far fewer numbers than all states.
    is_narrow = objective is objectives.rollout and local.dynamics.history.lags * horizon > MANY_LAGGED
    follow = local.dynamics.unrolled(problem.x, horizon) if is_narrow else None

    def terms(stack: Array) -> Array:
        us, last = stack - problem.u_target, None
        if follow is None:
            xs = objectives.states(problem, us)
        else:
            ys, after = follow(us)
            xs, last = jnp.concatenate([problem.x[None, :n], ys]), after(horizon - 1)
        width, errors = xs.shape[1], us
        moves = us if before is None else us - jnp.concatenate([problem.x[None, before], us[:-1]])
        if path is not None and tilt is not None:
            xs, errors = jnp.concatenate([xs, tilt, xs[:, :n] - path[:, :n]], 1), us - path[:-1, n:]

        def running(x: Array, u: Array) -> Array:
            paid = problem.cost(x if tilt is None else x[-n:], u[-m:])
            return paid if S is None else paid + linalg.symmetric_form(S, u[m:-m])

        def to_go(x: Array, u: Array) -> Array:
            state = x[:size] if last is None else last
            z = jnp.concatenate([state, u[:m], jnp.ones(1)])
            return q(state, u[:m]) + (0 if tilt is None else linalg.dot(x[width:-n], z))

        return objective(running, to_go, xs, jnp.concatenate([us, moves, errors], 1))

    return terms


def _tilt(problem: Problem[Model], path: Array, q: QFunction) -> Array:
    """The slope and the constant that the path adds to Q at each step of the stack, however far beyond it it goes."""
    local = problem.linear_quadratic()
    dynamics, curvature, moves = local.dynamics, local.curvature_in_z(), local.moves
    (horizon, m), size = problem.stack.shape, len(problem.x)
    rows, discount = jnp.pad(path, ((0, max(horizon + 1 - len(path), 0)), (0, 0))), problem.spec.discount
    aims = dynamics.spread(rows.T).T
    if moves and moves[1]:  # a move is charged as it is, not beside the path's
        aims += jnp.pad(rows[:, -m:], ((0, 0), (moves[1].start, size + m - moves[1].stop)))
    slopes = jax.jacfwd(lambda u: jnp.concatenate(jax.grad(q, (0, 1))(jnp.zeros(size), u)))(jnp.zeros(m))
    inverse = linalg.inverse_positive(slopes[size:])

    def back(value: tuple[Array, Array], aim: Array) -> tuple[tuple[Array, Array], Array]:
        pull = linalg.dot(aim, curvature)
        slope = discount * dynamics.pull_back(value[0][:, None])[:, 0] - pull
        constant = discount * value[1] + linalg.dot(pull, aim) / 2
        u = -linalg.dot(inverse, slope[size:])
        best = slope[:size] + linalg.dot(slopes[:size], u), constant + linalg.dot(slope[size:], u) / 2
        return best, jnp.append(slope, constant)

    return lax.scan(back, (jnp.zeros(size), jnp.zeros(())), aims, reverse=True)[1][: horizon + 1]
