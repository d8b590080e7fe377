"""What a controller asks of its parts. n counts the measurements, N the model's states and m the inputs.

A part is generic in the model that it needs, so mypy refuses parts that do not fit together.
"""

from typing import Any, NamedTuple, Protocol, TypeVar

from jax import Array

from sadp_jax.control.problem import Decision, M, Model, Problem, QFunction, Same
from sadp_jax.control.report import Plan, Report
from sadp_jax.models.linear import LinearModel
from sadp_jax.models.nonlinear import NonlinearModel
from sadp_jax.models.structure import Structure

Needed = TypeVar("Needed", bound=Model, contravariant=True)


class Estimator(Protocol[M]):
    """Learns a model. Its state is its own."""

    def init(self, n: int, m: int) -> Any:
        """The state before any data."""

    def update(self, state: Any, y: Array, u: Array) -> tuple[Any, Report]:
        """The state after seeing that the action `u` led to `y`. Any measured disturbances follow the n outputs."""

    def model(self, state: Any) -> M:
        """All that the other parts may know."""

    def reset(self, state: Any) -> Any:
        """The same state, expecting the first measurement of a new episode."""

    def told(self, state: Any, disconnected: Array, doubt: Array) -> Any:
        """The same state, knowing what the rules have found: see `Decision`."""
        return state

    def learnt(self, state: Any) -> LinearModel | NonlinearModel:
        """For `Agent.model`."""
        raise ValueError("pid and lqr learn no model")

    def plan(self, state: Any, stack: Array) -> Plan:
        """For `Agent.plan`."""
        raise ValueError("only an agent from controller() knows how certain its plan is")

    def structure(self, state: Any) -> Structure:
        """For `Agent.structure`."""
        raise ValueError("only an agent from controller() knows how certain its model is")


class Target(Protocol[Same]):
    """Chooses the state and the input to steer for."""

    def aim(self, problem: Problem[Same]) -> Problem[Same]:
        """The problem as it is seen from that target, given the problem whose target is the reference itself."""


class Critic(Protocol[Needed]):
    """Learns the weights of a Q-function of deviations from the target."""

    def init(self, n: int, m: int) -> Any:
        """The first weights, for a problem with `n` states."""

    def update(self, weights: Any, problem: Problem[Needed], u: Array) -> tuple[Any, Report]:
        """New weights. `u` is the last stack's first action."""

    def value(self, weights: Any, x: Array, u: Array) -> Array:
        """Q(x, u)."""


class Actor(Protocol[Needed]):
    """Plans the stack."""

    def init(self, key: Array, u0: Array, size: int) -> tuple[Array, Any]:
        """The first stack and the actor's memory, given the resting input and N."""

    def plan(self, memory: Any, problem: Problem[Needed], q: QFunction) -> tuple[Any, Decision]:
        """A stack with a lower objective J."""

    def reset(self, memory: Any, stack: Array, resting: Array) -> tuple[Array, Any]:
        """The stack and the memory for a new episode. `resting` is a stack that holds `u0`."""
        return resting, memory

    def reseed(self, memory: Any, key: Array) -> Any:
        """The same memory with its randomness drawn from `key`, so that runs from one state differ."""
        return memory


class Sizes(NamedTuple):
    """n, m and N."""

    outputs: int
    inputs: int
    states: int


class Rule(Protocol[Needed]):
    """Changes the action or raises flags. A rule without a state needs only `apply`."""

    @property
    def name(self) -> str:
        """The key of its state, which no other rule of the controller may have."""
        return type(self).__name__.lower()

    def apply(self, state: Any, problem: Problem[Needed], decision: Decision) -> tuple[Any, Decision]:
        """The rule's new state, and the decision to hand to the next rule."""

    def restrict(self, state: Any, problem: Problem[Same]) -> Problem[Same]:
        """Narrow the problem before its target is chosen, as by resting an input."""
        return problem

    def init(self, key: Array, sizes: Sizes) -> Any:
        """The state before the first step."""
        return None

    def reset(self, state: Any) -> Any:
        """The state for a new episode."""
        return state

    def reseed(self, state: Any, key: Array) -> Any:
        """As for an actor."""
        return state

    def sized(self, n: int, m: int) -> "Rule[Needed]":
        """The rule for a plant of this size, or a ValueError."""
        return self
