"""The actor: one optimiser step on the whole stack for each sample (section 4 of the paper)."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from sadp_jax import checks, linalg
from sadp_jax.control import objectives
from sadp_jax.control.cost import Cost, evaluate
from sadp_jax.control.objectives import Objective
from sadp_jax.control.parts import Decision, Last
from sadp_jax.control.problem import Problem, QFunction
from sadp_jax.control.report import Report
from sadp_jax.pytree import pytree, static

Optimizer: TypeAlias = optax.GradientTransformation | Callable[[Array], optax.GradientTransformation]


@pytree
class GradientActor:
    """ū ← ū − β∇J with SGD. The first row is applied, and the stack is not shifted."""

    beta: Array
    initial_stack: Array
    optimizer: Optimizer = static()
    objective: Objective = static()
    horizon: int = static()
    through_model: bool = static()

    def transformation(self) -> optax.GradientTransformationExtraArgs:
        made = self.optimizer(self.beta) if callable(self.optimizer) else self.optimizer
        return optax.with_extra_args_support(made)

    def init(self, key: Array, m: int) -> tuple[Array, Any]:
        stack = jnp.tile(checks.per_channel("initial_stack", self.initial_stack, m), (self.horizon, 1))
        return stack, self.transformation().init(stack)

    def pose(self, cost: Cost, model: Any, reference: Array, last: Last) -> Problem:
        drift = linalg.dot(model.A, reference) - reference

        def predict(x: Array, u: Array) -> Array:
            return linalg.dot(model.A, x) + linalg.dot(model.B, u) + drift

        return Problem(predict, model.x - reference, jnp.zeros(model.B.shape[1]), partial(evaluate, cost), 1.0)

    def update(self, memory: Any, stack: Array, problem: Problem, q: QFunction, model: Any) -> Decision:
        J = partial(objectives.total, self.objective, problem, q, through_model=self.through_model)
        value, gradient = jax.value_and_grad(J)(stack)
        change, memory = self.transformation().update(gradient, memory, stack, value=value, grad=gradient, value_fn=J)
        stack = optax.apply_updates(stack, change)
        return Decision(stack, stack[0], memory, Report())

    def reset(self, memory: Any, stack: Array) -> tuple[Array, Any]:
        return stack, memory  # the stack is this actor's whole policy, so it counts as learnt

    def reseed(self, memory: Any, key: Array) -> Any:
        return memory
