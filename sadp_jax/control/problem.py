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

    def terms(self, objective: Callable[..., Array], q: QFunction, xs: Array, us: Array) -> Array:
        """The objective's terms along a rollout."""
        return objective(self.cost, q, xs, us)
