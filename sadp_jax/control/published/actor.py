"""The actor: one optimiser step on the whole stack for each sample (section 4 of the paper)."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from sadp_jax import checks
from sadp_jax.control import objectives
from sadp_jax.control.interfaces import Actor
from sadp_jax.control.objectives import Objective
from sadp_jax.control.problem import Decision, Model, Problem, QFunction
from sadp_jax.pytree import pytree, static

Optimizer: TypeAlias = optax.GradientTransformation | Callable[[Array], optax.GradientTransformation]


@pytree
class GradientActor(Actor[Model]):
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

    def init(self, key: Array, u0: Array, size: int) -> tuple[Array, Any]:
        stack = jnp.tile(checks.per_channel("initial_stack", self.initial_stack, len(u0)), (self.horizon, 1))
        return stack, self.transformation().init(stack)

    def plan(self, memory: Any, problem: Problem[Model], q: QFunction) -> tuple[Any, Decision]:
        J = partial(objectives.total, self.objective, problem, q, through_model=self.through_model)
        value, slope = jax.value_and_grad(J)(problem.stack)
        change, memory = self.transformation().update(slope, memory, problem.stack, value=value, grad=slope, value_fn=J)
        stack = optax.apply_updates(problem.stack, change)
        terms = objectives.terms(self.objective, problem, q, stack)
        return memory, Decision(stack, stack[0], terms, objectives.discounted(terms, problem.spec.discount))

    def reset(self, memory: Any, stack: Array, resting: Array) -> tuple[Array, Any]:
        return stack, memory  # the stack is this actor's whole policy, so it counts as learnt
