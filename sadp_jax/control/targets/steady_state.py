"""The target for a linear model: its equilibrium nearest to the reference that the bounds and limits allow."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.cost import Cost, QuadraticCost, about_target, expand
from sadp_jax.control.estimators.arx.model import ArxModel
from sadp_jax.control.problem import LinearQuadratic, Problem
from sadp_jax.control.specification import Interval
from sadp_jax.control.targets.margins import Margins
from sadp_jax.models.dynamics import Dynamics
from sadp_jax.pytree import pytree, static
from sadp_jax.solvers.bounded import bounded_least_squares


@pytree
class SteadyState:
    """Moves the target only as far as the model is sure: dead time would hide a large wrong move for long."""

    restraint: float = static(default=0.7)  # the share of the expected cost of a wrong gain that a move is charged
    reach: float = static(default=1.0)  # probes by which an input with no evidence may leave its usual value,
    reach_gained: float = static(default=10.0)  # and how many more as its effect becomes significant
    margins: Margins = static(default=Margins())

    def aim(self, cost: Cost, problem: Problem[ArxModel]) -> Problem[ArxModel]:
        model, spec, n, m = problem.model, problem.spec, problem.n, len(problem.applied)
        stack = spec.confine(jnp.concatenate([problem.stack[1:], problem.stack[-1:]]), problem.previous)
        if spec.y_min is not None and spec.y_max is not None:
            problem = replace(problem, limits=self.margins.along(model, stack, spec.y_min, spec.y_max))
        if len(problem.references) > 1:
            ys, us = jax.vmap(lambda reference: self._nearest(cost, problem, reference))(problem.references)
            problem = replace(problem, path=_path(problem.references, ys, us, problem.evidence.known.all()))
            y_target, u_target = ys[-1], us[-1]
        else:
            y_target, u_target = self._nearest(cost, problem, problem.reference)

        history = model.history
        x_target = history.steady(y_target, model.inputs(u_target))[: history.size]
        drift = model.output(x_target, model.inputs(u_target)) - y_target
        dynamics = Dynamics(history, model.rows, drift, m, remembers=spec.move_weight is not None)
        running, curvature = about_target(cost, y_target - problem.reference, u_target)
        x, curvature = model.x - x_target, dynamics.weights(curvature)
        if (S := spec.move_weight) is not None:
            x = jnp.concatenate([x, problem.previous - u_target])
            curvature += jnp.pad(jnp.block([[S, -S], [-S, S]]), (history.size, 0))
        local = LinearQuadratic(dynamics, curvature, exact=isinstance(cost, QuadraticCost))
        problem = replace(problem, stack=stack, x_target=x_target, u_target=u_target, local=local)
        return replace(problem, x=x, predict=dynamics.predict, cost=lambda x, u: running(x[:n], u))

    def _nearest(self, cost: Cost, problem: Problem[ArxModel], reference: Array) -> tuple[Array, Array]:
        """`steady_state`, with inputs that are not known yet kept near their usual values."""
        model, spec, known, n = problem.model, problem.spec, problem.evidence.known, problem.n
        expansion, significance = expand(cost, jnp.zeros(n), jnp.zeros(len(known))), model.significance()
        reach = jnp.where(known, jnp.inf, spec.probe * (self.reach + self.reach_gained * jnp.clip(significance, 0, 1)))
        usual = jnp.clip(model.usual[model.actions], *spec.bounds)
        bounds = jnp.clip(usual - reach, *spec.bounds), jnp.clip(usual + reach, *spec.bounds)
        few = 1 + 1 / (model.freedom + 0.2) ** 2  # a variance from few samples may be far too small
        risk = self.restraint * few * linalg.dot(linalg.diagonal(expansion[1])[:n], model.noise)
        charges = risk * model.steady_input_errors() ** 2, model.tried(spec.probe) * jnp.clip(1 - significance, 0, 1)
        limits = problem.forecast.resting if problem.forecast else None
        y, u = steady_state(model, reference, expansion, charges, bounds, limits)
        # A young model's equilibrium may be anywhere, and is no reason to move away from the reference.
        between = jnp.clip(y, jnp.minimum(reference, model.usual[:n]), jnp.maximum(reference, model.usual[:n]))
        return jnp.where(known.any(), y, between if limits is None else jnp.clip(between, *limits)), u


def _path(references: Array, y_targets: Array, u_targets: Array, known: Array) -> Array:
    """What to aim for at each step of a preview, less the last target.

    A row that differs from its neighbours is a point to pass through, such as a position with its speed, and need not
    be a steady state. It is taken as given once the inputs are `known`.
    """
    changes = jnp.pad((references[1:] != references[:-1]).any(1), 1, constant_values=True)
    passing = (changes[1:] & changes[:-1] & known)[:, None]
    return jnp.concatenate([jnp.where(passing, references, y_targets) - y_targets[-1], u_targets - u_targets[-1]], 1)


def steady_state(
    model: ArxModel,
    reference: Array,
    expansion: tuple[Array, Array],
    charges: tuple[Array, Array],
    bounds: Interval,
    limits: Interval | None,
) -> tuple[Array, Array]:
    """The measured state, shape (n,), and the input, shape (m,), of the target.

    `expansion` is the cost's slope and curvature at 0. The input is not charged, or there would be a steady-state
    error: its weight only decides between inputs that do the same. But the first of `charges` holds each input near
    its recent values, and the second charges one that seems to do nothing, which would otherwise grow without end.
    """
    (slope, curvature), (restraint, futility) = expansion, charges
    n, m = len(reference), len(restraint)
    steady = model.history.by_signal(model.rows)[:, : n + m]
    # The unknowns are d = y - reference and u; an equilibrium has M d - B u = gap.
    unpowered = model.history.steady(reference, model.inputs(jnp.zeros(m)))
    gap = model.usual_next - reference + linalg.dot(model.rows, unpowered - model.usual)
    equations = jnp.concatenate([jnp.eye(n, n + m) - steady, gap[:, None]], 1)

    # Each equation gets unit length in the cost's own units, and then a weight that makes it all but exact.
    weights = linalg.diagonal(curvature)
    weights = jnp.where(weights > 0, weights, weights.max())
    lengths = linalg.sqrt(linalg.dot(equations[:, :-1] ** 2, 1 / weights))
    equations = equations * linalg.divide(linalg.epsilon() ** (-1 / 3), lengths)[:, None]

    is_state = np.arange(n + m) < n
    tie = (linalg.epsilon() ** 0.9 + jnp.concatenate([jnp.zeros(n), futility])) * weights
    charged = jnp.where(np.outer(is_state, is_state), curvature, 0)
    charged += linalg.diagonal_matrix(tie + jnp.concatenate([jnp.zeros(n), restraint]))
    pull = jnp.concatenate([-slope[:n], restraint * model.recent_input + tie[n:] * model.first_input])
    costs = linalg.cholesky(jnp.concatenate([charged, pull[:, None]], 1))

    table, _ = linalg.triangularise(jnp.concatenate([equations, costs]), n + m)
    if limits is not None:
        box = (jnp.concatenate([limit - reference, bound]) for limit, bound in zip(limits, bounds, strict=True))
        both = bounded_least_squares(table, *box)
        return reference + both[:n], both[n:]
    u = bounded_least_squares(table[n:, n:], *bounds)
    rest = table[:n, -1] - linalg.dot(table[:n, n:-1], u)
    return reference + linalg.back_substitute(jnp.concatenate([table[:n, :n], rest[:, None]], 1))[:, 0], u
