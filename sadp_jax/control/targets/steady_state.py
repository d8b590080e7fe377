"""The target for a linear model: its equilibrium nearest to the reference that the bounds and limits allow."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.cost import QuadraticCost, about_target, expand
from sadp_jax.control.estimators.arx.model import ArxModel
from sadp_jax.control.problem import LinearQuadratic, Problem
from sadp_jax.control.specification import Interval
from sadp_jax.control.targets.margins import Margins
from sadp_jax.models.dynamics import Dynamics
from sadp_jax.pytree import pytree, static
from sadp_jax.solvers.bounded import bounded_least_squares


class Cancelled(NamedTuple):
    """What stands in for steady gains that a smooth load has hidden."""

    share: Array  # (n,): from 0 to 1, how far each output's are hidden
    early: Array  # (n, m): the inputs' early effects
    horizon: float


@pytree
class SteadyState:
    """Moves the target only as far as the model is sure: dead time would hide a large wrong move for long."""

    restraint: float = static(default=0.7)  # the share of the expected cost of a wrong gain that a move is charged
    reach: float = static(default=1.0)  # probes by which an input with no evidence may leave its usual value,
    reach_gained: float = static(default=10.0)  # and how many more as its effect becomes significant
    cancelled: float = static(default=0.3)  # a lasting effect below this share of the early one is a load's doing,
    intact: float = static(default=0.6)  # and one above this is not
    inverse: float = static(default=4.0)  # standard errors from which one of the opposite sign is an inverse response
    horizon: float = static(default=10.0)  # steps in which the early effect alone is then asked to close an error
    spare: float = static(default=0.1)  # the share of the way to u0, from their recent mean, that spare inputs go
    later: int = static(default=24)  # steps, in which slow cross paths between several loops show
    mature: float = static(default=40.0)  # samples from which those are known
    margins: Margins = static(default=Margins())

    def aim(self, problem: Problem[ArxModel]) -> Problem[ArxModel]:
        model, spec, n, m = problem.model, problem.spec, problem.n, len(problem.applied)
        stack = spec.confine(jnp.concatenate([problem.stack[1:], problem.stack[-1:]]), problem.previous)
        if spec.y_min is not None and spec.y_max is not None:
            problem = replace(problem, limits=self.margins.along(model, stack, spec.y_min, spec.y_max))
        if (cancelled := self._cancelled(problem)) is not None:
            problem = replace(problem, hopeful=(cancelled.share > 0).any())
        if len(problem.references) > 1:
            ys, us = jax.vmap(lambda reference: self._nearest(problem, reference, cancelled))(problem.references)
            problem = replace(problem, path=_path(problem.references, ys, us, problem.evidence.known.all()))
            y_target, u_target = ys[-1], us[-1]
        else:
            y_target, u_target = self._nearest(problem, problem.reference, cancelled)

        history = model.history
        x_target = history.steady(y_target, model.inputs(u_target))[: history.size]
        drift = model.output(x_target, model.inputs(u_target)) - y_target
        dynamics = Dynamics(history, model.rows, drift, m, remembers=spec.move_weight is not None)
        running, curvature = about_target(problem.asked, y_target - problem.reference, u_target)
        x = model.x - x_target
        S, place = spec.move_weight, slice(history.outputs, history.outputs + m) if history.lags else None
        if S is not None:
            x, place = jnp.concatenate([x, problem.previous - u_target]), slice(history.size, history.size + m)
        if problem.damping is not None:
            S = linalg.diagonal_matrix(problem.damping) + (0 if S is None else S)
        local = LinearQuadratic(
            dynamics, curvature, isinstance(problem.asked, QuadraticCost), None if S is None else (S, place)
        )
        problem = replace(problem, stack=stack, x_target=x_target, u_target=u_target, local=local)
        return replace(problem, x=x, predict=dynamics.predict, cost=lambda x, u: running(x[:n], u))

    def _cancelled(self, problem: Problem[ArxModel]) -> Cancelled | None:
        """Find the steady gains that are not to be believed.

        A model with lags predicts a smooth load by a slow mode that the inputs do not reach. Their early effects
        then stay right, while their lasting ones cancel to nothing, or to the wrong sign.
        """
        model = problem.model
        if not model.history.lags:
            return None
        sums = model.so_far(model.rows)
        early = jnp.where(sums.max(1) > -sums.min(1), sums.max(1), sums.min(1))
        weighted, length = early * model.scale**2, ((early * model.scale) ** 2).sum(1)
        share = linalg.divide((weighted * sums[:, -1]).sum(1), length)
        error = linalg.divide(linalg.sqrt(model.noise * ((weighted * model.sum_errors[-1]) ** 2).sum(1)), length)
        lost = jnp.clip((self.intact - share) / (self.intact - self.cancelled), 0, 1)
        lost *= jnp.clip(2 + linalg.divide(2 * share, self.inverse * error), 0, 1) * (error > 0)
        if min(early.shape) > 1:  # slow cross paths may turn a plant round, and then only the steady gains will do
            agreement = linalg.dot(model.step_response(self.later), weighted.T)
            own = linalg.diagonal(agreement)
            lost *= (jnp.outer(own, own) >= agreement * agreement.T).all() & (model.samples > self.mature)
        return Cancelled(lost * (model.significance() >= 1).all(), early, self.horizon)

    def _nearest(
        self, problem: Problem[ArxModel], reference: Array, cancelled: Cancelled | None
    ) -> tuple[Array, Array]:
        """`steady_state`, with inputs that are not known yet kept near their usual values."""
        model, spec, known, n = problem.model, problem.spec, problem.evidence.known, problem.n
        expansion, significance = expand(problem.asked, jnp.zeros(n), jnp.zeros(len(known))), model.significance()
        reach = jnp.where(known, jnp.inf, spec.probe * (self.reach + self.reach_gained * jnp.clip(significance, 0, 1)))
        usual = jnp.clip(model.usual[model.actions], *problem.bounds)
        bounds = jnp.clip(usual - reach, *problem.bounds), jnp.clip(usual + reach, *problem.bounds)
        few = 1 + 1 / (model.freedom + 0.2) ** 2  # a variance from few samples may be far too small
        risk = self.restraint * few * linalg.dot(linalg.diagonal(expansion[1])[:n], model.noise)
        restraint, idle = (
            risk * model.sum_errors[-1] ** 2,
            problem.evidence.tried * jnp.clip(1 - significance, 0, 1),
        )
        weights = linalg.diagonal(expansion[1])
        spare = (~problem.resting).sum() > (weights[:n] > 0).sum()
        pull = spare * self.spare * linalg.divide(restraint, weights[n:]).max() if len(known) > 1 else 0
        charges = restraint, idle + pull, problem.evidence.rest
        limits = problem.forecast.resting if problem.forecast else None
        y, u = steady_state(model, reference, expansion, charges, bounds, limits, cancelled)
        if cancelled is not None:  # nothing is then known of what is out of reach
            wanted = reference if limits is None else jnp.clip(reference, *limits)
            y = jnp.where(weights[:n] > 0, wanted + (1 - cancelled.share) * (y - wanted), y)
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
    charges: tuple[Array, Array, Array],
    bounds: Interval,
    limits: Interval | None,
    cancelled: Cancelled | None = None,
) -> tuple[Array, Array]:
    """The measured state, shape (n,), and the input, shape (m,), of the target.

    `expansion` is the cost's slope and curvature at 0. The input is not charged, or there would be a steady-state
    error: its weight only decides between inputs that do the same. But the first of `charges` holds each input near
    its recent values, and the second draws a spare or useless one to the third, or it would drift without end.

    An output whose gains are `cancelled` is taken to move from its recent mean by the inputs' early effects.
    """
    (slope, curvature), (restraint, futility, u0) = expansion, charges
    n, m = len(reference), len(restraint)
    # The unknowns are d = y - reference and u; an equilibrium has M d - B u = gap.
    unpowered = model.history.steady(reference, model.inputs(jnp.zeros(m)))
    gap = model.usual_next - reference + linalg.dot(model.rows, unpowered - model.usual)
    equations = jnp.concatenate([jnp.eye(n, n + m) - model.history.by_signal(model.rows)[:, : n + m], gap[:, None]], 1)
    if cancelled is not None:
        share, early, horizon = cancelled
        gap = (model.x[:n] - reference) / horizon - linalg.dot(early, model.recent_input)
        equations += share[:, None] * (jnp.concatenate([jnp.eye(n) / horizon, -early, gap[:, None]], 1) - equations)

    # Each equation gets unit length in the cost's own units, and then a weight that makes it all but exact.
    weights = linalg.diagonal(curvature)
    weights = jnp.where(weights > 0, weights, weights.max())
    lengths = linalg.sqrt(linalg.dot(equations[:, :-1] ** 2, 1 / weights))
    equations = equations * linalg.divide(linalg.epsilon() ** (-1 / 3), lengths)[:, None]

    is_state = np.arange(n + m) < n
    tie = (linalg.epsilon() ** 0.9 + jnp.concatenate([jnp.zeros(n), futility])) * weights
    charged = jnp.where(np.outer(is_state, is_state), curvature, 0)
    charged += linalg.diagonal_matrix(tie + jnp.concatenate([jnp.zeros(n), restraint]))
    pull = jnp.concatenate([-slope[:n], restraint * model.recent_input + tie[n:] * u0])
    costs = linalg.cholesky(jnp.concatenate([charged, pull[:, None]], 1))

    table, _ = linalg.triangularise(jnp.concatenate([equations, costs]), n + m)
    if limits is not None:
        box = (jnp.concatenate([limit - reference, bound]) for limit, bound in zip(limits, bounds, strict=True))
        both = bounded_least_squares(table, *box)
        return reference + both[:n], both[n:]
    u = bounded_least_squares(table[n:, n:], *bounds)
    rest = table[:n, -1] - linalg.dot(table[:n, n:-1], u)
    return reference + linalg.back_substitute(jnp.concatenate([table[:n, :n], rest[:, None]], 1))[:, 0], u
