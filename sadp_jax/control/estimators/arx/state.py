"""The estimator's state, and what a user reads from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax.control.estimators.arx.changes import Tests
from sadp_jax.control.estimators.arx.fit import Fit
from sadp_jax.control.estimators.arx.level import Level
from sadp_jax.control.estimators.arx.readings import Readings
from sadp_jax.control.estimators.arx.residuals import Correlations
from sadp_jax.control.estimators.sampling import Held
from sadp_jax.models.history import History, history_shift


class Disturbances(NamedTuple):
    """Measured disturbances are further inputs of the model, whose size nobody has told. Shapes are (k,)."""

    value: Array  # the last that was measured
    seen: Array  # whether there has been one
    scale: Array  # the largest distance from the mean so far, which takes the place of an input's probe

    def observe(self, reading: Array, mean: Array, has_mean: Array) -> "Disturbances":
        """A missing value is taken to have stayed."""
        fresh = jnp.isfinite(reading)
        value = jnp.where(fresh, reading, self.value)
        return Disturbances(value, self.seen | fresh, jnp.maximum(self.scale, has_mean * jnp.abs(value - mean)))


class Estimate(NamedTuple):
    """The properties give x⁺ = Ax + Bu + offset, also for a batch of states."""

    fit: Fit
    level: Level
    readings: Readings
    tests: Tests
    correlations: Correlations
    disturbances: Disturbances | None
    first_input: Array  # (m,): what was applied at the episode's first step
    placed: Array  # whether the level has been moved to a measurement
    held: Held
    doubt: Array  # as the last step's `Decision` had it
    outage: Array  # 1 while an input is cut off, 2 once it is back and until the data are dropped, and otherwise 0
    clock: Array  # counts the steps, and wraps around

    @property
    def history(self) -> History:
        """The layout of x."""
        return History.of(self.noise.shape[-1], self.x.shape[-1], self.readings.recent_input.shape[-1])

    @property
    def lags(self) -> int:
        """How many past outputs and inputs x holds."""
        return self.history.lags

    @property
    def n_disturbances(self) -> int:
        """How many of B's last columns are for measured disturbances."""
        return self.history.m - self.first_input.shape[-1]

    @property
    def x(self) -> Array:
        """The present state, shape (N,)."""
        return self.readings.x

    @property
    def noise(self) -> Array:
        """The variance of a one-step prediction's error, shape (n,)."""
        return self.fit.noise

    def _matrices(self) -> Array:
        rows, shift = self.fit.rows, history_shift(*self.history)
        return jnp.concatenate([rows, jnp.broadcast_to(shift.astype(rows.dtype), rows.shape[:-2] + shift.shape)], -2)

    @property
    def A(self) -> Array:
        """Shape (N, N)."""
        return self._matrices()[..., : self.history.size]

    @property
    def B(self) -> Array:
        """Shape (N, m + n_disturbances)."""
        return self._matrices()[..., self.history.size :]

    @property
    def offset(self) -> Array:
        """Shape (N,)."""
        constant = self.level.y - (self.fit.rows * self.level.z[..., None, :]).sum(-1)
        return jnp.concatenate([constant, jnp.zeros_like(self.x[..., self.history.n :])], -1)

    @property
    def covariance(self) -> Array:
        """P: row i of [A B] has the covariance `noise[i]` · P. If an offset is learnt, the last entry is for it."""
        root = self.fit.root
        if self.level.has_offset:
            # The offset is counted at the running means, where it is independent of the other coefficients.
            root = jnp.pad(root, [(0, 0)] * (root.ndim - 2) + [(0, 1)] * 2)
            root = root.at[..., -1, -1].set(jnp.sqrt(self.level.variance))
        P = (root[..., :, None, :] * root[..., None, :, :]).sum(-1)
        size = P.shape[-1]
        # The diagonal is rounded up, so that the product is positive definite even in single precision.
        return (P + P.swapaxes(-1, -2)) / 2 * (1 + 4 * size * jnp.finfo(P.dtype).eps * jnp.eye(size, dtype=P.dtype))
