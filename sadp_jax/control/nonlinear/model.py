"""What the estimator tells the critic and the actor."""

from typing import NamedTuple

from jax import Array

from sadp_jax.models.nonlinear import NonlinearModel


class Model(NamedTuple):
    """A prediction with its uncertainty, and where it starts."""

    dynamics: NonlinearModel
    x: Array  # (n,)
    u: Array  # (m,): the input that was applied last
    experience: Array  # the samples in which the least used input moved
    lost: Array  # a state has been predicted for longer than can be trusted
