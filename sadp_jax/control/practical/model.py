"""The learnt model of the practical controller, and how lags are laid out in its state."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.practical.disturbance import Disturbance
from sadp_jax.control.practical.evidence import Evidence


class AdaptiveModel(NamedTuple):
    """x⁺ = Ax + Bu + offset, for the state x of size N = n + lags·(n + m), which begins with the n measurements."""

    A: Array  # (N, N)
    B: Array  # (N, m)
    offset: Array  # (N,)
    x: Array  # (N,)
    root: Array  # (d, d): a triangular square root of the covariance
    noise: Array  # (n,): the variance of a one-step prediction's error
    evidence: Evidence
    centre: Array  # (n,): the first measurement, subtracted so that large constants cost no digits
    usual_input: Array  # (m,)
    motion: Array  # (n,): the mean square of recent moves
    disturbance: Disturbance
    alarms: Array  # (n + 2m,)
    last_inputs: Array  # ((lags + 1)·m,): those of the last transition
    proof: Array  # (m,): from -1 to 2; at 1, changes of that input have had their predicted effect
    tainted: Array  # steps for which an outlier is still part of x
    streak: Array  # complete measurements in a row; -1 before an episode's first
    centred: Array

    @property
    def covariance(self) -> Array:
        """P, shape (d, d): row i of the parameters has covariance `noise[i]` · P."""
        P = (self.root[..., :, None, :] * self.root[..., None, :, :]).sum(-1)
        size = P.shape[-1]
        # The diagonal is rounded up, so that the product is positive definite even in single precision.
        return (P + P.swapaxes(-1, -2)) / 2 * (1 + 4 * size * jnp.finfo(P.dtype).eps * jnp.eye(size, dtype=P.dtype))

    @property
    def lags(self) -> int:
        """How many past outputs and inputs the state holds."""
        n, (size, m) = self.noise.shape[-1], self.B.shape[-2:]
        return (size - n) // (n + m)

    @property
    def input_columns(self) -> slice:
        """Where the past and present inputs are in (x, u)."""
        size, m = self.B.shape
        return slice(size - self.lags * m, size + m)

    @property
    def input_effects(self) -> Array:
        """What they add to the next measurement, shape (n, (lags + 1)·m)."""
        n = len(self.noise)
        return jnp.concatenate([self.A[:n], self.B[:n]], 1)[:, self.input_columns]

    def doubted(self, doubt: Array) -> "AdaptiveModel":
        """With `doubt`, the alarm goes off at the next sample, and the model is learnt afresh."""
        return self._replace(alarms=self.alarms + 2 * doubt)

    def at_rest(self) -> tuple[Array, Array]:
        """The matrices (N, n) and (N, m) that give the state of a plant that rests at y under u."""
        n, m, lags = len(self.noise), self.B.shape[1], self.lags
        rows = jnp.asarray(np.eye(n + m)[[*range(n)] * (lags + 1) + [*range(n, n + m)] * lags])
        return rows[:, :n], rows[:, n:]

    def resting(self, y: Array, u: Array) -> Array:
        """The state, shape (N,), of a plant that rests at y under u."""
        return jnp.concatenate([y] * (self.lags + 1) + [u] * self.lags)

    @property
    def origin(self) -> Array:
        """The state, shape (N,), from which the filter's regressors (x - origin, u, 1) are counted."""
        return self.resting(self.centre, jnp.zeros_like(self.usual_input))

    def predict(self, u: Array) -> Array:
        """The next state."""
        return linalg.dot(self.A, self.x) + linalg.dot(self.B, u) + self.offset
