"""An extended Kalman filter of the state, on the learnt model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.models import nonlinear
from sadp_jax.models.features import Basis, wrap

UNKNOWN = 1e2  # the variance of a state that has not been measured yet


class Tuning(NamedTuple):
    """How the regression's noise variance is shared out. A change is the difference of two readings."""

    sensor: float = 0.5
    process: float = 0.02
    jump: float = 16.0  # a squared innovation of more variances than this is the model's fault, not the sensor's


class Belief(NamedTuple):
    """A Gaussian over the state."""

    x: Array  # (n,)
    covariance: Array  # (n, n), in half ranges


def ignorant(basis: Basis) -> Belief:
    """The belief before an episode's first measurement."""
    return Belief(basis.centre[: basis.n], UNKNOWN * jnp.eye(basis.n))


def predict(tuning: Tuning, belief: Belief, model: nonlinear.NonlinearModel, u: Array) -> tuple[Belief, Array]:
    """The belief one step later, and the model's leverage on the way."""
    n, z = len(belief.x), jnp.concatenate([belief.x, u])[:, None]
    following, slopes = nonlinear.linearise(model, z)
    A = slopes[0, :, :n] * model.basis.spread[:n] / model.basis.spread[:n, None]
    leverage = nonlinear.leverage(model, z)[:, 0]
    drift = linalg.diagonal_matrix(model.noise * (tuning.process + leverage))
    return Belief(following[:, 0], linalg.dot(A, linalg.dot(belief.covariance, A.T)) + drift), leverage


def correct(tuning: Tuning, belief: Belief, model: nonlinear.NonlinearModel, y: Array) -> Belief:
    """The belief after a measurement, one entry at a time, so that NaN can be left out."""
    n, spread, sensor = len(y), model.basis.spread[: len(y)], tuning.sensor * model.noise
    seen = ~jnp.isnan(y)
    innovations = wrap(jnp.where(seen, y, belief.x) - belief.x, model.basis.angles) / spread
    excess = jnp.maximum(innovations**2 - tuning.jump * (linalg.diagonal(belief.covariance) + sensor), 0)

    def measure(carry: tuple[Array, Array], entry: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (shift, P), (unit, innovation, variance, is_seen) = carry, entry
        column = linalg.dot(P, unit)
        gain = is_seen * column / (linalg.dot(column, unit) + variance)
        kept = jnp.eye(n) - jnp.outer(gain, unit)  # Joseph's form, which stays positive in single precision
        P = linalg.dot(kept, linalg.dot(P, kept.T)) + variance * jnp.outer(gain, gain)
        return (shift + gain * (innovation - linalg.dot(shift, unit)), P), None

    first = (jnp.zeros(n), belief.covariance + linalg.diagonal_matrix(excess))
    (shift, P), _ = lax.scan(measure, first, (jnp.eye(n), innovations, sensor, seen))
    # Counted from the reading, so that an angle stays on the user's turn.
    return Belief(jnp.where(seen, y - spread * innovations, belief.x) + spread * shift, (P + P.T) / 2)
