"""What the critic and the actor work on at one step: a model, a state and a cost, seen from the target."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control.cost import Cost


class Problem(NamedTuple):
    """A control problem in deviations from the target: x and u are 0 there. N is the model's state size."""

    A: Array  # (N, N)
    B: Array  # (N, m)
    drift: Array  # (N,); 0 if the target is an equilibrium of the model
    x: Array  # (N,), the present state
    u_target: Array  # (m,)
    cost: Cost
    discount: Array | float = 1.0
    curvature: Array | None = None  # (N + m, N + m), of the cost at the target
    quadratic: bool = False  # whether the curvature is the whole cost
    shortfall: Array | None = None  # (n,), from the reference to the target

    def predict(self, x: Array, u: Array) -> Array:
        """The model's next state."""
        return linalg.dot(self.A, x) + linalg.dot(self.B, u) + self.drift

    def rollout(self, us: Array) -> Array:
        """The states x₀ … x_H, shape (H + 1, N), under the actions `us` of shape (H, m)."""

        def advance(x: Array, u: Array) -> tuple[Array, Array]:
            x = self.predict(x, u)
            return x, x

        return jnp.concatenate([self.x[None], lax.scan(advance, self.x, us, unroll=len(us) <= 8)[1]])


QFunction = Callable[[Array, Array], Array]
