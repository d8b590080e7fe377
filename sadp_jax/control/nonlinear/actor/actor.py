"""The actor: random shooting finds a way to the target, and iterative LQR refines it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg, noise
from sadp_jax.control import objectives
from sadp_jax.control.cost import Cost, evaluate, expand
from sadp_jax.control.nonlinear.actor import candidates, ilqr, plans, probing
from sadp_jax.control.nonlinear.actor.target import steady_target
from sadp_jax.control.nonlinear.model import Model
from sadp_jax.control.nonlinear.problem import Task
from sadp_jax.control.parts import Decision, Last
from sadp_jax.control.problem import QFunction
from sadp_jax.control.report import Report
from sadp_jax.models import nonlinear
from sadp_jax.models.features import wrap
from sadp_jax.pytree import pytree, static

KEPT, FRESH = 2, 2  # the plans that are refined: those from the last step, and the best new ones
RESERVE, RESERVE_RATE = 0.3, 0.6  # the share of the input that later steps leave to feedback, and how soon
REGULARITY = 1e-5  # of the cost's scale, added to the critic's weights so that each is positive
CHECKED = 4  # points of the plan at which the model's uncertainty is read
UNEXPLORED = 4.0  # a leverage; that of a sample which the model has seen is below 1


class Memory(NamedTuple):
    """What the actor carries besides its stack."""

    plans: plans.Plan  # the best first
    streams: Array  # (2, 2): the noise of the candidates and of the probe
    step: Array


@pytree
class ShootingActor:
    """Minimises the sum of the running costs over a long stack."""

    u_min: Array
    u_max: Array
    u0: Array
    probe: Array
    ranges: Array  # (n, 2)
    horizon: int = static()

    @property
    def objective(self) -> objectives.Objective:
        return objectives.running

    def init(self, key: Array, m: int) -> tuple[Array, Memory]:
        memory = Memory(self._resting(), jnp.zeros((2, 2), jnp.uint32), jnp.zeros((), jnp.uint32))
        return memory.plans.actions[0], self.reseed(memory, key)

    def reset(self, memory: Memory, stack: Array) -> tuple[Array, Memory]:
        resting = self._resting()
        return resting.actions[0], memory._replace(plans=resting)

    def reseed(self, memory: Memory, key: Array) -> Memory:
        return memory._replace(streams=jax.vmap(noise.stream)(jax.random.split(key)))

    def _resting(self) -> plans.Plan:
        m, size = len(self.u0), len(self.ranges) + len(self.u0)
        actions = jnp.broadcast_to(self.u0, (KEPT, self.horizon, m))
        return plans.Plan(jnp.zeros((KEPT, self.horizon + 1, size)), actions, jnp.zeros((*actions.shape, size)))

    def pose(self, cost: Cost, model: Model, reference: Array, last: Last) -> Task:
        dynamics, n = model.dynamics, len(reference)
        spread, free = dynamics.basis.spread, jnp.full(n, jnp.inf)
        _, curvature = expand(cost, jnp.zeros(n), self.u0)
        target = steady_target(
            dynamics,
            jnp.concatenate([reference, self.u0]),
            linalg.diagonal(curvature)[:n],
            jnp.concatenate([-free, self.u_min]),
            jnp.concatenate([free, self.u_max]),
        )
        x_target, u_target = target.z[:n], target.z[n:]
        # The input that holds the target is free of charge, or its price would leave an offset.
        holding = self.u0 + target.trust * (u_target - self.u0)
        price = jax.grad(lambda u: evaluate(cost, jnp.zeros(n), u))(holding)
        price = jnp.where(jnp.isfinite(price), price, 0)

        def stage(s: Array) -> Array:
            return evaluate(cost, s[:n] - reference, s[n:]) - linalg.dot(price, s[n:] - holding)

        def predict(x: Array, u: Array) -> Array:
            return nonlinear.advance(dynamics, (x_target + x)[:, None], (u_target + u)[:, None])[:, 0] - x_target

        scale = _variation(stage, jnp.concatenate([reference, holding]), spread)
        share = jnp.asarray(1 - RESERVE * (1 - RESERVE_RATE ** np.arange(self.horizon)), float)[:, None]
        return Task(
            predict=predict,
            x=wrap(model.x - x_target, dynamics.basis.angles),
            u_target=u_target,
            cost=lambda x, u: stage(target.z + jnp.concatenate([x, u])),
            discount=1.0,
            dynamics=dynamics,
            start=jnp.concatenate([model.x, model.u]),
            target=target.z,
            rows=target.rows,
            curvature=curvature + linalg.diagonal_matrix(REGULARITY * scale / spread**2),
            stage=stage,
            scale=scale,
            lower=self.u_min + (1 - share) * (holding - self.u_min),
            upper=self.u_max + (1 - share) * (holding - self.u_max),
            du_max=jnp.full(len(self.u0), jnp.inf),
        )

    def update(self, memory: Memory, stack: Array, problem: Task, q: QFunction, model: Model) -> Decision:
        m, n = len(self.u0), len(model.x)
        kept, value = _search(problem, memory, q)
        sound = jnp.isfinite(value)
        idle = ~sound | model.lost | (probing.is_opening(model.experience, m) & (self.probe > 0).any())
        kept = jax.tree.map(lambda a, b: jnp.where(idle, a, b), self._resting(), kept)
        stack = kept.actions[0]
        signal = jnp.where(
            model.lost, 0, self.probe * probing.signal(memory.streams[1], memory.step, model.experience, m)
        )
        u = jnp.clip(stack[0] + signal, self.u_min, self.u_max)

        is_angle = jnp.asarray(np.isin(np.arange(n), model.dynamics.basis.angles))
        checked = np.unique(np.linspace(0, self.horizon - 1, CHECKED).round().astype(int))
        points = jnp.concatenate([kept.path[0, :-1, :n], stack], 1)[checked]
        report = Report(
            probing=(signal != 0).any(),
            saturated=((u <= self.u_min) | (u >= self.u_max)).any(),
            fallback=~sound,
            blind=model.lost,
            out_of_range=(~is_angle & ((model.x < self.ranges[:, 0]) | (model.x > self.ranges[:, 1]))).any(),
            unexplored=idle | (nonlinear.leverage(model.dynamics, points.T).max() > UNEXPLORED),
        )
        return Decision(stack, u, Memory(kept, memory.streams, memory.step + 1), report)


def _search(task: Task, memory: Memory, q: QFunction) -> tuple[plans.Plan, Array]:
    """The best plans, and the cost of the first."""
    policy = candidates.regulator(task, q)
    paths, costs = candidates.shoot(task, plans.shifted(memory.plans), policy, memory.streams[0], memory.step)
    chosen = jnp.concatenate([jnp.arange(KEPT), KEPT + plans.cheapest(costs[KEPT:], FRESH)])
    refined, costs = ilqr.refine(task, *plans.pick((paths, costs), chosen))
    return plans.pick(refined, plans.cheapest(costs, KEPT)), costs.min()


def _variation(stage: Callable[[Array], Array], centre: Array, spread: Array) -> Array:
    """The most that the cost rises over half a range along one axis; 1 if it does not rise."""
    moves = linalg.diagonal_matrix(spread)
    rises = jax.vmap(stage)(centre + jnp.concatenate([moves, -moves])) - stage(centre)
    largest = jnp.where(jnp.isfinite(rises), jnp.abs(rises), 0).max()
    return jnp.where(largest > 0, largest, 1)
