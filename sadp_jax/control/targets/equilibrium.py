"""The target for a nonlinear model: its likeliest equilibrium near the reference."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control.cost import evaluate, expand
from sadp_jax.control.estimators.field.filter import FieldModel
from sadp_jax.control.problem import LinearQuadratic, Problem
from sadp_jax.control.specification import Interval
from sadp_jax.control.targets.margins import Margins
from sadp_jax.models import nonlinear
from sadp_jax.models.dynamics import Dynamics
from sadp_jax.models.features import wrap
from sadp_jax.pytree import pytree, static
from sadp_jax.solvers.bounded import bounded_least_squares


@pytree
class Equilibrium:
    """States that the cost weighs stay at their reference, and the other states and the inputs adapt."""

    pinned: float = static(default=1e3)  # how much more firmly than a free state the dearest one is held
    iterations: int = static(default=3)  # of Gauss-Newton
    regularity: float = static(default=1e-5)  # of the cost's scale, added to each weight so that it is positive
    stiffness: float = static(default=300.0)  # times the cost's scale, for passing a limit by half a range
    margins: Margins = static(default=Margins())

    def aim(self, problem: Problem[FieldModel]) -> Problem[FieldModel]:
        cost, (u_min, u_max) = problem.asked, problem.bounds
        model, spec, n, reference = problem.model, problem.spec, problem.n, problem.reference
        basis, limits, lower, upper = model.dynamics.basis, None, jnp.full(n, -jnp.inf), jnp.full(n, jnp.inf)
        if spec.y_min is not None and spec.y_max is not None:
            lower, upper, _ = limits = self.margins.explored(model, spec.y_min, spec.y_max)
        spread = _present(basis.spread, n, len(u_min))
        _, curvature = expand(cost, jnp.zeros(n), spec.u0)
        box = jnp.concatenate([lower, u_min]), jnp.concatenate([upper, u_max])
        wanted = jnp.clip(jnp.concatenate([reference, spec.u0]), *box)
        z, rows, trust = self._solve(model.dynamics, wanted, linalg.diagonal(curvature)[:n], box)

        # The input that holds the target is free of charge, or its price would leave an offset.
        holding = spec.u0 + trust * (z[n:] - spec.u0)
        price = jax.grad(lambda u: evaluate(cost, jnp.zeros(n), u))(holding)

        def running(z: Array) -> Array:
            refund = linalg.dot(jnp.where(jnp.isfinite(price), price, 0), z[n:] - holding)
            return problem.stage(z[:n], z[n:]) - refund

        scale = _variation(running, jnp.concatenate([reference, holding]), spread)

        damping = jnp.zeros_like(holding) if problem.damping is None else problem.damping

        def stage(x: Array, u: Array) -> Array:
            paid = running(z := jnp.concatenate([x[:n], u])) + linalg.dot(damping, (u - holding) ** 2) / 2
            if limits is None:
                return paid
            excess = (jnp.maximum((y := z[:n]) - upper, 0) + jnp.maximum(lower - y, 0)) / basis.spread[:n]
            return paid + scale * (self.stiffness * (excess**2).sum())

        curvature += linalg.diagonal_matrix(self.regularity * scale / spread**2 + jnp.pad(damping, (n, 0)))
        x_target = basis.history.steady(z[:n], z[n:])[: basis.history.size]
        return replace(
            problem,
            x_target=x_target,
            u_target=z[n:],
            x=wrap(model.x - x_target, basis.state_angles),
            predict=lambda x, u: model.step(x + x_target, u + z[n:]) - x_target,
            cost=lambda x, u: stage(x + x_target, u + z[n:]) - stage(z[:n], z[n:]),
            stage=stage,
            local=LinearQuadratic(
                Dynamics(basis.history, rows, jnp.zeros(n), len(holding), remembers=False), curvature, exact=False
            ),
            limits=limits,
            holding=holding,
            scale=scale,
        )

    def _solve(
        self, dynamics: nonlinear.NonlinearModel, wanted: Array, weights: Array, box: Interval
    ) -> tuple[Array, ...]:
        """The steady z = (x, u), [A B] there, and a trust that is 1 where the model has data and 0 far from any."""
        history, (n, size) = dynamics.basis.history, (len(weights), len(wanted))
        spread = _present(dynamics.basis.spread, n, history.m)
        dearness = linalg.sqrt(weights) * spread[:n]
        firmness = 1 + self.pinned * jnp.pad(linalg.divide(dearness, dearness.max()), (0, size - n))
        prior = jnp.concatenate([linalg.diagonal_matrix(firmness), jnp.zeros((size, 1))], 1)

        def improve(_: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
            z = last[0]
            steady = history.steady(z[:n], z[n:])[:, None]
            following, slopes = nonlinear.linearise(dynamics, steady)
            leverage = nonlinear.leverage(dynamics, steady)[:, 0]
            slope = history.by_signal(slopes[0, :n]) - jnp.eye(n, size)
            drift = following[:n, 0] - z[:n] + linalg.dot(slope, wanted - z)
            errors = spread[:n] * jnp.sqrt(dynamics.noise * leverage + linalg.epsilon() ** 2)
            table, _ = linalg.add_rows(prior, jnp.concatenate([slope * spread, -drift[:, None]], 1) / errors[:, None])
            better = wanted + spread * bounded_least_squares(table, *((side - wanted) / spread for side in box))
            return jnp.where(jnp.isfinite(better).all(), better, z), slopes[0, :n], 1 / (1 + leverage.max() ** 2)

        return lax.fori_loop(
            0, self.iterations, improve, (wanted, jnp.zeros((n, history.size + history.m)), jnp.zeros(()))
        )


def _present(values: Array, n: int, m: int) -> Array:
    """Those of the outputs and the inputs, without their lags."""
    return jnp.concatenate([values[:n], values[-m:]])


def _variation(cost: Callable[[Array], Array], centre: Array, spread: Array) -> Array:
    """The most that the cost rises over half a range along one axis; 1 if it does not rise."""
    moves = linalg.diagonal_matrix(spread)
    rises = jax.vmap(cost)(centre + jnp.concatenate([moves, -moves])) - cost(centre)
    largest = jnp.where(jnp.isfinite(rises), jnp.abs(rises), 0).max()
    return jnp.where(largest > 0, largest, 1)
