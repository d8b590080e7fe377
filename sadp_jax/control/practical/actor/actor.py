"""The actor: a bounded solve over the stack, around the steady state that the reference asks for."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sadp_jax import checks, linalg, noise
from sadp_jax.capacity import STACK
from sadp_jax.control import objectives
from sadp_jax.control.constraints import Constraints
from sadp_jax.control.cost import Cost, QuadraticCost, about_target, expand
from sadp_jax.control.estimators.arx.model import Model
from sadp_jax.control.parts import Decision, Last, Offer
from sadp_jax.control.practical import forecast
from sadp_jax.control.practical.actor import caution, limits, preview, probing, watch
from sadp_jax.control.practical.actor.target import cautious_target
from sadp_jax.control.practical.tracking import Dynamics, Tracking
from sadp_jax.control.problem import QFunction
from sadp_jax.control.report import Report
from sadp_jax.pytree import pytree, static
from sadp_jax.solvers import bounded, constrained


class Memory(NamedTuple):
    """What the actor carries besides its stack."""

    signal: probing.Signal
    watch: watch.Watch
    added: Array | None  # (m,): the last probe, if moves are charged or limited; the plan must not build on it


@pytree
class BoundedActor:
    """Minimises J to convergence within the limits, and adds a probing signal while the model is uncertain."""

    u_min: Array
    u_max: Array
    u0: Array
    has_u0: Array  # if none was given, a blind actor goes back to the episode's first input
    probe: Array
    discount: Array
    constraints: Constraints
    objective: objectives.Objective = static()
    horizon: int = static()

    @property
    def extra_states(self) -> int:
        """For each input, in the critic's state beyond the model's."""
        return int(self.constraints.move_weight is not None)

    def init(self, key: Array, m: int) -> tuple[Array, Memory]:
        checks.count("the stack's size, horizon·m,", self.horizon * m, most=STACK)
        return self.reset(Memory(probing.start(key, m), watch.start(), None), jnp.zeros((self.horizon, m)))

    def reset(self, memory: Memory, stack: Array) -> tuple[Array, Memory]:
        added = jnp.zeros_like(stack[0]) if self.constraints.has_moves else None
        return jnp.broadcast_to(self.u0, stack.shape), Memory(memory.signal, watch.start(), added)

    def reseed(self, memory: Memory, key: Array) -> Memory:
        return memory._replace(signal=memory.signal._replace(stream=noise.stream(key)))

    def pose(self, cost: Cost, model: Model, reference: Array, last: Last) -> Tracking:
        history, rules, n, m = model.history, self.constraints, len(model.rows), len(model.rest)
        lower, upper, probe = (jnp.broadcast_to(setting, m) for setting in (self.u_min, self.u_max, self.probe))
        previous = last.action - last.memory.added if rules.has_moves else last.action
        start = rules.confine(jnp.concatenate([last.stack[1:], last.stack[-1:]]), previous, lower, upper)
        corridor, path = None, None
        if rules.y_min is not None and rules.y_max is not None:
            corridor = forecast.corridor(model, start, rules.y_min, rules.y_max)

        def target(reference: Array) -> tuple[Array, Array]:
            expansion = expand(cost, jnp.zeros(n), jnp.zeros(m))
            return cautious_target(model, reference, expansion, probe, (lower, upper), corridor and corridor.resting)

        if reference.ndim == 2:
            ys, us = jax.vmap(target)(reference)
            path = preview.path(reference, ys, us, probing.known(model, probe).all())
            reference, y_target, u_target = reference[-1], ys[-1], us[-1]
        else:
            y_target, u_target = target(reference)
        x_target = history.steady(y_target, model.inputs(u_target))[: history.size]
        drift = model.output(x_target, model.inputs(u_target)) - y_target
        dynamics = Dynamics(history, model.rows, drift, m, bool(self.extra_states))
        running, curvature = about_target(cost, y_target - reference, u_target)
        x, whole = model.x - x_target, dynamics.spread(dynamics.spread(curvature).T)
        if (S := rules.moves(m)) is not None:
            x = jnp.concatenate([x, previous - u_target])
            whole += jnp.pad(jnp.block([[S, -S], [-S, S]]), (history.size, 0))
        return Tracking(
            predict=dynamics.predict,
            dynamics=dynamics,
            x=x,
            u_target=u_target,
            cost=lambda x, u: running(x[:n], u),
            discount=self.discount,
            curvature=whole,
            weights=linalg.diagonal(curvature)[:n],
            quadratic=isinstance(cost, QuadraticCost),
            shortfall=y_target - reference,
            lower=lower,
            upper=upper,
            previous=previous,
            applied=last.action,
            start=start,
            move_weight=S,
            corridor=corridor,
            at_limit=corridor is not None and limits.holds_target(corridor, y_target, reference),
            path=path,
        )

    def update(self, memory: Memory, stack: Array, problem: Tracking, q: QFunction, model: Model) -> Decision:
        if problem.path is not None:
            problem = replace(problem, tilt=preview.tilt(problem, q))
        stack, terms = self._solve(problem, q, model)
        lost = model.validation.lost
        blind, safe = lost.all() | (lost & (problem.weights > 0)).any(), jnp.where(self.has_u0, self.u0, model.rest)
        stack = jnp.where(blind, jnp.clip(safe, problem.lower, problem.upper), stack)

        memory, size, short = self._probe(memory, problem, model)
        signs, admit = ~blind * jnp.sign(memory.signal.held), partial(self._admit, problem, stack)
        u, plain = admit(stack[0], size * signs, problem.previous)

        watched, report = self._judge(memory.watch, problem, model, terms, (u, plain), short, blind)
        report = report._replace(probing=(size * signs != 0).any())
        if problem.corridor is not None:
            active, broken = limits.flags(self.constraints, problem, problem.corridor, stack)
            report = report._replace(limited=active | problem.at_limit, infeasible=broken)
        memory = Memory(memory.signal, watched, u - plain if self.constraints.has_moves else None)
        return Decision(stack, u, memory, report, terms, self._offer(model, admit, signs, safe))

    def _judge(
        self,
        old: watch.Watch,
        problem: Tracking,
        model: Model,
        terms: Array,
        us: tuple[Array, Array],
        short: Array,
        blind: Array,
    ) -> tuple[watch.Watch, Report]:
        """The new watch, and how the loop is doing. `us` is the action with its probe and without."""
        value, checked = objectives.discounted(terms, problem.discount), model.validation
        rounding = linalg.epsilon() ** 0.75 * (jnp.abs(us[1]) + jnp.abs(problem.previous))  # of the way there

        def touches(lower: Array, upper: Array) -> Array:
            return ((jnp.minimum(*us) <= lower + rounding) | (jnp.maximum(*us) >= upper - rounding)).any()

        straining = touches(problem.lower, problem.upper) & ~blind
        watched = watch.count_losses(old, value, straining, watch.approaches(problem, model))
        stuck, doubtful = short & ~blind & watch.is_stuck(watched, model), checked.too_short | checked.suspected_short
        return watched, Report(
            saturated=touches(*self.constraints.window(problem.previous, problem.lower, problem.upper)),
            fallback=~jnp.isfinite(value),
            runaway=watched.losing >= watch.RUNAWAY_STEPS,
            unreachable=stuck & ~doubtful,
            too_short=stuck & doubtful,
            blind=blind,
        )

    def _offer(self, model: Model, admit: Callable[..., tuple[Array, Array]], signs: Array, safe: Array) -> Offer:
        """What a supervisor needs. A backup's action is probed until each input has been tried in full."""
        tried, shown = probing.tried(model, self.probe), probing.significance(model) >= 1
        return Offer(
            proven=(tried | (shown & model.validation.confirmed)).all(),
            lost=~shown.any(),
            admit=lambda other, probed, before: admit(other, probed * ~tried * self.probe * signs, before),
            y=jnp.where(model.validation.lost, jnp.nan, model.x[: len(model.rows)]),
            rest=safe,
            constraints=self.constraints,
        )

    def _solve(self, problem: Tracking, q: QFunction, model: Model) -> tuple[Array, Array]:
        """The best stack and its terms; or, if the solve overflows, the last action and NaN."""
        shape, n = problem.start.shape, len(problem.weights)

        def J(flat: Array) -> Array:
            return objectives.total(self.objective, problem, q, flat.reshape(shape))

        error = jnp.abs(problem.x[:n]) + (0 if problem.path is None else jnp.abs(problem.path[:, :n]).max(0))
        radius = caution.radius(model, problem.weights, error)
        bounds = (jnp.clip(problem.u_target + side * radius, problem.lower, problem.upper) for side in (-1, 1))
        start, hard = limits.hard_rows(self.constraints, problem, *bounds)
        if problem.corridor is None and self.constraints.du_max is None:
            solved = bounded.minimise(J, start.ravel(), hard.lower, hard.upper, quadratic=problem.quadratic)
        else:
            at_stake = jnp.abs(J(start)) + linalg.dot(problem.weights, model.noise)
            soft = problem.corridor and limits.soft_rows(problem.corridor, problem.start, at_stake)
            solved = constrained.minimise(J, start.ravel(), hard, soft, quadratic=problem.quadratic)
        terms = objectives.terms(self.objective, problem, q, solved.reshape(shape))
        sound = jnp.isfinite(solved).all() & jnp.isfinite(terms.sum())
        stack = jnp.where(sound, solved.reshape(shape), jnp.clip(problem.previous, problem.lower, problem.upper))
        return stack, jnp.where(sound, terms, jnp.nan)

    def _admit(self, problem: Tracking, stack: Array, u: Array, signal: Array, previous: Array) -> tuple[Array, Array]:
        """`Constraints.admit`, with as much of the signal as the soft limits allow."""
        if problem.corridor is not None:
            plan = jnp.concatenate([u[None], stack[1:]])
            signal *= limits.probe_share(
                problem.corridor, limits.outputs(problem.corridor, plan - problem.start), signal
            )
        return self.constraints.admit(u, signal, (problem.applied, previous), problem.lower, problem.upper)

    def _probe(self, memory: Memory, problem: Tracking, model: Model) -> tuple[Memory, Array, Array]:
        """The size of the signal to add, and whether the loop rests short of its reference."""
        probe = jnp.broadcast_to(self.probe, len(model.rest))
        uncertain = ~probing.known(model, probe)
        short, excused = watch.rests_short(problem, model), model.validation.confirmed
        if problem.corridor is not None:  # a limit explains a rest only while it is kept
            parked = (problem.u_target <= problem.lower) | (problem.u_target >= problem.upper)
            outside = limits.is_outside(problem.corridor, model.x[: len(model.rows)])
            short, excused = (
                short | (problem.at_limit & outside & parked.any()),
                excused | (problem.at_limit & ~outside),
            )
        short &= ~uncertain.any()
        watched, retest = watch.count_rest(memory.watch, short)
        size = jnp.maximum(uncertain, retest * ~excused) * probe
        signal = probing.advance(memory.signal, model.validation.samples)
        return memory._replace(signal=signal, watch=watched), size, short
