"""A known cost and a nonlinear model, in the form that a learnt critic needs."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.control import imagination
from sadp_jax.control.estimators.field.filter import FieldModel
from sadp_jax.control.imagination import Imagination, Outcome
from sadp_jax.control.problem import Problem
from sadp_jax.control.targets.equilibrium import Equilibrium
from sadp_jax.models import nonlinear
from sadp_jax.models.features import PACE
from sadp_jax.pytree import pytree, static
from sadp_jax.solvers.network import single


@pytree
class Imagined:
    """The reward is minus the cost. Imagined states are in half ranges from the target, and angles in radians."""

    equilibrium: Equilibrium = static(default=Equilibrium())
    reach: float = static(default=1.3)  # half ranges from the centre, beyond which no state is imagined
    jitters: tuple[float, ...] = static(default=(0.02, 0.1, 0.3))  # of a rollout's start from the target or the state
    near: tuple[float, float] = static(default=(0.3, 0.2))  # the shares of those starts; the rest lie anywhere
    dearest: float = static(default=3.0)  # a step's reward is never below minus this, for the largest cost of 1

    def aim(self, problem: Problem[FieldModel]) -> Problem[FieldModel]:
        problem = self.equilibrium.aim(problem)
        return replace(problem, imagination=self._imagination(problem))

    def _imagination(self, problem: Problem[FieldModel]) -> Imagination:
        dynamics, spec, target = single((problem.model.dynamics, problem.spec, problem.x_target[:, None]))
        basis, history, size = dynamics.basis, dynamics.basis.history, len(problem.x)
        is_angle = np.isin(np.arange(size), basis.state_angles)[:, None]
        unit = jnp.where(is_angle, 1, basis.state_spread[:size, None])
        centre = (history.steady(basis.centre[: history.n], basis.centre[-history.m :])[:size, None] - target) / unit
        middle, half = (spec.u_max + spec.u_min)[:, None] / 2, (spec.u_max - spec.u_min)[:, None] / 2

        def price(x: Array, u: Array) -> Array:
            return single(jax.vmap(problem.stage, 1)((target + unit * x).astype(float), u.astype(float)))

        def anywhere(draws: Array) -> Array:
            """With lags, the older readings lie near the newest."""
            x = jnp.where(is_angle, np.pi * draws, centre + draws)
            n, older = history.n, np.float32(PACE) * jnp.where(is_angle, np.pi, 1) * draws
            lagged = jnp.tile(x[:n], (history.lags, 1)) + older[n : history.outputs] / 2
            return jnp.concatenate([x[:n], lagged, x[history.outputs :]]).astype(jnp.float32)

        points = anywhere(jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (size, 64)), jnp.float32))
        prices = price(jnp.pad(points, ((0, 0), (1, 0))), jnp.tile(single(problem.u_target)[:, None], 65))
        # A limit's penalty must not hide the cost itself, so the scale is that of the usual states.
        scale = linalg.divide(1, jnp.minimum(jnp.abs(prices - prices[0]).max(), 2 * single(problem.scale)))

        def step(x: Array, u: Array) -> Outcome:
            u = middle + half * u
            x = (nonlinear.advance(dynamics, target + unit * x, u) - target) / unit
            x = jnp.where(is_angle, x, jnp.clip(x, centre - self.reach, centre + self.reach))
            paid = scale * (price(x, u) - prices[0])
            return Outcome(x, -self.dearest * jnp.tanh(paid / self.dearest), 1.0)

        def embed(x: Array) -> Array:
            z = basis.signals(jnp.concatenate([unit * x, 0 * x[: history.m]]))[:size]
            angles, plain = np.array(basis.angles, int), np.setdiff1d(np.arange(size), basis.angles)
            return jnp.concatenate([(z / basis.spread[:size, None])[plain], jnp.cos(z[angles]), jnp.sin(z[angles])])

        present = single(problem.x[:, None]) / unit

        def starts(stream: Array, count: Array, number: int) -> Array:
            share, wide = (
                (np.arange(number) + 0.5) / number,
                anywhere(2 * imagination.uniform(stream, count, 1, size, number) - 1),
            )
            home = jnp.where(share < self.near[0], 0, present)
            nearby = home + np.resize(np.array(self.jitters, np.float32), number) * (
                wide - jnp.where(is_angle, 0, centre)
            )
            return jnp.where(share < sum(self.near), nearby, wide)

        def of_readings(y: Array) -> Array:
            held = jnp.tile(single(problem.u_target)[:, None], (history.lags, y.shape[1]))
            return (jnp.concatenate([jnp.tile(single(y), (history.lags + 1, 1)), held]) - target) / unit

        return Imagination(
            x=present[:, 0],
            step=step,
            embed=embed,
            starts=starts,
            bonus=lambda *_: 0.0,
            rewards=(-self.dearest, 0.0),
            ready=jnp.logical_not(problem.evidence.opening),
            of_readings=of_readings,
            states=lambda x: target + unit * x,
        )
