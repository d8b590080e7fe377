"""The actor: a bounded solve over the stack, around the steady state that the reference asks for."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import checks, limits, linalg, noise
from sadp_jax.control.cost import Cost, QuadraticCost, about_target, expand
from sadp_jax.control.objectives import Objective, total
from sadp_jax.control.parts import Decision
from sadp_jax.control.practical.actor import caution, probing, watch
from sadp_jax.control.practical.actor.target import cautious_target
from sadp_jax.control.practical.model import Model
from sadp_jax.control.problem import QFunction, Tracking
from sadp_jax.control.report import Report
from sadp_jax.pytree import pytree, static
from sadp_jax.solvers.bounded import minimise

RELATIVE_PROBE = 0.05  # of the action, where that is larger: a growing state must not drown the probe


class Memory(NamedTuple):
    """What the actor carries besides its stack."""

    signal: probing.Signal
    watch: watch.Watch


@pytree
class BoundedActor:
    """Minimises J to convergence within the bounds, and adds a probing signal while the model is uncertain."""

    u_min: Array
    u_max: Array
    u0: Array
    probe: Array
    discount: Array
    objective: Objective = static()
    horizon: int = static()

    def init(self, key: Array, m: int) -> tuple[Array, Memory]:
        checks.count("the stack's size, horizon·m,", self.horizon * m, most=limits.STACK)
        return self.reset(Memory(probing.start(key, m), watch.start()), jnp.zeros((self.horizon, m)))

    def reset(self, memory: Memory, stack: Array) -> tuple[Array, Memory]:
        return jnp.broadcast_to(self.u0, stack.shape), memory._replace(watch=watch.start())

    def reseed(self, memory: Memory, key: Array) -> Memory:
        return memory._replace(signal=memory.signal._replace(stream=noise.stream(key)))

    def pose(self, cost: Cost, model: Model, reference: Array) -> Tracking:
        history = model.history
        n, m, size = history.n, history.m, history.size
        lower, upper, probe = (jnp.broadcast_to(setting, m) for setting in (self.u_min, self.u_max, self.probe))
        slope, curvature = expand(cost, jnp.zeros(n), jnp.zeros(m))
        y_target, u_target = cautious_target(model, reference, slope, curvature, probe, lower, upper)
        x_target = history.steady(y_target, u_target)[:size]
        running, curvature = about_target(cost, y_target - reference, u_target)
        drift = model.output(x_target, u_target) - y_target

        def predict(x: Array, u: Array) -> Array:
            return history.advance(x, u, linalg.dot(model.rows, jnp.concatenate([x, u])) + drift)

        def spread(rows: Array) -> Array:  # lagged copies cost nothing
            return jnp.concatenate([rows[:n], jnp.zeros((size - n, rows.shape[1])), rows[n:]])

        return Tracking(
            predict=predict,
            x=model.x - x_target,
            u_target=u_target,
            cost=lambda x, u: running(x[:n], u),
            discount=self.discount,
            rows=model.rows,
            curvature=spread(spread(curvature).T),
            weights=linalg.diagonal(curvature)[:n],
            quadratic=isinstance(cost, QuadraticCost),
            shortfall=y_target - reference,
            lower=lower,
            upper=upper,
        )

    def update(self, memory: Memory, stack: Array, problem: Tracking, q: QFunction, model: Model) -> Decision:
        lower, upper, checked = problem.lower, problem.upper, model.validation
        stack, value = self._solve(stack, problem, q, model)
        blind = checked.lost.all() | (checked.lost & (problem.weights > 0)).any()
        stack = jnp.where(blind, jnp.clip(model.rest, lower, upper), stack)
        memory, signal, short = self._probe(memory, stack[0], problem, model)
        signal = jnp.where(blind, 0, signal)
        u = jnp.clip(stack[0] + signal, lower, upper)

        saturated = ((stack[0] <= lower) | (stack[0] >= upper) | (u <= lower) | (u >= upper)).any()
        watched = watch.count_losses(memory.watch, value, saturated & ~blind)
        stuck, doubtful = short & ~blind & watch.is_stuck(watched, model), checked.too_short | checked.suspected_short
        report = Report(
            probing=(signal != 0).any(),
            saturated=saturated,
            fallback=~jnp.isfinite(value),
            runaway=watched.losing >= watch.RUNAWAY_STEPS,
            unreachable=stuck & ~doubtful,
            too_short=stuck & doubtful,
            blind=blind,
        )
        return Decision(stack, u, memory._replace(watch=watched), report)

    def _solve(self, stack: Array, problem: Tracking, q: QFunction, model: Model) -> tuple[Array, Array]:
        """The best stack and its J; or, if the solve overflows, the old stack and NaN."""
        J = partial(total, self.objective, problem, q)
        radius = caution.radius(model, problem.weights, problem.x[: len(problem.weights)])
        bounds = (jnp.clip(problem.u_target + side * radius, problem.lower, problem.upper) for side in (-1, 1))
        start = jnp.concatenate([stack[1:], stack[-1:]]).ravel()
        solved = minimise(
            lambda v: J(v.reshape(stack.shape)),
            start,
            *(jnp.tile(bound, self.horizon) for bound in bounds),
            quadratic=problem.quadratic,
        ).reshape(stack.shape)
        value = J(solved)
        sound = jnp.isfinite(solved).all() & jnp.isfinite(value)
        return jnp.clip(jnp.where(sound, solved, stack), problem.lower, problem.upper), jnp.where(sound, value, jnp.nan)

    def _probe(self, memory: Memory, u: Array, problem: Tracking, model: Model) -> tuple[Memory, Array, Array]:
        """The signal to add to u, and whether the loop rests short of its reference."""
        probe = jnp.broadcast_to(self.probe, len(u))
        parked = (problem.u_target <= problem.lower) | (problem.u_target >= problem.upper)
        needed = jnp.where(parked, probing.PARKED, 1)
        uncertain = ~probing.tried(model, probe) & (probing.significance(model) < needed)
        short = watch.rests_short(problem, model) & ~uncertain.any()
        watched, retest = watch.count_rest(memory.watch, short)
        size = jnp.where(uncertain, jnp.maximum(probe, RELATIVE_PROBE * jnp.abs(u - problem.u_target)), 0)
        size = jnp.maximum(size, retest * ~model.validation.confirmed * probe)
        signal = probing.advance(memory.signal, model.validation.samples)
        return Memory(signal, watched), size * jnp.sign(signal.held), short
