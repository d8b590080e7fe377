"""What a controller asks of its three parts. n counts measured states, N the model's states, m inputs."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from sadp_jax.control.constraints import Constraints
from sadp_jax.control.cost import Cost
from sadp_jax.control.objectives import Objective
from sadp_jax.control.problem import QFunction
from sadp_jax.control.report import Report


class Estimator(Protocol):
    """Learns a model. Its state is its own; that of a linear one shows users `A`, `B`, `offset` and `covariance`."""

    def init(self, n: int, m: int) -> Any:
        """The state before any data."""

    def update(self, state: Any, y: Array, u: Array) -> tuple[Any, Report]:
        """The state after seeing that the action `u` led to `y`. Any measured disturbances follow the n outputs."""

    def model(self, state: Any) -> Any:
        """All that the critic and the actor may know: a prediction from the present state, and its uncertainty."""

    def reset(self, state: Any) -> Any:
        """The same state, expecting the first measurement of a new episode."""


class Critic(Protocol):
    """Learns the weights of a Q-function."""

    def init(self, n: int, m: int) -> Array:
        """The first weights, for a model with `n` states."""

    def update(self, weights: Array, problem: Any, u: Array) -> tuple[Array, Report]:
        """New weights, given the actor's `Problem` and the stack's first action as a deviation from the target."""

    def value(self, weights: Array, x: Array, u: Array) -> Array:
        """Q(x, u)."""


class Last(NamedTuple):
    """What the step before has left."""

    action: Array  # (m,): as it was applied, if that is known
    stack: Array  # (H, m)
    memory: Any


class Offer(NamedTuple):
    """What a learner tells the supervisor of a backup."""

    proven: Array  # its predictions have been good, so it could drive
    lost: Array  # it no longer has a model to drive by
    # (another's action, whether to probe, its last one) -> that within the hard limits, with the probe and without
    admit: Callable[[Array, Array | bool, Array], tuple[Array, Array]]
    y: Array  # (n,): the measurement, with what is missing predicted as far as that can be trusted
    rest: Array  # (m,): the action for when nothing is known
    constraints: Constraints


class Decision(NamedTuple):
    """The result of an actor's update."""

    stack: Array  # (H, m)
    action: Array  # (m,)
    memory: Any
    report: Report
    terms: Array | None = None  # (H,): of the objective, if the actor has them at hand
    offer: Offer | None = None  # from an actor that can work beside a backup


class Actor(Protocol):
    """Poses each step's problem and improves the stack."""

    @property
    def objective(self) -> Objective:
        """The terms of J."""

    def init(self, key: Array, m: int) -> tuple[Array, Any]:
        """The first stack, and whatever else the actor carries."""

    def pose(self, cost: Cost, model: Any, reference: Array, last: Last) -> Any:
        """This step's `Problem`. The reference has shape (n,), or with a preview (preview + 1, n)."""

    def update(self, memory: Any, stack: Array, problem: Any, q: QFunction, model: Any) -> Decision:
        """A stack with a lower J, and the action to apply."""

    def reset(self, memory: Any, stack: Array) -> tuple[Array, Any]:
        """The stack and memory for a new episode."""

    def reseed(self, memory: Any, key: Array) -> Any:
        """The same memory with its randomness drawn from `key`, so that runs from one state differ."""
