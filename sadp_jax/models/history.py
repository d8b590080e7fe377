"""How past outputs and inputs are laid out in a model's state."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sadp_jax import capacity, checks


def model_size(n: int, m: int, lags: int) -> int:
    """N, if it is within the limit."""
    return checks.count("the model's size, n + lags·(n + m),", n + lags * (n + m), most=capacity.STATES)


def history_shift(n: int, m: int, lags: int) -> np.ndarray:
    """The rows of [A B] that move the history along, for the state (yₖ, yₖ₋₁ … yₖ₋ₗ, uₖ₋₁ … uₖ₋ₗ)."""
    outputs, size = n * (lags + 1), model_size(n, m, lags)
    sources = [*range(outputs - n), *range(size, size + m), *range(outputs, size - m)] if lags else []
    return np.eye(size + m)[sources]


def delayed(response: Array) -> Array:
    """From a response (H, n, m) to pulses at the first step, that (H, n, H, m) to pulses at each step."""
    steps = np.arange(len(response))
    return jnp.concatenate([response, jnp.zeros_like(response[:1])])[
        np.where(np.tri(len(steps)), steps[:, None] - steps, len(steps))
    ].swapaxes(1, 2)


class History(NamedTuple):
    """The layout of x = (yₖ, yₖ₋₁ … yₖ₋ₗ, uₖ₋₁ … uₖ₋ₗ) and of z = (x, uₖ), for n outputs and m inputs."""

    n: int
    m: int
    lags: int

    @classmethod
    def of(cls, n: int, size: int, m: int) -> "History":
        """The layout of a state with `size` entries."""
        return cls(n, m, (size - n) // (n + m))

    @classmethod
    def with_lags(cls, size: int, m: int, lags: int) -> "History":
        """The same, if the lags are known and n is not. A model's B has the shape (size, m)."""
        return cls((size - lags * m) // (lags + 1), m, lags)

    @property
    def outputs(self) -> int:
        """How many entries are outputs."""
        return self.n * (self.lags + 1)

    @property
    def size(self) -> int:
        """N, the size of x."""
        return model_size(*self)

    @property
    def signal(self) -> np.ndarray:
        """For each entry of z, which of the n + m signals it is."""
        return np.array([*range(self.n)] * (self.lags + 1) + [*range(self.n, self.n + self.m)] * (self.lags + 1))

    @property
    def age(self) -> np.ndarray:
        """For each entry of z, its lag."""
        return np.r_[np.arange(self.lags + 1).repeat(self.n), np.roll(np.arange(self.lags + 1), -1).repeat(self.m)]

    def steady(self, y: Array, u: Array) -> Array:
        """z for a plant that rests at y under u."""
        return jnp.concatenate([jnp.tile(y, self.lags + 1), jnp.tile(u, self.lags + 1)])

    def by_signal(self, values: Array) -> Array:
        """Sum the last axis, which runs over z, over the lags of each signal."""
        parts = ((values[..., : self.outputs], self.n), (values[..., self.outputs :], self.m))
        return jnp.concatenate([part.reshape(*values.shape[:-1], -1, width).sum(-2) for part, width in parts], -1)

    def so_far(self, values: Array) -> Array:
        """Running sums over each input's lags, of values whose last axis runs over z: shape (..., lags + 1, m)."""
        inputs = values[..., self.outputs :].reshape(*values.shape[:-1], self.lags + 1, self.m)
        return jnp.cumsum(jnp.concatenate([inputs[..., -1:, :], inputs[..., :-1, :]], -2), inputs.ndim - 2)

    def advance(self, x: Array, u: Array, y: Array) -> Array:
        """The state after u has led to y."""
        if not self.lags:
            return y
        return jnp.concatenate([y, x[: self.outputs - self.n], u, x[self.outputs : -self.m]])

    def simulate(self, output: Callable[[Array, Array], Array], x: Array, us: Array) -> Array:
        """The outputs, shape (H, n), that follow the state x under the inputs `us`."""

        def advance(x: Array, u: Array) -> tuple[Array, Array]:
            return self.advance(x, u, y := output(x, u)), y

        return lax.scan(advance, x, us)[1]

    def after(self, steps: int, x: Array, ys: Array, us: Array) -> Array:
        """The state when the first `steps` of those inputs have led to those outputs."""
        outputs = jnp.concatenate([ys[:steps][::-1].ravel(), x[: self.outputs]])
        inputs = jnp.concatenate([us[:steps][::-1].ravel(), x[self.outputs :]])
        return jnp.concatenate([outputs[: self.outputs], inputs[: self.size - self.outputs]])

    def regressors(self, x: Array, ys: Array, us: Array) -> Array:
        """z at each of those steps, shape (H, D)."""
        newest_first = jnp.concatenate([ys[::-1].ravel(), x[: self.outputs], us[::-1].ravel(), x[self.outputs :]])
        left, first_input = len(us) - np.arange(len(us))[:, None], ys.size + self.outputs
        outputs = left * self.n + np.arange(self.outputs)
        inputs = first_input + (left - 1) * self.m + np.roll(np.arange((self.lags + 1) * self.m), -self.m)
        return newest_first[np.hstack([outputs, inputs])]

    def pulse_responses(self, rows: Array, steps: int) -> Array:
        """The outputs, shape (steps, n, n + m), after a unit error in each output and a unit pulse of each input."""
        n, lagged = self.n, rows[:, self.outputs :].reshape(self.n, self.lags + 1, self.m).swapaxes(0, 1)
        direct = jnp.concatenate([lagged[-1:], lagged[:-1], jnp.zeros((steps, n, self.m))])[:steps]
        direct = jnp.concatenate([np.eye(steps * n, n).reshape(steps, n, n), direct], 2)

        def advance(past: Array, direct: Array) -> tuple[Array, Array]:
            now = direct + (rows[:, None, : self.outputs] * past).sum(-1)
            return jnp.concatenate([now.T, past[:, :-n]], 1), now

        return lax.scan(advance, jnp.zeros((n + self.m, self.outputs)), direct)[1]
