"""What the critic and the actor work on at one step.

A plan's state is s = (x, u), with the input that led to x. The running cost is then a function of s alone, and a
limit on the input's rate is a bound that depends on s.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from sadp_jax.control.constraints import Constraints
from sadp_jax.control.cost import Cost, evaluate
from sadp_jax.control.nonlinear.actor.fence import Fence
from sadp_jax.models.features import wrap
from sadp_jax.models.nonlinear import NonlinearModel
from sadp_jax.pytree import pytree, static


@pytree
class PeriodicCost:
    """A user's cost, which is given the angles of the error within ±π."""

    cost: Cost
    angles: tuple[int, ...] = static()

    def __call__(self, error: Array, u: Array) -> Array:
        return evaluate(self.cost, wrap(jnp.asarray(error, float), self.angles), u)


@dataclass(frozen=True, eq=False)
class Task:
    """A control problem on a nonlinear model. D = n + m."""

    dynamics: NonlinearModel
    start: Array  # (D,): s now
    reference: Array  # (n,)
    x_target: Array  # (n,): the steady state for the reference
    u_target: Array  # (m,)
    rows: Array  # (n, D): [A B] at the target
    curvature: Array  # (D, D): of the cost at the target, positive definite
    stage: Callable[[Array], Array]  # the running cost of one s, with what it pays for passing the fence
    scale: Array  # how much the running cost varies over the ranges
    lower: Array  # (H, m): the bounds on each planned action
    upper: Array
    constraints: Constraints
    fence: Fence | None

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.x_target)
