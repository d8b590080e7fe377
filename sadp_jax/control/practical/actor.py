"""The actor: a bounded solve over the stack, around the steady state that the reference asks for."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import checks, limits, linalg, noise
from sadp_jax.control.cost import Cost, QuadraticCost, evaluate, expand
from sadp_jax.control.objectives import Objective
from sadp_jax.control.parts import Decision
from sadp_jax.control.practical import probing, stall
from sadp_jax.control.practical.model import AdaptiveModel
from sadp_jax.control.practical.target import steady_state
from sadp_jax.control.problem import Problem
from sadp_jax.pytree import pytree, static
from sadp_jax.solvers.bounded import minimise

RUNAWAY_STEPS = 10
RELATIVE_PROBE = 0.1  # of the action, where that is larger: a growing state must not drown the probe


class Memory(NamedTuple):
    """What the actor carries besides its stack."""

    stream: Array  # of the probing signal
    step: Array
    held: Array  # (m,): see `probing.advance_signal`
    value: Array  # the last J
    losing: Array  # steps in a row in which J grew although the action was at a bound
    stalled: stall.Stall


@pytree
class BoundedActor:
    """Minimises J to convergence within the bounds, and adds a probing signal while the model is uncertain."""

    u_min: Array
    u_max: Array
    probe: Array
    discount: Array
    objective: Objective = static()
    horizon: int = static()
    through_model: ClassVar[bool] = True

    def _per_input(self, m: int) -> tuple[Array, ...]:
        return tuple(jnp.broadcast_to(setting, m) for setting in (self.u_min, self.u_max, self.probe))

    def init(self, key: Array, m: int) -> tuple[Array, Memory]:
        checks.count("the stack's size, horizon·m,", self.horizon * m, most=limits.STACK)
        step, losing = jnp.zeros((), jnp.uint32), jnp.zeros((), jnp.int32)
        memory = Memory(noise.stream(key), step, jnp.ones(m), jnp.zeros(()), losing, stall.none())
        return self.reset(memory, jnp.zeros((self.horizon, m)))

    def reset(self, memory: Memory, stack: Array) -> tuple[Array, Memory]:
        memory = memory._replace(losing=jnp.zeros_like(memory.losing), stalled=stall.none())
        return jnp.clip(jnp.zeros_like(stack), self.u_min, self.u_max), memory

    def reseed(self, memory: Memory, key: Array) -> Memory:
        return memory._replace(stream=noise.stream(key))

    def pose(self, cost: Cost, model: AdaptiveModel, reference: Array) -> Problem:
        n, (size, m) = len(reference), model.B.shape
        lower, upper, probe = self._per_input(m)
        slope, curvature = expand(cost, jnp.zeros(n), jnp.zeros(m))
        caution = probing.caution(model, linalg.diagonal(curvature)[:n])
        restraints = linalg.diagonal(caution), probing.futility(model, probe)
        y_target, u_target = steady_state(model, reference, slope, curvature, *restraints, lower, upper)
        x_target = model.resting(y_target, u_target)

        quadratic = isinstance(cost, QuadraticCost)
        if not quadratic:
            slope, curvature = expand(cost, y_target - reference, u_target)

        def cost_about_target(x: Array, u: Array) -> Array:
            extra = linalg.quadratic_form(caution, u) / 2
            if quadratic:
                return cost(x[:n], u) + extra
            # Less its tangent at the target, the cost is least there, and a barrier stays where the user put it.
            tangent = evaluate(cost, y_target - reference, u_target) + linalg.dot(slope, jnp.concatenate([x[:n], u]))
            return evaluate(cost, x[:n] + y_target - reference, u + u_target) - tangent + extra

        curvature += jnp.pad(caution, (n, 0))
        places = jnp.asarray(np.eye(size + m)[[*range(n), *range(size, size + m)]])  # lagged copies cost nothing
        whole = linalg.dot(places.T, linalg.dot(curvature, places)) if model.lags else curvature
        drift = model._replace(x=x_target).predict(u_target) - x_target
        return Problem(
            A=model.A,
            B=model.B,
            drift=drift,
            x=model.x - x_target,
            u_target=u_target,
            cost=cost_about_target,
            discount=self.discount,
            curvature=whole,
            quadratic=quadratic,
            shortfall=y_target - reference,
        )

    def update(
        self, memory: Memory, stack: Array, J: Callable[[Array], Array], problem: Problem, model: AdaptiveModel
    ) -> Decision:
        lower, upper, probe = self._per_input(stack.shape[1])
        start = jnp.concatenate([stack[1:], stack[-1:]]).ravel()
        bounds = (jnp.tile(bound, self.horizon) for bound in (lower, upper))
        solved = minimise(lambda v: J(v.reshape(stack.shape)), start, *bounds, quadratic=problem.quadratic)
        solved = solved.reshape(stack.shape)
        value = J(solved)
        sound = jnp.isfinite(solved).all() & jnp.isfinite(value)
        stack = jnp.clip(jnp.where(sound, solved, stack), lower, upper)

        parked = (problem.u_target <= lower) | (problem.u_target >= upper)
        uncertain, short = probing.uncertain(model, probe, parked), stall.rests_short(problem, model)
        standing = stall.standing(model, probing.futility(model, probe), (probe > 0) & (lower < upper))
        stalled, on_trial, doubt = stall.watch(memory.stalled, short, *standing, uncertain.any())
        held = probing.advance_signal(model, memory.held, noise.uniform(memory.stream, memory.step, len(probe)))
        size = jnp.maximum(probe, RELATIVE_PROBE * jnp.abs(stack[0] - problem.u_target))
        signal = jnp.where(uncertain | on_trial, size * jnp.sign(held), 0)
        u = jnp.clip(stack[0] + signal, lower, upper)

        saturated = ((stack[0] <= lower) | (stack[0] >= upper) | (u <= lower) | (u >= upper)).any()
        losing = jnp.where(
            saturated & ~(value <= 1.001 * memory.value), jnp.minimum(memory.losing + 1, RUNAWAY_STEPS), 0
        )
        memory = Memory(memory.stream, memory.step + 1, held, jnp.where(sound, value, memory.value), losing, stalled)
        report = {
            "probing": (signal != 0).any(),
            "saturated": saturated,
            "fallback": ~sound,
            "runaway": losing >= RUNAWAY_STEPS,
            "unreachable": short & ~uncertain.any(),
        }
        return Decision(stack, u, memory, report, model.doubted(doubt))
