"""The steady state to steer for: the model's equilibrium nearest to the reference that the limits allow."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.estimators.arx.model import Model
from sadp_jax.control.practical.actor import caution, probing
from sadp_jax.solvers.bounded import bounded_least_squares

Interval = tuple[Array, Array]


def cautious_target(
    model: Model,
    reference: Array,
    expansion: tuple[Array, Array],
    probe: Array,
    bounds: Interval,
    limits: Interval | None,
) -> tuple[Array, Array]:
    """`steady_state`, with inputs that are not known yet kept near their usual values."""
    n, significance, tried = len(reference), probing.significance(model), probing.tried(model, probe)
    known = probing.known(model, probe)
    reach, usual = caution.reach(probe, significance, known), jnp.clip(model.usual[model.actions], *bounds)
    charges = caution.restraint(model, linalg.diagonal(expansion[1])[:n]), tried * jnp.clip(1 - significance, 0, 1)
    bounds = jnp.clip(usual - reach, *bounds), jnp.clip(usual + reach, *bounds)
    y, u = steady_state(model, reference, expansion, charges, bounds, limits)
    # A young model's equilibrium may be anywhere, and is no reason to move away from the reference.
    between = jnp.clip(y, jnp.minimum(reference, model.usual[:n]), jnp.maximum(reference, model.usual[:n]))
    return jnp.where(known.any(), y, between if limits is None else jnp.clip(between, *limits)), u


def steady_state(
    model: Model,
    reference: Array,
    expansion: tuple[Array, Array],
    charges: tuple[Array, Array],
    bounds: Interval,
    limits: Interval | None,
) -> tuple[Array, Array]:
    """The measured state, shape (n,), and the input, shape (m,), of the target.

    `expansion` is the cost's slope and curvature at 0. The input is not charged, or there would be a steady-state
    error: its weight only decides between inputs that do the same. But the first of `charges` holds each input near
    its recent values, and the second charges one that seems to do nothing, which would otherwise grow without end.
    """
    (slope, curvature), (restraint, futility) = expansion, charges
    n, m = len(reference), len(restraint)
    steady = model.history.by_signal(model.rows)[:, : n + m]
    # The unknowns are d = y - reference and u; an equilibrium has M d - B u = gap.
    unpowered = model.history.steady(reference, model.inputs(jnp.zeros(m)))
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
    if limits is not None:
        box = (jnp.concatenate([limit - reference, bound]) for limit, bound in zip(limits, bounds, strict=True))
        both = bounded_least_squares(table, *box)
        return reference + both[:n], both[n:]
    u = bounded_least_squares(table[n:, n:], *bounds)
    rest = table[:n, -1] - linalg.dot(table[:n, n:-1], u)
    return reference + linalg.back_substitute(jnp.concatenate([table[:n, :n], rest[:, None]], 1))[:, 0], u
