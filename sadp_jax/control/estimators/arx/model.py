"""What the estimator tells the critic and the actor: a prediction, its uncertainty, and how far it has been checked."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax.linalg import dot
from sadp_jax.models.history import History


class Validation(NamedTuple):
    """What the data say of the model beyond its covariance."""

    samples: Array  # since the plant last changed
    freedom: Array  # (m,): the degrees of freedom of the noise estimate, with what a prior is worth for each input
    excitation: Array  # (m,): the sum of the squared input moves that the other regressors do not explain
    confirmed: Array  # (m,): since the last surprise, moves of this input have had their predicted effect
    too_short: Array
    suspected_short: Array
    doubt: (
        Array  # (n,): how far an output that is missing may be from its prediction, in standard deviations of the noise
    )
    lost: Array  # (n,): this output has been predicted for longer than can be trusted


class Model(NamedTuple):
    """y⁺ = usual_next + rows·(z - usual), for z = (x, u, d) of size D, with d the measured disturbances."""

    rows: Array  # (n, D)
    usual: Array  # (D,): the running mean of z, near which predictions are best
    usual_next: Array  # (n,)
    x: Array  # (N,)
    last: Array  # (n,): the measurement before
    root: Array  # (D, D): S, upper triangular; row i has the covariance noise[i]·SSᵀ
    noise: Array  # (n,): the variance of a one-step prediction's error
    offset_variance: Array  # in noise variances
    disturbance: Array | None  # the present d
    rest: Array  # (m,): the input that held the plant when the episode began
    recent_input: Array  # (m,)
    validation: Validation

    @property
    def history(self) -> History:
        """The layout of x, in which the disturbances count as further inputs."""
        return History.of(len(self.rows), len(self.x), len(self.usual) - len(self.x))

    @property
    def actions(self) -> slice:
        """Where u is in z."""
        return slice(len(self.x), len(self.x) + len(self.rest))

    def inputs(self, u: Array) -> Array:
        """(u, d)."""
        return u if self.disturbance is None else jnp.concatenate([u, self.disturbance])

    def output(self, x: Array, inputs: Array) -> Array:
        """The next measurement."""
        return self.usual_next + dot(self.rows, jnp.concatenate([x, inputs]) - self.usual)

    def by_input(self, values: Array) -> Array:
        """Sum the last axis, which runs over z, over the lags of each of the m inputs."""
        return self.history.by_signal(values)[..., len(self.rows) :][..., : len(self.rest)]

    def steady_input_errors(self) -> Array:
        """The standard error of each input's effect summed over its lags, shape (m,), in those of the noise."""
        return jnp.sqrt((self.by_input(self.root.T) ** 2).sum(0))
