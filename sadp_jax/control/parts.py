"""What a controller asks of its three parts. n counts measured states, N the model's states, m inputs."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from sadp_jax.control.cost import Cost
from sadp_jax.control.objectives import Objective
from sadp_jax.control.problem import Problem

Report = dict[str, Array]  # fields of `StepInfo`


class Estimator(Protocol):
    """Learns a model: a pytree with at least `A`, `B`, `offset`, `covariance` and the present state `x`."""

    def init(self, n: int, m: int) -> Any:
        """The model before any data."""

    def update(self, model: Any, y: Array, u: Array) -> tuple[Any, Report]:
        """The model after seeing that the action `u` led to the measurement `y`."""

    def reset(self, model: Any) -> Any:
        """The same model, expecting the first measurement of a new episode."""


class Critic(Protocol):
    """Learns the weights of a Q-function."""

    def init(self, n: int, m: int) -> Array:
        """The first weights, for a model with `n` states."""

    def update(self, weights: Array, problem: Problem, u: Array) -> tuple[Array, Report]:
        """New weights, given the first action `u` of the stack as a deviation from the target."""

    def value(self, weights: Array, x: Array, u: Array) -> Array:
        """Q(x, u)."""


class Decision(NamedTuple):
    """The result of an actor's update."""

    stack: Array  # (H, m)
    action: Array  # (m,)
    memory: Any
    report: Report
    model: Any  # on which the actor may have cast doubt


class Actor(Protocol):
    """Poses each step's problem and improves the stack."""

    @property
    def objective(self) -> Objective:
        """The terms of J."""

    @property
    def through_model(self) -> bool:
        """Whether ∇J passes through the predicted states."""

    def init(self, key: Array, m: int) -> tuple[Array, Any]:
        """The first stack, and whatever else the actor carries."""

    def pose(self, cost: Cost, model: Any, reference: Array) -> Problem:
        """This step's problem."""

    def update(self, memory: Any, stack: Array, J: Callable[[Array], Array], problem: Problem, model: Any) -> Decision:
        """A stack with a lower J, and the action to apply."""

    def reset(self, memory: Any, stack: Array) -> tuple[Array, Any]:
        """The stack and memory for a new episode."""

    def reseed(self, memory: Any, key: Array) -> Any:
        """The same memory with its randomness drawn from `key`, so that runs from one state differ."""
