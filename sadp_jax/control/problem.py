"""What the critic and the actor work on at one step: a model, a state and a cost, seen from the target."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from sadp_jax.control.cost import Cost

QFunction = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Problem:
    """A control problem in deviations from the target: x and u are 0 there. N is the model's state size."""

    predict: Callable[[Array, Array], Array]  # the next state, by a model that need not be linear
    x: Array  # (N,), the present state
    u_target: Array  # (m,)
    cost: Cost
    discount: Array | float

    def rollout(self, us: Array) -> Array:
        """The states x₀ … x_H, shape (H + 1, N), under the actions `us` of shape (H, m)."""

        def advance(x: Array, u: Array) -> tuple[Array, Array]:
            x = self.predict(x, u)
            return x, x

        return jnp.concatenate([self.x[None], lax.scan(advance, self.x, us, unroll=len(us) <= 8)[1]])


@dataclass(frozen=True, eq=False)
class Tracking(Problem):
    """A problem with a steady target, its expansion there, and limits."""

    rows: Array  # (n, N + m): the measured rows of [A B]; the others move the history along
    curvature: Array  # (N + m, N + m), of the cost
    weights: Array  # (n,): its diagonal, for the measurements
    quadratic: bool  # whether the curvature is the whole cost
    shortfall: Array  # (n,), from the reference to the target
    lower: Array  # (m,): the bounds on the action itself, not on its deviation
    upper: Array
