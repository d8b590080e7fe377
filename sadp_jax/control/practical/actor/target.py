"""The steady state to steer for: the model's equilibrium nearest to the reference that the bounds allow."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.practical.actor import caution, probing
from sadp_jax.control.practical.model import Model
from sadp_jax.solvers.bounded import bounded_least_squares


def cautious_target(
    model: Model, reference: Array, slope: Array, curvature: Array, probe: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """`steady_state`, with inputs that are not known yet kept near their usual values."""
    n, significance, tried = len(reference), probing.significance(model), probing.tried(model, probe)
    known = tried | (significance >= 1)
    reach, usual = caution.reach(probe, significance, known), jnp.clip(model.usual[-len(probe) :], lower, upper)
    restraint = caution.restraint(model, linalg.diagonal(curvature)[:n])
    bounds = (jnp.clip(usual + side * reach, lower, upper) for side in (-1, 1))
    y, u = steady_state(
        model, reference, slope, curvature, restraint, tried * jnp.clip(1 - significance, 0, 1), *bounds
    )
    # A young model's equilibrium may be anywhere, and is no reason to move away from the reference.
    between = jnp.clip(y, jnp.minimum(reference, model.usual[:n]), jnp.maximum(reference, model.usual[:n]))
    return jnp.where(known.any(), y, between), u


def steady_state(
    model: Model,
    reference: Array,
    slope: Array,
    curvature: Array,
    restraint: Array,
    futility: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, Array]:
    """The measured state, shape (n,), and the input, shape (m,), of the target.

    `slope` and `curvature` are the cost's at 0. The input is not charged, or there would be a steady-state error: its
    weight only decides between inputs that do the same. But `restraint`, shape (m,), holds each input near its recent
    values, and `futility` charges one that seems to do nothing, which would otherwise grow without end.
    """
    n, m = len(reference), len(lower)
    steady = model.history.by_signal(model.rows)
    # The unknowns are d = y - reference and u; an equilibrium has M d - B u = gap.
    unpowered = model.history.steady(reference, jnp.zeros(m))
    gap = model.usual_next - reference + linalg.dot(model.rows, unpowered - model.usual)
    equations = jnp.concatenate([jnp.eye(n, n + m) - steady, gap[:, None]], 1)

    # Each equation gets unit length in the cost's own units, and then a weight that makes it all but exact.
    weights = linalg.diagonal(curvature)
    weights = jnp.where(weights > 0, weights, weights.max())
    lengths = linalg.sqrt(linalg.dot(equations[:, :-1] ** 2, 1 / weights))
    equations = equations * linalg.divide(linalg.epsilon() ** (-1 / 3), lengths)[:, None]

    is_state = np.arange(n + m) < n
    tie = (linalg.epsilon() ** 0.9 + jnp.concatenate([jnp.zeros(n), futility])) * weights
    charged = jnp.where(np.outer(is_state, is_state), curvature, 0)
    charged += linalg.diagonal_matrix(tie + jnp.concatenate([jnp.zeros(n), restraint]))
    pull = jnp.concatenate([-slope[:n], restraint * model.recent_input + tie[n:] * model.rest])
    costs = linalg.cholesky(jnp.concatenate([charged, pull[:, None]], 1))

    table, _ = linalg.triangularise(jnp.concatenate([equations, costs]), n + m)
    u = bounded_least_squares(table[n:, n:], lower, upper)
    rest = table[:n, -1] - linalg.dot(table[:n, n:-1], u)
    return reference + linalg.back_substitute(jnp.concatenate([table[:n, :n], rest[:, None]], 1))[:, 0], u
