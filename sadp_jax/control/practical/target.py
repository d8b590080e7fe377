"""The steady state to steer for: the model's equilibrium nearest to the reference that the bounds allow."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.practical.model import AdaptiveModel
from sadp_jax.solvers.bounded import bounded_least_squares


def steady_state(
    model: AdaptiveModel,
    reference: Array,
    slope: Array,
    curvature: Array,
    caution: Array,
    futility: Array,
    lower: Array,
    upper: Array,
) -> tuple[Array, Array]:
    """The measured state, shape (n,), and the input, shape (m,), of the target.

    `slope` and `curvature` are the cost's at 0. The input is not charged, or there would be a steady-state error: its
    weight only decides between inputs that do the same. But `caution`, shape (m,), holds each input near its recent
    values, and `futility` charges one that seems to do nothing, which would otherwise grow without end.
    """
    n, m = len(reference), len(lower)
    of_state, of_input = model.at_rest()
    M = jnp.eye(n) - linalg.dot(model.A[:n], of_state)
    B = model.B[:n] + linalg.dot(model.A[:n], of_input)
    # The unknowns are d = x - reference and u; an equilibrium has M d - B u = gap.
    equations = jnp.concatenate([M, -B, (model.offset[:n] - linalg.dot(M, reference))[:, None]], 1)

    # Each equation gets unit length in the cost's own units, and then a weight that makes it all but exact.
    weights = linalg.diagonal(curvature)
    weights = jnp.where(weights > 0, weights, weights.max())
    lengths = linalg.sqrt(linalg.dot(equations[:, :-1] ** 2, 1 / weights))
    equations = equations * linalg.divide(linalg.epsilon() ** (-1 / 3), lengths)[:, None]

    is_state = np.arange(n + m) < n
    tie = (linalg.epsilon() ** 0.9 + jnp.concatenate([jnp.zeros(n), futility])) * weights
    charged = jnp.where(np.outer(is_state, is_state), curvature, 0)
    charged += linalg.diagonal_matrix(tie + jnp.concatenate([jnp.zeros(n), caution]))
    pull = jnp.concatenate([-slope[:n], caution * model.usual_input])
    costs = linalg.cholesky(jnp.concatenate([charged, pull[:, None]], 1))

    table, _ = linalg.triangularise(jnp.concatenate([equations, costs]), n + m)
    u = bounded_least_squares(table[n:, n:], lower, upper)
    rest = table[:n, -1] - linalg.dot(table[:n, n:-1], u)
    return reference + linalg.back_substitute(jnp.concatenate([table[:n, :n], rest[:, None]], 1))[:, 0], u
