import json

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import DATA, unit_cost

import sadp_jax as sadp
from sadp_jax.studies import analytic
from sadp_jax.studies.gradcheck import differences

pytestmark = pytest.mark.optimised

TRACES = json.loads((DATA / "paper_traces.json").read_text())
COST = sadp.quadratic_cost(2 * np.eye(2), 2)


@jax.jit
def replay(controller, ys):
    def step(state, y):
        state, u, _ = controller.step(state, y)
        return state, (state, u)

    return jax.lax.scan(step, controller.init(0), ys)[1]


@pytest.mark.parametrize("trace", TRACES["traces"], ids=lambda trace: f"{trace['scheme']}-{trace['noise']}")
def test_every_action_and_state_of_the_independent_transcription(trace):
    states, us = replay(sadp.paper_controller(COST, trace["scheme"]), np.array(trace["y"]))
    np.testing.assert_allclose(us, trace["u"], rtol=0, atol=1e-9)
    found = {"A": states.model.A, "B": states.model.B, "stack": states.stack, "weights": states.weights}
    for step, expected in trace["after_step"].items():
        for name, value in expected.items():
            np.testing.assert_allclose(found[name][int(step)], value, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("scheme", "total"), TRACES["noise_free_total_cost"].items())
def test_noise_free_totals_on_the_fast_path(scheme, total):
    result = sadp.monte_carlo(sadp.plants.paper(0.0), sadp.paper_controller(COST, scheme), 0, 2, 3000, points=601)
    np.testing.assert_allclose(result.total_cost, total, rtol=1e-6)


@pytest.mark.parametrize(("n", "m", "window"), [(1, 1, 1), (3, 2, 4), (14, 4, 3)])
def test_filter_equals_the_literal_kronecker_one(n, m, window):
    ys = np.random.default_rng(n).normal(size=(12, n))
    controller = sadp.paper_controller(
        unit_cost(n, m), "mpc", window=window, beta=0.1, filter_drift=0.01, filter_noise=0.5
    )
    states, us = replay(controller, ys)
    theta, P = np.zeros(n * (n + m)), np.eye(n * (n + m))
    for k in range(1, len(ys)):
        rows = range(max(0, k - window), k)
        H = np.vstack([np.kron(np.eye(n), np.r_[ys[i], us[i]]) for i in rows])
        P = P + 0.01 * np.eye(len(P))
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.5 * np.eye(len(H)))
        theta, P = theta + gain @ (ys[rows.start + 1 : k + 1].ravel() - H @ theta), P - gain @ H @ P
        np.testing.assert_allclose(np.c_[states.model.A[k], states.model.B[k]].ravel(), theta, atol=1e-9)
        np.testing.assert_allclose(np.kron(np.eye(n), states.model.covariance[k]), P, atol=1e-9)


@pytest.mark.parametrize(("capped", "y"), [(False, [1.2, 1.1]), (True, [3.0, -2.0]), (True, [1e-9, 0.0])])
def test_closed_form_critic_equals_its_iterations(capped, y):
    controller = sadp.paper_controller(COST, critic_steps=13, cap_critic=capped, initial_stack=y[0])
    z = np.r_[y, y[0]]
    phi, weights = analytic.regressor(z), np.ones(6)
    target, gain = (
        z @ z + weights @ analytic.regressor(np.r_[0, 0, y[0]]),
        0.1 / (max(1, 0.1 * phi @ phi) if capped else 1),
    )
    for _ in range(13):
        weights = weights - gain * (weights @ phi - target) * phi
    np.testing.assert_allclose(replay(controller, np.array([y]))[0].weights[0], weights, rtol=1e-12)


def test_without_the_gradient_through_the_model_the_stack_has_no_effect():
    ys = np.array(TRACES["traces"][-1]["y"])
    stacked = replay(sadp.paper_controller(COST, "sadp-q", through_model=False), ys)[1]
    np.testing.assert_allclose(stacked, replay(sadp.paper_controller(COST, "adp-q"), ys)[1], rtol=1e-12)


@pytest.mark.parametrize("optimizer", [optax.adam, optax.adam(0.01)])
def test_any_optax_optimizer(optimizer):
    us = replay(sadp.paper_controller(COST, beta=0.01, optimizer=optimizer), np.array([[0.5, 1.0]]))[1]
    np.testing.assert_allclose(us, [[0.99]], rtol=1e-6)  # Adam's first step is its rate


def test_own_cost_and_regressor_need_no_derivative():
    def cost(x, u):
        return jnp.sum(jnp.cosh(x)) + jnp.sum(u**4)

    def regressor(x, u):
        return jnp.array([jnp.sin(x[0]) * u[0], x[1] ** 2, jnp.exp(u[0])])

    controller = sadp.paper_controller(cost, horizon=3, beta=0.1, regressor=regressor, n_states=2, n_inputs=1)
    ys = np.array([[0.5, 1.0], [0.2, -0.3]])
    states, _ = replay(controller, ys)

    def J(stack):
        pairs = analytic.rollout(states.model.A[1], states.model.B[1], ys[1], stack)
        return sum(states.weights[1] @ regressor(z[:2], z[2:]) for z in pairs)

    before = np.asarray(states.stack[0])
    np.testing.assert_allclose(states.stack[1], before - 0.1 * differences(J, before), atol=1e-8)


def test_numbers_are_traced_and_sizes_are_not():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def action(controller):
        return controller.step(controller.init(0), jnp.ones(2))[1]

    assert action(sadp.paper_controller(COST, alpha=0.2)) != action(
        sadp.paper_controller(unit_cost(), beta=1, filter_noise=2)
    )
    with pytest.raises(AssertionError, match="traced"):
        action(sadp.paper_controller(COST, horizon=2))
