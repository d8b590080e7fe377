"""The practical controller's problem: linear dynamics about a steady target, with limits and a path to follow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.practical.forecast import Corridor
from sadp_jax.control.problem import Problem, QFunction
from sadp_jax.models.history import History, history_shift


class Dynamics(NamedTuple):
    """x⁺ = Fz + drift, for z = (x, u) in deviations from the target. Measured disturbances are expected to stay."""

    history: History
    rows: Array  # the model's
    drift: Array  # (n,)
    m: int
    remembers: bool  # whether x ends with the last action, so that a move can be charged

    @property
    def size(self) -> int:
        """That of x."""
        return self.history.size + self.remembers * self.m

    def predict(self, x: Array, u: Array) -> Array:
        """x⁺."""
        past, inputs = x[: self.history.size], jnp.pad(u, (0, self.history.m - self.m))
        y = linalg.dot(self.rows, jnp.concatenate([past, inputs])) + self.drift
        following = self.history.advance(past, inputs, y)
        return jnp.concatenate([following, u]) if self.remembers else following

    def _widened(self, pulled: Array, remembered: Array) -> Array:
        past, inputs = pulled[: self.history.size], pulled[self.history.size :][: self.m]
        return jnp.concatenate([past, 0 * remembered, inputs + remembered] if self.remembers else [past, inputs])

    def pull_back(self, matrix: Array) -> Array:
        """Fᵀ·matrix."""
        return self._widened(self.history.pull_back(self.rows, matrix[: self.history.size]), matrix[-self.m :])

    def matrix(self) -> Array:
        """F."""
        F = jnp.concatenate(
            [self.rows, history_shift(*self.history), jnp.zeros((self.remembers * self.m, self.rows.shape[1]))]
        )
        return self._widened(F.T, jnp.eye(self.size)[-self.m :]).T

    def spread(self, rows: Array) -> Array:
        """Rows for the outputs and the inputs, as rows for z: 0 for all that lies between."""
        n = self.history.n
        return jnp.concatenate([rows[:n], jnp.zeros((self.size - n, rows.shape[1])), rows[n:]])


@dataclass(frozen=True, eq=False)
class Tracking(Problem):
    """`cost` is that of the measurements and the action about the target; moves and the path come on top."""

    dynamics: Dynamics
    curvature: Array  # of the whole running cost, in z
    weights: Array  # (n,): its diagonal, for the measurements
    quadratic: bool  # whether the curvature is the whole cost
    shortfall: Array  # (n,), from the reference to the target
    lower: Array  # (m,): the bounds on the action itself, not on its deviation
    upper: Array
    previous: Array  # (m,): the last action, less its probe where moves are charged or limited
    applied: Array  # and with it
    start: Array  # (H, m): the last stack, one step on
    move_weight: Array | None
    corridor: Corridor | None
    at_limit: Array | bool  # whether a limit on a measurement holds the target
    path: Array | None  # (preview + 1, n + m): each step's own outputs and inputs to aim for, less the target's
    tilt: Array | None = None  # (H + 1, len(z) + 1): what the path adds to each step's Q, as a slope and a constant

    def terms(self, objective: Callable[..., Array], q: QFunction, xs: Array, us: Array) -> Array:
        if self.path is None and self.move_weight is None:
            return super().terms(objective, q, xs, us)
        # An objective knows no time, so what varies with it travels in further entries of x and u.
        (horizon, m), size, n = us.shape, xs.shape[1], len(self.weights)
        moves = us - xs[:-1, -m:] if self.move_weight is not None else us
        if self.path is not None and self.tilt is not None:
            path = jnp.pad(self.path, ((0, horizon), (0, 0)))[: horizon + 1]
            xs = jnp.concatenate([xs, self.tilt, xs[:, :n] - path[:, :n]], 1)
            us = jnp.concatenate([us, moves, us - path[:-1, n:]], 1)
        else:
            us = jnp.concatenate([us, moves, us], 1)

        def running(x: Array, u: Array) -> Array:
            paid = self.cost(x if self.tilt is None else x[-n:], u[-m:])
            return paid if self.move_weight is None else paid + linalg.symmetric_form(self.move_weight, u[m:-m])

        def to_go(x: Array, u: Array) -> Array:
            z = jnp.concatenate([x[:size], u[:m], jnp.ones(1)])
            return q(x[:size], u[:m]) + (0 if self.tilt is None else linalg.dot(x[size:-n], z))

        return objective(running, to_go, xs, us)
