"""Compare autodiff with hand-derived gradients and with finite differences."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from sadp_jax import plants
from sadp_jax.compiler import kernel, native
from sadp_jax.control.builders.linear import controller
from sadp_jax.control.controller import Controller
from sadp_jax.control.cost import quadratic_cost
from sadp_jax.control.published.build import VARIANTS, paper_controller
from sadp_jax.control.regressor import quadratic_regressor
from sadp_jax.pytree import is_double_precision
from sadp_jax.simulation.single import simulate
from sadp_jax.studies import analytic

# Relative errors allowed in double and in single precision.
ANALYTIC = (1e-10, 1e-4)
DIFFERENCES = (1e-7, 1e-4)
CLOSED_LOOP = (1e-4, 5e-2)
CLOSED_LOOP_STEPS = 25


class Check(NamedTuple):
    """One comparison; the error is relative to the largest entry expected."""

    subject: str
    against: str
    error: float
    tolerance: float

    @property
    def passed(self) -> bool:
        """False also for NaN."""
        return self.error <= self.tolerance


def _check(subject: str, against: str, found: Any, expected: np.ndarray, tolerances: tuple[float, float]) -> Check:
    error = np.abs(np.asarray(found) - expected).max() / max(np.abs(expected).max(), 1e-300)
    return Check(subject, against, float(error), tolerances[not is_double_precision()])


def differences(function: Callable[[np.ndarray], Any], point: np.ndarray, step: float = 1e-4) -> np.ndarray:
    """Central differences; the result has the function's axes, then the point's."""
    moves = step * np.eye(point.size).reshape(-1, *point.shape)
    slopes = np.array([(np.asarray(function(point + move)) - function(point - move)) / (2 * step) for move in moves])
    return np.moveaxis(slopes, 0, -1).reshape(slopes.shape[1:] + point.shape)


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Each program here runs for a moment, so all that counts is how soon it is compiled."""

    @cache
    def on_xla() -> Callable[..., Any]:
        options = kernel.compiler_options(kernel.default_platform())
        return jax.jit(function, compiler_options=options and options | {"xla_backend_optimization_level": 0})

    return native.jit(function, lambda *arguments: on_xla()(*arguments), optimised=False)


def _actor_gradient(ctl: Controller, A: Any, B: Any, weights: Any, stack: Any, y: Any) -> Any:
    """What the real step subtracts from the stack, with β = 1 and a filter and critic that stand still."""
    state = ctl.init(0)
    state = state._replace(model=state.model._replace(A=A, B=B), weights=weights, stack=stack)
    return stack - ctl.step(state, y)[0].stack


def _scheme_checks(scheme: str, rng: np.random.Generator) -> Iterator[Check]:
    n, m = int(rng.integers(1, 6)), int(rng.integers(1, 4))
    horizon, through_model = (
        1 if VARIANTS[scheme].horizon == 1 else int(rng.integers(2, 7)),
        VARIANTS[scheme].through_model,
    )
    A, B, y, stack = (
        rng.normal(size=(n, n)) / n**0.5,
        rng.normal(size=(n, m)),
        rng.normal(size=n),
        rng.normal(size=(horizon, m)),
    )
    Q, R = (root @ root.T for root in (rng.normal(size=(n, n)), rng.normal(size=(m, m))))
    weights, C = rng.normal(size=(n + m) * (n + m + 1) // 2), scipy.linalg.block_diag(Q, R)
    pairs, uses_critic = analytic.rollout(A, B, y, stack), VARIANTS[scheme].has_critic

    def J(stack: np.ndarray) -> float:
        zs = analytic.rollout(A, B, y, stack) if through_model else np.hstack([pairs[:, :n], stack])
        return sum(weights @ analytic.regressor(z) if uses_critic else z @ C @ z / 2 for z in zs)

    slopes = np.array([weights @ analytic.regressor_jacobian(z) if uses_critic else C @ z for z in pairs])
    ctl = paper_controller(quadratic_cost(Q, R), scheme, horizon, alpha=0, beta=1)
    found, subject = _compiled(_actor_gradient)(ctl, A, B, weights, stack, y), f"{scheme} ∇J, n={n} m={m} N={horizon}"
    yield _check(subject, "hand-derived", found, analytic.stacked_gradient(A, B, slopes, through_model), ANALYTIC)
    yield _check(subject, "finite differences", found, differences(J, stack), DIFFERENCES)
    if uses_critic:
        found, subject = (
            _compiled(jax.jacobian(lambda z: quadratic_regressor(z[:n], z[n:])))(pairs[0]),
            f"∂φ/∂z, n={n} m={m}",
        )
        yield _check(subject, "hand-derived", found, analytic.regressor_jacobian(pairs[0]), ANALYTIC)
        yield _check(subject, "finite differences", found, differences(analytic.regressor, pairs[0]), DIFFERENCES)


def step_checks(cases: int, seed: int) -> Iterator[Check]:
    """The actor's gradient and the regressor's Jacobian, for each scheme at `cases` random sizes."""
    rng = np.random.default_rng(seed)
    for _ in range(cases):
        for scheme in VARIANTS:
            yield from _scheme_checks(scheme, rng)


def _published(**settings: Any) -> tuple[plants.Plant, Controller]:
    return plants.paper(0.1), paper_controller(quadratic_cost(2 * np.eye(2), 2), **settings)


def _practical(**settings: Any) -> tuple[plants.Plant, Controller]:
    plant = plants.linear([[1.0, 0.3], [0, 0.8]], [0.1, 0.6], [3, 0], process_noise=0.2)
    return plant, controller(quadratic_cost(np.eye(2), 0.1), prior=([[0.9, 0.2], [0, 0.7]], [0.1, 0.4]), **settings)


_CLOSED_LOOPS: dict[str, tuple[Callable[..., Any], dict[str, Any]]] = {
    "sadp-q": (
        _published,
        {"alpha": 0.05, "beta": 0.004, "filter_drift": 0.01, "filter_noise": 1.0, "initial_covariance": 1.0}
        | {"initial_weights": np.ones(6), "initial_stack": 1.0},
    ),
    # The bounds are active in this run, and the controller probes.
    "practical": (
        _practical,
        {"probe": 0.3, "u_min": -0.8, "u_max": 0.5, "discount": 0.95, "prior_weight": 2.0, "memory": 20.0},
    ),
}


def _total_cost(make: Callable[..., Any], seed: int, settings: dict[str, Any]) -> Any:
    plant, made = make(**settings)
    return simulate(plant, made, seed, CLOSED_LOOP_STEPS).total_cost


def _varied(total: Callable[..., Any], settings: dict[str, Any], key: str, value: np.ndarray) -> float:
    return float(total(settings | {key: value}))


def closed_loop_checks(seed: int) -> Iterator[Check]:
    """The gradient of a whole run's cost by each numeric setting, through the filter, the critic and the actor."""
    for name, (make, given) in _CLOSED_LOOPS.items():
        settings = {key: np.asarray(value, float) for key, value in given.items()}
        cost = partial(_total_cost, make, seed)
        found, total = _compiled(jax.grad(cost))(settings), _compiled(cost)
        for key, value in settings.items():
            with jax.enable_x64(True):  # differences need the digits
                expected = differences(partial(_varied, total, settings, key), value, 1e-6 * np.abs(value).max())
            yield _check(f"{name} run, ∂cost/∂{key}", "finite differences", found[key], expected, CLOSED_LOOP)
