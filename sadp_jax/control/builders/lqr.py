"""The linear-quadratic regulator of a known model."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from sadp_jax import checks, linalg
from sadp_jax.control.actors.law import LawActor, NoCritic
from sadp_jax.control.controller import Controller, declared_sizes, verified
from sadp_jax.control.cost import Cost, QuadraticCost, expand
from sadp_jax.control.estimators.arx.filter import ArxFilter
from sadp_jax.control.estimators.window import GivenModel, Window
from sadp_jax.control.problem import Problem
from sadp_jax.control.specification import interval, specify
from sadp_jax.control.targets.steady_state import steady_state
from sadp_jax.models import conversion
from sadp_jax.models.dynamics import Dynamics
from sadp_jax.models.history import History
from sadp_jax.models.linear import undisturbed
from sadp_jax.pytree import as_pytree, pytree
from sadp_jax.solvers import riccati


@pytree
class Regulator:
    """u = feedforward·(reference, 1) - gain·x."""

    gain: Array  # (m, N)
    feedforward: Array  # (m, n + 1)

    def start(self) -> None:
        return None

    def __call__(self, memory: None, problem: Problem[GivenModel]) -> tuple[Array, Array, None]:
        u = linalg.dot(self.feedforward, jnp.append(problem.reference, 1)) - linalg.dot(self.gain, problem.model.x)
        # An input needs the outputs that it has a gain on, beyond the rounding of the design.
        history = History.of(problem.n, len(problem.x), len(u))
        gains = history.by_signal(jnp.pad(jnp.abs(self.gain), ((0, 0), (0, len(u)))))[:, : problem.n]
        needs = gains > linalg.epsilon() ** 0.75 * gains.max(1, keepdims=True)
        return u, problem.evidence.lost.all() | (needs & problem.evidence.lost).any(1), None


@partial(jax.jit, static_argnums=0)
def _design(lags: int, cost: Cost, rows: Array, u0: Array, discount: Array) -> tuple[Regulator, Array]:
    n, m = len(rows), len(u0)
    exact = ArxFilter(jnp.ones(m), u0, rows, jnp.ones(()), jnp.ones(()), lags, offset=False)
    model, expansion = exact.model(exact.init(n, m)), expand(cost, jnp.zeros(n), jnp.zeros(m))
    dynamics = Dynamics(model.history, model.rows, jnp.zeros(n), m, remembers=False)
    F, curvature = jnp.sqrt(discount) * dynamics.matrix(), dynamics.weights(expansion[1])
    V, stabilised = riccati.cost_to_go(F, curvature)
    H = curvature + linalg.dot(F.T, linalg.dot(V, F))
    gain, free = linalg.solve(H[-m:, -m:], H[-m:, :-m]), jnp.full(m, jnp.inf)

    def at_origin(reference: Array) -> tuple[Array, Array]:
        y, u = steady_state(model, reference, expansion, (jnp.zeros(m), jnp.zeros(m), u0), (-free, free), None)
        return (u + linalg.dot(gain, model.history.steady(y, u)[:-m]),) * 2

    return Regulator(gain, jnp.column_stack(jax.jacfwd(at_origin, has_aux=True)(jnp.zeros(n)))), stabilised


def lqr(
    cost: Cost,
    model: Any,
    u_min: ArrayLike | None = None,
    u_max: ArrayLike | None = None,
    *,
    dt: float | None = None,
    discount: ArrayLike = 1.0,
    u0: ArrayLike | None = None,
    du_max: ArrayLike | None = None,
    n_states: int | None = None,
    n_inputs: int | None = None,
) -> Controller:
    """The optimal feedback for a known linear model, about the steady state nearest to the reference, clipped.

    It is the optimum while no bound is active, if the sensors are exact. It has no integral action, so a load or a
    wrong model leaves an error. States that are not measured are worked out from past outputs and inputs.

    Args:
        cost: As for `controller`. Of a custom cost it uses the curvature at 0.
        model: Anything that `controller` takes as its `prior`. Measured disturbances are taken to stay at their mean.
        u_min, u_max, dt, discount, u0, du_max, n_states, n_inputs: As for `controller`.
    """
    if isinstance(cost, QuadraticCost):
        checks.weight_matrix("R", cost.R, definite=True)
    if getattr(model, "n_disturbances", 0):
        model = undisturbed(model)
    try:
        known = conversion.read_prior(model, dt, *declared_sizes(cost, n_states, n_inputs))
    except ValueError as error:
        raise ValueError(str(error).replace("prior", "model")) from None
    (n, m), cost = (known.n, known.m), as_pytree(cost)
    spec = specify((n, m), interval("u", u_min, u_max, m), u0, du_max, discount=discount)
    law, stabilised = _design(known.lags, cost, known.rows, spec.u0, spec.discount)
    if not checks.is_traced(stabilised) and not stabilised:
        raise ValueError("no feedback gives this model a finite cost: no input moves a costly mode that does not decay")
    return verified(Controller(cost, Window(known.rows, known.lags), NoCritic(), LawActor(law), n, m, "lqr", spec))
