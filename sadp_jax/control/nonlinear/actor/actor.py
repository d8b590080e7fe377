"""The actor: random shooting finds a way to the target, and iterative LQR refines it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg, noise
from sadp_jax.control import objectives
from sadp_jax.control.constraints import Constraints
from sadp_jax.control.cost import Cost, evaluate, expand
from sadp_jax.control.estimators.field.model import Model
from sadp_jax.control.nonlinear.actor import candidates, fence, ilqr, plans, probing, stall
from sadp_jax.control.nonlinear.actor.target import steady_target
from sadp_jax.control.nonlinear.problem import Task
from sadp_jax.control.parts import Decision, Last, Offer
from sadp_jax.control.practical.actor import watch
from sadp_jax.control.problem import QFunction
from sadp_jax.control.report import Report
from sadp_jax.models import nonlinear
from sadp_jax.pytree import pytree, select, static

KEPT, FRESH = 2, 2  # the plans that are refined: those from the last step, and the best new ones
RESERVE, RESERVE_RATE = 0.3, 0.6  # the share of the input that later steps leave to feedback, and how soon
REGULARITY = 1e-5  # of the cost's scale, added to the critic's weights so that each is positive
HOLDS = 4  # moves of a test in one horizon: a slow plant would not follow shorter ones
CHECKED = 4  # points of the plan at which the model's uncertainty is read
UNEXPLORED = 4.0  # a leverage; that of a sample which the model has seen is below 1


class Memory(NamedTuple):
    """What the actor carries besides its stack."""

    plans: plans.Plan  # the best first
    streams: Array  # (2, 2): the noise of the candidates and of the probe
    step: Array
    watch: watch.Watch
    stall: stall.Stall


@pytree
class ShootingActor:
    """Minimises the sum of the running costs over a long stack."""

    u_min: Array
    u_max: Array
    u0: Array
    probe: Array
    ranges: Array  # (n, 2)
    constraints: Constraints
    horizon: int = static()

    @property
    def objective(self) -> objectives.Objective:
        return objectives.running

    def init(self, key: Array, m: int) -> tuple[Array, Memory]:
        streams, step = jnp.zeros((2, 2), jnp.uint32), jnp.zeros((), jnp.uint32)
        memory = Memory(self._resting(), streams, step, watch.start(), stall.start())
        return memory.plans.actions[0], self.reseed(memory, key)

    def reset(self, memory: Memory, stack: Array) -> tuple[Array, Memory]:
        resting = self._resting()
        return resting.actions[0], memory._replace(plans=resting, watch=watch.start(), stall=stall.start())

    def reseed(self, memory: Memory, key: Array) -> Memory:
        return memory._replace(streams=jax.vmap(noise.stream)(jax.random.split(key)))

    def _resting(self) -> plans.Plan:
        m, size = len(self.u0), len(self.ranges) + len(self.u0)
        actions = jnp.broadcast_to(self.u0, (KEPT, self.horizon, m))
        return plans.Plan(jnp.zeros((KEPT, self.horizon + 1, size)), actions, jnp.zeros((*actions.shape, size)))

    def pose(self, cost: Cost, model: Model, reference: Array, last: Last) -> Task:
        n, spread, rules = len(reference), model.dynamics.basis.spread, self.constraints
        fenced = None if rules.y_min is None or rules.y_max is None else fence.fence(model, rules.y_min, rules.y_max)
        x_min, x_max = fenced or (jnp.full(n, -jnp.inf), jnp.full(n, jnp.inf))
        _, curvature = expand(cost, jnp.zeros(n), self.u0)
        bounds = jnp.concatenate([x_min, self.u_min]), jnp.concatenate([x_max, self.u_max])
        wanted = jnp.clip(jnp.concatenate([reference, self.u0]), *bounds)
        target = steady_target(model.dynamics, wanted, linalg.diagonal(curvature)[:n], *bounds)

        # The input that holds the target is free of charge, or its price would leave an offset.
        holding = self.u0 + target.trust * (target.z[n:] - self.u0)
        price = jax.grad(lambda u: evaluate(cost, jnp.zeros(n), u))(holding)

        def running(s: Array) -> Array:
            refund = linalg.dot(jnp.where(jnp.isfinite(price), price, 0), s[n:] - holding)
            return evaluate(cost, s[:n] - reference, s[n:]) - refund

        scale = _variation(running, jnp.concatenate([reference, holding]), spread)
        reserve = jnp.asarray(RESERVE * (1 - RESERVE_RATE ** np.arange(self.horizon)), float)[:, None]
        return Task(
            dynamics=model.dynamics,
            start=jnp.concatenate([model.x, last.action]),
            reference=reference,
            x_target=target.z[:n],
            u_target=target.z[n:],
            rows=target.rows,
            curvature=curvature + linalg.diagonal_matrix(REGULARITY * scale / spread**2),
            stage=lambda s: running(s) + (scale * fence.penalty(fenced, s[:n], spread[:n]) if fenced else 0),
            scale=scale,
            lower=self.u_min + reserve * (holding - self.u_min),
            upper=self.u_max + reserve * (holding - self.u_max),
            constraints=rules,
            fence=fenced,
        )

    def update(self, memory: Memory, stack: Array, problem: Task, q: QFunction, model: Model) -> Decision:
        n, m, previous = problem.n, len(self.u0), problem.start[problem.n :]
        kept, value = _search(problem, memory, q)
        path, blind = kept.path[0], model.lost.any()
        opening = probing.is_opening(model.experience, m) & (self.probe > 0).any()
        idle = opening | blind | ~jnp.isfinite(value)
        kept = select(idle, self._resting(), kept)
        stack = jnp.where(jnp.isfinite(value) | opening | blind, kept.actions[0], previous)
        stack = self.constraints.confine(stack, previous, self.u_min, self.u_max)

        report = self._survey(problem, model, path, idle)
        window = self.constraints.window(previous, self.u_min, self.u_max)
        now, planned = _gaps(problem, path[:: self.horizon, :n])
        stalled = stall.count(memory.stall, now, planned, idle | report.limited, self.horizon)
        held = probing.move(memory.streams[1], memory.step // max(self.horizon // HOLDS, 1), m)
        test = stall.test_size(stalled, self.horizon) * held

        def admit(u: Array, probed: Array | bool, before: Array, experience: Array) -> tuple[Array, Array]:
            size = self.probe * (probed & ~blind & ~jnp.asarray(report.limited))
            signal = size * (probing.signal(memory.streams[1], memory.step, experience, m) + test)
            return self.constraints.admit(u, signal, (previous, before), self.u_min, self.u_max)

        u, _ = admit(stack[0], True, previous, model.experience)
        saturated = ((u <= window[0]) | (u >= window[1])).any()
        watched = watch.count_losses(memory.watch, value, ((u <= self.u_min) | (u >= self.u_max)).any() & ~idle)
        report = report._replace(
            probing=(u != stack[0]).any(),
            saturated=saturated,
            fallback=~jnp.isfinite(value),
            runaway=watched.losing >= watch.RUNAWAY_STEPS,
            unreachable=stall.is_confirmed(stalled, self.horizon),
            blind=blind,
        )
        shown = probing.has_shown_effects(problem.rows[:, n:] * self.probe, model)
        offer = Offer(
            proven=shown & ~opening,
            lost=model.contradicted | report.out_of_range,
            admit=partial(admit, experience=jnp.where(shown, model.experience, probing.unfaded(model.experience, m))),
            y=jnp.where(model.lost, jnp.nan, model.x),
            rest=self.u0,
            constraints=self.constraints,
        )
        terms = jax.vmap(problem.stage)(path[1:])
        return Decision(stack, u, Memory(kept, memory.streams, memory.step + 1, watched, stalled), report, terms, offer)

    def _survey(self, task: Task, model: Model, path: Array, idle: Array) -> Report:
        """The flags that say where the state and the plan are."""
        n, rules = task.n, self.constraints
        outside = fence.Fence(*self.ranges.T).excess(model.x) > 0
        checked = np.unique(np.linspace(0, self.horizon - 1, CHECKED).round().astype(int))
        points = jnp.concatenate([path[:-1, :n], path[1:, n:]], 1)[checked]
        report = Report(
            out_of_range=(outside & ~np.isin(np.arange(n), task.dynamics.basis.angles)).any(),
            unexplored=idle | (nonlinear.leverage(task.dynamics, points.T).max() > UNEXPLORED),
        )
        if task.fence is None or rules.y_min is None or rules.y_max is None:
            return report
        limited, infeasible = (
            ~idle & ((path[1:, :n] < lower) | (path[1:, :n] > upper)).any()
            for lower, upper in (task.fence, (rules.y_min, rules.y_max))
        )
        return report._replace(limited=limited, infeasible=infeasible)


def _search(task: Task, memory: Memory, q: QFunction) -> tuple[plans.Plan, Array]:
    """The best plans, and the cost of the first."""
    policy = candidates.regulator(task, q)
    paths, costs = candidates.shoot(task, plans.shifted(memory.plans), policy, memory.streams[0], memory.step)
    chosen = jnp.concatenate([jnp.arange(KEPT), KEPT + plans.cheapest(costs[KEPT:], FRESH)])
    refined, costs = ilqr.refine(task, *plans.pick((paths, costs), chosen))
    return plans.pick(refined, plans.cheapest(costs, KEPT)), costs.min()


def _gaps(task: Task, states: Array) -> Array:
    """What each of the states costs beyond the reference, in the cost's scale."""
    points = jnp.concatenate([task.reference[None], states])
    costs = jax.vmap(lambda x: task.stage(jnp.concatenate([x, task.u_target])))(points)
    return (costs[1:] - costs[0]) / task.scale


def _variation(stage: Callable[[Array], Array], centre: Array, spread: Array) -> Array:
    """The most that the cost rises over half a range along one axis; 1 if it does not rise."""
    moves = linalg.diagonal_matrix(spread)
    rises = jax.vmap(stage)(centre + jnp.concatenate([moves, -moves])) - stage(centre)
    largest = jnp.where(jnp.isfinite(rises), jnp.abs(rises), 0).max()
    return jnp.where(largest > 0, largest, 1)
