"""How past outputs and inputs are laid out in a model's state."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import capacity, checks


def model_size(n: int, m: int, lags: int) -> int:
    """N, if it is within the limit."""
    return checks.count("the model's size, n + lags·(n + m),", n + lags * (n + m), most=capacity.STATES)


def history_shift(n: int, m: int, lags: int) -> np.ndarray:
    """The rows of [A B] that move the history along, for the state (yₖ, yₖ₋₁ … yₖ₋ₗ, uₖ₋₁ … uₖ₋ₗ)."""
    outputs, size = n * (lags + 1), model_size(n, m, lags)
    sources = [*range(outputs - n), *range(size, size + m), *range(outputs, size - m)] if lags else []
    return np.eye(size + m)[sources]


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

    def by_age(self, values: Array) -> Array:
        """Arrange the last axis, which runs over z, by lag and signal: shape (..., lags + 1, n + m)."""
        outputs, inputs = (
            part.reshape(*values.shape[:-1], self.lags + 1, -1) for part in jnp.split(values, [self.outputs], -1)
        )
        return jnp.concatenate([outputs, jnp.concatenate([inputs[..., -1:, :], inputs[..., :-1, :]], -2)], -1)

    def advance(self, x: Array, u: Array, y: Array) -> Array:
        """The state after u has led to y."""
        if not self.lags:
            return y
        return jnp.concatenate([y, x[: self.outputs - self.n], u, x[self.outputs : -self.m]])

    def pull_back(self, rows: Array, matrix: Array) -> Array:
        """[A B]ᵀ·matrix for the model with these measured rows. The rest of [A B] is a shift, which costs nothing."""
        n, m, outputs = self.n, self.m, self.outputs
        measured = sum(jnp.outer(row, line) for row, line in zip(rows, matrix[:n], strict=True))
        if not self.lags:
            return jnp.asarray(measured)
        blank = jnp.zeros((n + m, matrix.shape[1]))
        shifted = [matrix[n:outputs], blank[:n], matrix[outputs + m :], blank[:m], matrix[outputs : outputs + m]]
        return measured + jnp.concatenate(shifted)
