"""Running costs r(x, u)."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from sadp_jax import checks, linalg
from sadp_jax.models.features import wrap
from sadp_jax.pytree import pytree, static

Cost = Callable[[Array, Array], Array]

SECANT_SPANS = 10  # 1, 4, 16, … 262,144


@pytree
class QuadraticCost:
    """r = ½xᵀQx + ½uᵀRu, with `Q` of shape (n, n) and `R` of shape (m, m). Made by `quadratic_cost`."""

    Q: Array
    R: Array

    def __call__(self, x: Array, u: Array) -> Array:
        return (linalg.quadratic_form(self.Q, jnp.asarray(x)) + linalg.quadratic_form(self.R, jnp.asarray(u))) / 2


def quadratic_cost(Q: ArrayLike, R: ArrayLike) -> QuadraticCost:
    """The running cost r(x, u) = ½xᵀQx + ½uᵀRu.

    Args:
        Q: State weights, shape (n, n), symmetric and positive semidefinite. A number is 1×1.
        R: Input weights, shape (m, m), likewise.
    """
    return QuadraticCost(checks.weight_matrix("Q", Q), checks.weight_matrix("R", R))


@pytree
class PeriodicCost:
    """A user's cost, which is given the angles of the error within ±π."""

    cost: Cost
    angles: tuple[int, ...] = static()

    def __call__(self, error: Array, u: Array) -> Array:
        return evaluate(self.cost, wrap(jnp.asarray(error, float), self.angles), u)


@pytree
class NoCost:
    """That of a controller which is told a reward."""

    def __call__(self, x: Array, u: Array) -> Array:
        return jnp.zeros(())


def evaluate(cost: Cost, x: Array, u: Array) -> Array:
    """r(x, u) with shape (), also where a user's function returns shape (1,)."""
    return jnp.asarray(cost(x, u), float).reshape(())


def expand(cost: Cost, x: Array, u: Array) -> tuple[Array, Array]:
    """The slope, shape (n + m,), and a positive semidefinite curvature, (n + m, n + m), of a cost at (x, u)."""
    n = len(x)
    z = jnp.concatenate([x, u])
    if isinstance(cost, QuadraticCost):
        zeros = jnp.zeros((n, len(u)))
        curvature = jnp.block([[cost.Q, zeros], [zeros.T, cost.R]])
        return linalg.dot(curvature, z), curvature

    def joint(z: Array) -> Array:
        return evaluate(cost, z[:n], z[n:])

    slope, curvature = (jnp.where(jnp.isfinite(part), part, 0) for part in (jax.grad(joint)(z), jax.hessian(joint)(z)))
    secants = jax.vmap(partial(_secant, joint, z))(jnp.eye(len(z)))
    return slope, linalg.convexify(
        curvature + linalg.diagonal_matrix(jnp.where(linalg.diagonal(curvature) <= 0, secants, 0))
    )


def about_target(cost: Cost, x: Array, u: Array) -> tuple[Cost, Array]:
    """The cost of deviations from the target (x, u), which is least at 0, and its curvature there."""
    slope, curvature = expand(cost, x, u)
    if isinstance(cost, QuadraticCost):
        return cost, curvature

    def less_its_tangent(dx: Array, du: Array) -> Array:  # so that a barrier stays where the user put it
        tangent = evaluate(cost, x, u) + linalg.dot(slope, jnp.concatenate([dx, du]))
        return evaluate(cost, x + dx, u + du) - tangent

    return less_its_tangent, curvature


def _secant(f: Callable[[Array], Array], z: Array, unit: Array) -> Array:
    """x⁴ or a dead band has no curvature at 0, yet it is not free: the shortest second difference above 0 stands in."""
    spans = 4.0 ** jnp.arange(SECANT_SPANS)
    rises = jnp.abs(jax.vmap(lambda span: f(z + span * unit) + f(z - span * unit) - 2 * f(z))(spans))
    seen = jnp.isfinite(rises) & (rises > 0)
    return jnp.where(seen & (jnp.arange(SECANT_SPANS) == linalg.first_largest(1.0 * seen)), rises / spans**2, 0).sum()
