"""Follow a reference that is known in advance: linear-quadratic tracking (Tomizuka, 1975)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control.practical.tracking import Tracking
from sadp_jax.control.problem import QFunction


def path(references: Array, y_targets: Array, u_targets: Array, known: Array) -> Array:
    """What to aim for at each step, less the last target.

    A row that differs from its neighbours is a point to pass through, such as a position with its speed, and need not
    be a steady state. It is taken as given once the inputs are `known`.
    """
    changes = jnp.pad((references[1:] != references[:-1]).any(1), 1, constant_values=True)
    passing = (changes[1:] & changes[:-1] & known)[:, None]
    return jnp.concatenate([jnp.where(passing, references, y_targets) - y_targets[-1], u_targets - u_targets[-1]], 1)


def tilt(problem: Tracking, q: QFunction) -> Array:
    """The slope and the constant that the path adds to Q at each step of the stack, however far beyond it it goes."""
    assert problem.path is not None
    dynamics, (horizon, m), size = problem.dynamics, problem.start.shape, len(problem.x)
    rows = jnp.pad(problem.path, ((0, max(horizon + 1 - len(problem.path), 0)), (0, 0)))
    aims = dynamics.spread(rows.T).T
    if dynamics.remembers:  # a move is charged as it is, not beside the path's
        aims += jnp.pad(rows[:, -m:], ((0, 0), (size - m, m)))
    slopes = jax.jacfwd(lambda u: jnp.concatenate(jax.grad(q, (0, 1))(jnp.zeros(size), u)))(jnp.zeros(m))
    inverse = linalg.inverse_positive(slopes[size:])

    def back(value: tuple[Array, Array], aim: Array) -> tuple[tuple[Array, Array], Array]:
        pull = linalg.dot(aim, problem.curvature)
        slope = problem.discount * dynamics.pull_back(value[0][:, None])[:, 0] - pull
        constant = problem.discount * value[1] + linalg.dot(pull, aim) / 2
        u = -linalg.dot(inverse, slope[size:])
        best = slope[:size] + linalg.dot(slopes[:size], u), constant + linalg.dot(slope[size:], u) / 2
        return best, jnp.append(slope, constant)

    return lax.scan(back, (jnp.zeros(size), jnp.zeros(())), aims, reverse=True)[1][: horizon + 1]
