"""What the actor minimises: a discounted sum with one term for each action of the stack.

An objective maps the running cost r, the critic's Q, the predicted states x₀ … x_H and the actions u₀ … u_H₋₁ to
its H terms.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control.cost import Cost
from sadp_jax.control.problem import Model, Problem, QFunction

Objective = Callable[[Cost, QFunction, Array, Array], Array]


def running(r: Cost, q: QFunction, xs: Array, us: Array) -> Array:
    """r(xᵢ₊₁, uᵢ): MPC with no terminal cost."""
    return jax.vmap(r)(xs[1:], us)


def published(r: Cost, q: QFunction, xs: Array, us: Array) -> Array:
    """Q(xᵢ₊₁, uᵢ): the paper's stack, which pairs each action with the state that it leads to."""
    return jax.vmap(q)(xs[1:], us)


def stacked(r: Cost, q: QFunction, xs: Array, us: Array) -> Array:
    """Q(xᵢ, uᵢ): the stack for a Q-function that satisfies the Bellman equation."""
    return jax.vmap(q)(xs[:-1], us)


def rollout(r: Cost, q: QFunction, xs: Array, us: Array) -> Array:
    """r(xᵢ, uᵢ), with Q in the last place: optimal when Q is."""
    return jnp.concatenate([jax.vmap(r)(xs[:-2], us[:-1]), q(xs[-2], us[-1])[None]])


OBJECTIVES: dict[str, Objective] = {"rollout": rollout, "stacked": stacked, "running": running}


def states(problem: Problem[Model], us: Array) -> Array:
    """x₀ … x_H, in deviations from the target like the actions `us`."""

    def advance(x: Array, u: Array) -> tuple[Array, Array]:
        x = problem.predict(x, u)
        return x, x

    return jnp.concatenate([problem.x[None], lax.scan(advance, problem.x, us, unroll=len(us) <= 8)[1]])


def terms(
    objective: Objective, problem: Problem[Model], q: QFunction, stack: Array, through_model: bool = True
) -> Array:
    """The objective's terms, shape (H,), for a stack of shape (H, m)."""
    xs = states(problem, us := stack - problem.u_target)
    return objective(problem.cost, q, xs if through_model else lax.stop_gradient(xs), us)


def total(
    objective: Objective, problem: Problem[Model], q: QFunction, stack: Array, through_model: bool = True
) -> Array:
    """J, the discounted sum of the terms."""
    return discounted(terms(objective, problem, q, stack, through_model), problem.spec.discount)


def discounted(found: Array, discount: Array | float) -> Array:
    """The sum of the terms, each counting `discount` times as much as the one before."""
    return linalg.dot(jnp.stack([jnp.asarray(discount, float) ** i for i in range(len(found))]), found)
