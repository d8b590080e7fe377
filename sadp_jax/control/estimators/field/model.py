"""What the estimator tells the critic and the actor."""

from typing import NamedTuple

from jax import Array

from sadp_jax.models.nonlinear import NonlinearModel


class Model(NamedTuple):
    """A prediction with its uncertainty, where it starts, and how far it has been checked."""

    dynamics: NonlinearModel
    x: Array  # (n,)
    error: Array  # (n,): the standard deviation of a one-step prediction hereabouts
    extent: Array  # (2, n): the lowest and the highest states yet seen
    experience: Array  # the samples in which the least used input moved
    contradicted: Array  # most of the last few samples were outliers
    lost: Array  # (n,): this state has been predicted for longer than can be trusted
