"""Plan on a nonlinear model: random shooting finds a way to the target, and iterative LQR refines it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg, noise
from sadp_jax.control.estimators.field.filter import FieldModel
from sadp_jax.control.interfaces import Actor
from sadp_jax.control.problem import Decision, Problem, QFunction
from sadp_jax.control.report import Report
from sadp_jax.models import nonlinear
from sadp_jax.models.features import wrap
from sadp_jax.pytree import pytree, select, static
from sadp_jax.solvers import ilqr


class Tuning(NamedTuple):
    """The search. Sizes are in half ranges."""

    candidates: int = 32  # the kept plans, the critic's policy alone, and random splines
    kept: int = 2  # plans from the last step that are refined,
    fresh: int = 2  # and new ones
    knots: int = 7
    wide: float = 1.3  # the size of a spline by itself,
    near: float = 0.6  # and of one that is added to the best plan
    catch: tuple[float, float] = (1.2, 40.0)  # the range of the squared input at which the critic's policy takes over
    reserve: float = 0.3  # the share of the input that later steps leave to feedback
    reserve_rate: float = 0.6  # by which the rest of that share shrinks with each step
    checked: int = 4  # points of the plan at which the model's uncertainty is read
    unexplored: float = 4.0  # a leverage; that of a sample which the model has seen is below 1
    refining: ilqr.Tuning = ilqr.Tuning()


class Memory(NamedTuple):
    """What the actor carries besides its stack."""

    plans: ilqr.Policy  # the best first
    stream: Array  # of the candidates' noise
    step: Array


@pytree
class ShootingActor(Actor[FieldModel]):
    """Minimises the sum of the running costs over a long stack."""

    horizon: int = static()
    tuning: Tuning = static(default=Tuning())

    def init(self, key: Array, u0: Array, size: int) -> tuple[Array, Memory]:
        memory = Memory(self._resting(u0, size + len(u0)), noise.stream(key), jnp.zeros((), jnp.uint32))
        return memory.plans.actions[0], self.reseed(memory, key)

    def reset(self, memory: Memory, stack: Array, resting: Array) -> tuple[Array, Memory]:
        return resting, memory._replace(plans=self._resting(resting[0], memory.plans.path.shape[-1]))

    def reseed(self, memory: Memory, key: Array) -> Memory:
        return memory._replace(stream=noise.stream(jax.random.split(key)[0]))

    def _resting(self, u0: Array, size: int) -> ilqr.Policy:
        actions = jnp.broadcast_to(u0, (self.tuning.kept, self.horizon, len(u0)))
        path = jnp.zeros((self.tuning.kept, self.horizon + 1, size))
        return ilqr.Policy(path, actions, jnp.zeros((*actions.shape, size)))

    def plan(self, memory: Memory, problem: Problem[FieldModel], q: QFunction) -> tuple[Memory, Decision]:
        system, tuning, n = self._system(problem), self.tuning, len(problem.x)
        paths, costs = self._shoot(system, problem, memory, q)
        chosen = jnp.concatenate([jnp.arange(tuning.kept), tuning.kept + _cheapest(costs[tuning.kept :], tuning.fresh)])
        refined, costs = ilqr.refine(tuning.refining, system, *ilqr.pick((paths, costs), chosen))
        plans, value = ilqr.pick(refined, _cheapest(costs, tuning.kept)), costs.min()

        path, resting, sound = plans.path[0], problem.evidence.opening | problem.resting.all(), jnp.isfinite(value)
        plans = select(idle := resting | ~sound, self._resting(problem.spec.u0, len(system.start)), plans)
        stack = problem.spec.confine(jnp.where(sound | resting, plans.actions[0], problem.previous), problem.previous)
        checked = np.unique(np.linspace(0, self.horizon - 1, tuning.checked).round().astype(int))
        points = jnp.concatenate([path[:-1, :n], path[1:, n:]], 1)[checked]
        unexplored = idle | (nonlinear.leverage(problem.model.dynamics, points.T).max() > tuning.unexplored)
        terms, report = jax.vmap(system.stage)(path[1:]), Report(fallback=~sound, unexplored=unexplored)
        decision = Decision(stack, stack[0], terms, value, report, path[:, : problem.n], idle)
        return Memory(plans, memory.stream, memory.step + 1), decision

    def _system(self, problem: Problem[FieldModel]) -> ilqr.System:
        dynamics, (lower, upper), n = problem.model.dynamics, problem.bounds, len(problem.x)
        holding = jnp.clip(problem.u_target if problem.holding is None else problem.holding, lower, upper)
        reserve = jnp.asarray(self.tuning.reserve * (1 - self.tuning.reserve_rate ** np.arange(self.horizon)), float)
        return ilqr.System(
            advance=partial(nonlinear.advance, dynamics),
            linearise=lambda points: nonlinear.linearise(dynamics, points)[1],
            wrap=partial(wrap, angles=dynamics.basis.state_angles),
            stage=lambda s: problem.stage(s[:n], s[n:]),
            window=problem.spec.window,
            start=jnp.concatenate([problem.model.x, problem.previous]),
            lower=lower + reserve[:, None] * (holding - lower),
            upper=upper + reserve[:, None] * (holding - upper),
            spread=dynamics.basis.state_spread,
            scale=problem.scale,
        )

    def _shoot(
        self, system: ilqr.System, problem: Problem[FieldModel], memory: Memory, q: QFunction
    ) -> tuple[Array, Array]:
        """The paths and costs of the kept plans, and then of new ones, which the critic catches near the target."""
        tuning, (horizon, m), knots = self.tuning, system.lower.shape, self.tuning.knots
        kept = jax.tree.map(lambda part: jnp.concatenate([part[:, 1:], part[:, -1:]], 1), memory.plans)
        count, lower, upper = tuning.candidates - tuning.kept, system.lower, system.upper
        draws = noise.uniform(memory.stream, memory.step, count * (m * knots + 1)).reshape(count, -1)
        hats = np.maximum(1 - np.abs(np.linspace(0, knots - 1, horizon)[:, None] - np.arange(knots)), 0)
        splines = linalg.dot(2 * draws[:, 1:].reshape(count, m, knots) - 1, jnp.asarray(hats.T, float)).swapaxes(1, 2)
        splines *= (upper[0] - lower[0]) / 2
        near, wide = kept.actions[0] + tuning.near * splines, (upper + lower) / 2 + tuning.wide * splines
        plans = jax.tree.map(lambda part: jnp.concatenate([part, jnp.zeros((count, *part.shape[1:]))]), kept)
        actions = jnp.concatenate([kept.actions, jnp.where((np.arange(count) % 2 == 1)[:, None, None], near, wide)])
        sizes = tuning.catch[0] * (tuning.catch[1] / tuning.catch[0]) ** draws[1:, 0]
        sizes = jnp.concatenate([jnp.full(tuning.kept, -jnp.inf), jnp.full(1, jnp.inf), sizes])
        K, P = _regulator(q, system.spread, system.n)

        def catch(caught: Array, s: Array, u: Array) -> tuple[Array, Array]:
            error = system.wrap(s[: system.n] - problem.x_target[:, None])
            caught |= (error * linalg.dot(P, error)).sum(0) < sizes
            return caught, jnp.where(caught, problem.u_target[:, None] - linalg.dot(K, error), u)

        return ilqr.roll_out(system, plans._replace(actions=actions), catch, jnp.zeros(tuning.candidates, bool))


def _regulator(q: QFunction, spread: Array, n: int) -> tuple[Array, Array]:
    """The policy u = -Ke that is greedy for Q near the target, and the ellipsoid eᵀPe < 1 in which |u| < `spread`."""
    H = jax.hessian(lambda z: q((spread * z)[:n], (spread * z)[n:]))(jnp.zeros(len(spread)))
    K = linalg.solve(H[n:, n:], H[n:, :n])
    P = H[:n, :n] - linalg.dot(H[:n, n:], K)
    unused = linalg.epsilon() ** 0.75 * jnp.trace(P) * jnp.eye(n)  # a lag may have no effect at all
    effort = (K.T * linalg.solve(P + unused, K.T)).sum(0).max()
    return K * spread[n:, None] / spread[:n], effort * P / jnp.outer(spread[:n], spread[:n])


def _cheapest(costs: Array, count: int) -> Array:
    """The places of the `count` lowest costs, in order. A sort would keep the step from being one kernel."""
    merits, places = -jnp.minimum(costs, jnp.finfo(costs.dtype).max), []
    for _ in range(count):
        places.append(linalg.first_largest(merits))
        merits = jnp.where(jnp.arange(len(costs)) == places[-1], -jnp.inf, merits)
    return jnp.stack(places)
