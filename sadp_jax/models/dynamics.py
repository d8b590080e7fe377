"""Linear dynamics about a steady state, in a form that makes use of the shifts in a model with lags."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.models.history import History, history_shift


class Dynamics(NamedTuple):
    """x⁺ = Fz + drift, for z = (x, u) in deviations from the target. Measured disturbances are expected to stay."""

    history: History
    rows: Array  # the model's
    drift: Array  # (n,)
    m: int
    remembers: bool  # whether x ends with the last action, so that a move can be charged

    @classmethod
    def without_lags(cls, rows: Array) -> "Dynamics":
        """For F = `rows`."""
        n, m = len(rows), rows.shape[1] - len(rows)
        return cls(History(n, m, 0), rows, jnp.zeros(n), m, remembers=False)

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

    def weights(self, curvature: Array) -> Array:
        """A curvature in the outputs and the inputs, as one in z."""
        return self.spread(self.spread(curvature).T)

    def spread(self, rows: Array) -> Array:
        """Rows for the outputs and the inputs, as rows for z: 0 for all that lies between."""
        n = self.history.n
        return jnp.concatenate([rows[:n], jnp.zeros((self.size - n, rows.shape[1])), rows[n:]])
