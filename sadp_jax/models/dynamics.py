"""Linear dynamics about a steady state, in a form that makes use of the shifts in a model with lags."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.models.history import History, delayed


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

    @property
    def measured(self) -> Array:
        """The first n rows of F. The others are a shift, which costs no arithmetic."""
        past, inputs = jnp.split(self.rows, [self.history.size], 1)
        return jnp.concatenate([past, jnp.zeros((len(past), self.size - past.shape[1])), inputs[:, : self.m]], 1)

    def _shifted(self, matrix: Array, axis: int) -> list[Array]:
        """The pieces of the product of that shift with one axis of a matrix, which then runs over z."""
        (n, inputs, lags), outputs, size = self.history, self.history.outputs, self.history.size

        def part(start: int, end: int) -> Array:
            return lax.slice_in_dim(matrix, start, end, axis=axis)

        def blank(length: int) -> Array:
            return jnp.zeros((*matrix.shape[:axis], length, *matrix.shape[axis + 1 :]))

        remembered = part(size, self.size) if self.remembers else blank(self.m)
        if not lags:
            return [blank(self.size), remembered]
        older = [part(n, outputs), blank(n), part(outputs + inputs, size), blank(inputs + self.size - size)]
        return [*older, part(outputs, outputs + self.m) + remembered]

    def pull_back(self, matrix: Array) -> Array:
        """Fᵀ·matrix."""
        return linalg.outer_sum(self.measured, matrix[: self.history.n]) + jnp.concatenate(self._shifted(matrix, 0))

    def congruence(self, V: Array) -> Array:
        """FᵀVF for a symmetric V, in O(N²) operations for each measured row of F."""
        n = self.history.n
        if not self.history.lags:
            return self.pull_back(self.pull_back(V).T)
        halves = jnp.concatenate(self._shifted(V[:n], 1), 1) + linalg.dot(V[:n, :n], self.measured) / 2
        measured = linalg.outer_sum(self.measured, halves) + linalg.outer_sum(halves, self.measured)
        return measured + jnp.block([self._shifted(band, 1) for band in self._shifted(V, 0)])

    def unrolled(self, x: Array, horizon: int) -> Callable[[Array], tuple[Array, Callable[[int], Array]]]:
        """A function from a stack to the outputs, shape (H, n), and to the state after any number of its steps.

        It is one product with the response to a pulse, so its derivatives take far less time than a rollout's.
        """
        history, past = self.history, x[: self.history.size]

        def output(x: Array, inputs: Array) -> Array:
            return linalg.dot(self.rows, jnp.concatenate([x, inputs])) + self.drift

        free = history.simulate(output, past, jnp.zeros((horizon, history.m)))
        slopes = delayed(history.pulse_responses(self.rows, horizon)[..., history.n :][..., : self.m])
        slopes = slopes.transpose(2, 3, 0, 1).reshape(-1, free.size)

        def follow(us: Array) -> tuple[Array, Callable[[int], Array]]:
            ys = free + (us.reshape(-1, 1) * slopes).sum(0).reshape(free.shape)

            def after(steps: int) -> Array:
                state = history.after(steps, past, ys, jnp.pad(us, ((0, 0), (0, history.m - self.m))))
                return jnp.concatenate([state, us[steps - 1] if steps else x[-self.m :]]) if self.remembers else state

            return ys, after

        return follow

    def matrix(self) -> Array:
        """F."""
        shift = jnp.concatenate(self._shifted(jnp.eye(self.size)[self.history.n :], 1), 1)
        return jnp.concatenate([self.measured, shift])

    def weights(self, curvature: Array) -> Array:
        """A curvature in the outputs and the inputs, as one in z."""
        return self.spread(self.spread(curvature).T)

    def spread(self, rows: Array) -> Array:
        """Rows for the outputs and the inputs, as rows for z: 0 for all that lies between."""
        n = self.history.n
        return jnp.concatenate([rows[:n], jnp.zeros((self.size - n, rows.shape[1])), rows[n:]])
