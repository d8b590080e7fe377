"""What the critic and the actor work on at one step.

A plan's state is s = (x, u), with the input that led to x. The running cost is then a function of s alone, and a
limit on the input's rate is a bound that depends on s.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from sadp_jax.control.cost import Cost, evaluate
from sadp_jax.control.problem import Problem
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
class Task(Problem):
    """A problem on a nonlinear model. Unlike those of `Problem`, these fields are not deviations. D = n + m."""

    dynamics: NonlinearModel
    start: Array  # (D,): s now
    target: Array  # (D,): the steady s for the reference
    rows: Array  # (n, D): [A B] at the target
    curvature: Array  # (D, D): of the cost at the target, positive definite
    stage: Callable[[Array], Array]  # the running cost of one s
    scale: Array  # how much that varies over the ranges
    lower: Array  # (H, m): the bounds on each planned action
    upper: Array
    du_max: Array  # (m,)
