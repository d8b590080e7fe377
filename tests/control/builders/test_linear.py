"""The practical controller's parts, through agents of one size so that they compile once."""

import itertools

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from support import A, B, drive, lqr, record, unit_cost

import sadp_jax as sadp
from sadp_jax.compiler import native
from sadp_jax.control.controller import Controller

pytestmark = pytest.mark.optimised

seeds = st.integers(0, 2**32 - 1)
step = jax.jit(Controller.step)
init = jax.jit(Controller.init)


def agent(seed=0, cost=None, **settings):
    return sadp.Agent(sadp.controller(cost or unit_cost(), **settings), seed)


def linear(A=A, B=B, c=0.0, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x, u: A @ x + B @ u + c + noise * rng.normal(size=len(A))


def first_step(controller, y, reference=None):
    return step(controller, init(controller, 0), y, np.zeros(len(y)) if reference is None else reference)


@given(seed=seeds, discount=st.sampled_from([1.0, 0.9]))
def test_true_prior_gives_the_action_of_dlqr(seed, discount):
    rng = np.random.default_rng(seed)
    A, B, x, root = rng.normal(size=(3, 3)) * 0.7, rng.normal(size=(3, 2)), rng.normal(size=3), rng.normal(size=(3, 3))
    Q, R = root @ root.T, np.diag(rng.uniform(0.01, 10, 2))
    K = control.dlqr(discount**0.5 * A, discount**0.5 * B, Q, R)[0]
    controller = sadp.controller(sadp.quadratic_cost(Q, R), prior=(A, B), discount=discount)
    state = init(controller, 0)
    for _ in range(10):
        state, u, info = step(controller, state, x, np.zeros(3))
        np.testing.assert_allclose(u, -K @ x, atol=1e-6)
        assert not (info.probing or info.surprised or info.fallback)
        x = A @ x + B @ u


def scipy_stack(J, bound):
    options = {"ftol": 1e-16, "gtol": 1e-12}
    return scipy.optimize.minimize(J, np.zeros(8), jac="3-point", bounds=[(-bound, bound)] * 8, options=options).x


def soft_cost(x, u):
    return jnp.sum(jnp.sqrt(1 + x**2) - 1) + 0.1 * jnp.sum(x**4) + 0.5 * u @ u


@pytest.mark.parametrize(
    ("objective", "cost"),
    [(name, unit_cost(3, 2)) for name in ("rollout", "stacked", "running")] + [("rollout", soft_cost)],
)
def test_bounded_stack_matches_scipy_and_is_not_a_clip(objective, cost):
    A, B, x0 = (
        np.array([[1.1, 0.5, 0], [0, 0.9, 0.4], [0.2, 0, 0.8]]),
        np.array([[0, 1], [1, 0.6], [0.5, -0.4]]),
        np.array([3, -4, 4.5]),
    )
    F = np.c_[A, B]
    H = np.eye(5) + F.T @ lqr(A, B)[1] @ F

    def r(x, u):
        return (x @ x + u @ u) / 2 if cost is not soft_cost else np.sum(np.sqrt(1 + x**2) - 1 + 0.1 * x**4) + u @ u / 2

    def J(flat):
        x, total = x0, 0
        for i, u in enumerate(flat.reshape(4, 2)):
            q, following = np.r_[x, u] @ H @ np.r_[x, u] / 2, A @ x + B @ u
            total += {"rollout": q if i == 3 else r(x, u), "stacked": q, "running": r(following, u)}[objective]
            x = following
        return total

    state, _, info = first_step(sadp.controller(cost, -0.5, 0.5, prior=(A, B), objective=objective), x0)
    np.testing.assert_allclose(state.stack.ravel(), scipy_stack(J, 0.5), atol=1e-5)
    assert info.terms.sum() == pytest.approx(J(np.ravel(state.stack)))
    assert np.abs(state.stack.ravel() - np.clip(scipy_stack(J, 99), -0.5, 0.5)).max() > 0.05


def test_learns_a_clean_record_exactly_and_then_does_not_probe():
    learner = agent()
    learner.learn(*record(np.random.default_rng(0), 60, c=np.array([0.3, -1])))
    model = learner.model
    np.testing.assert_allclose(np.c_[model.A, model.B, model.offset], np.c_[A, B, [0.3, -1]], atol=1e-8)
    learner.act([1, 1])
    assert not learner.info.probing


def test_probes_until_it_knows_and_then_stops():
    _, us, info = drive(agent(u_min=-4, u_max=4), linear(noise=0.1), [0, 0], 400)
    assert abs(us[0, 0]) == pytest.approx(0.4)
    assert info.probing[:4].all() and not info.probing[60:].any() and not info.surprised[20:].any()


def test_gives_up_probing_an_input_that_does_nothing():
    _, us, info = drive(agent(), linear(0.5 * np.eye(2), 0 * B, noise=1), [0, 0], 400)
    assert info.probing[:50].all() and not info.probing[300:].any() and np.abs(us[300:]).max() < 0.5


@pytest.mark.parametrize("constant", [0, 1, 1e5])
def test_a_constant_state_with_no_weight_is_left_in_peace(constant):
    learner = agent(cost=sadp.quadratic_cost(np.diag([1, 0]), 1))
    xs, _, info = drive(learner, linear(np.eye(2), np.eye(2, 1)), [1, constant], 2500)
    assert abs(xs[-1, 0]) < 1e-9 and not (info.probing | info.unreachable | info.surprised)[50:].any()


def test_units_of_the_states_do_not_matter():
    units, level = np.array([1e5, 1e-3]), np.array([101325.0, 0])
    plain = drive(agent(), linear(noise=0.1), [1, 0], 150)[1]
    scaled = agent(cost=sadp.quadratic_cost(np.diag(units**-2), 1))
    np.testing.assert_allclose(
        drive(scaled, linear(noise=0.1), [1, 0], 150, level, lambda x: units * x + level)[1], plain, atol=1e-4
    )


@given(seed=st.integers(0, 1000))
def test_tracks_changing_references_on_a_nonlinear_plant_without_error(seed):
    def tanks(x, u):
        out = 0.1 * np.sqrt(np.maximum(x, 0))
        return x + np.array([0.15 * u[0] - out[0], out[0] - out[1]])

    tracker, x = agent(seed, sadp.quadratic_cost(np.diag([1, 10]), 0.1), u_min=0, u_max=1), [0.25, 0.25]
    for level in (0.5, 1.0):
        xs, us, _ = drive(tracker, tanks, x, 200, [level, level])
        np.testing.assert_allclose(x := xs[-1], level, atol=1e-3)
        assert us.min() >= 0 and us.max() <= 1


@pytest.mark.parametrize("bound", [100, 0.5])
def test_an_unreachable_reference_gives_the_nearest_state(bound):
    A, Q, reference = np.array([[0.8, 0.1], [0, 0.5]]), np.diag([1.0, 4.0]), np.array([5.0, 1.0])
    gain = np.linalg.solve(np.eye(2) - A, B)[:, 0]
    nearest = gain * min(bound, gain @ Q @ reference / (gain @ Q @ gain))
    xs, _, info = drive(
        agent(cost=sadp.quadratic_cost(Q, 1), u_min=-bound, u_max=bound, probe=0.1), linear(A), [0, 0], 200, reference
    )
    np.testing.assert_allclose(xs[-1], nearest, atol=1e-4)
    assert info.saturated[-1] == (bound < 1) and not info.probing[-1] and not info.runaway[-1]


def test_an_integrator_with_an_unweighted_state_rejects_a_load():
    A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    tracker = agent(cost=sadp.quadratic_cost(np.diag([1, 0]), 0.1), u_min=-5, u_max=5)
    x = drive(tracker, linear(A, B), [0, 0], 200, [3, 0])[0][-1]
    np.testing.assert_allclose(x, [3, 0], atol=1e-5)
    np.testing.assert_allclose(drive(tracker, linear(A, B, c=B[:, 0]), x, 300, [3, 0])[0][-1], [3, 0], atol=1e-4)


@pytest.mark.parametrize("gain", [-1, 3])
@pytest.mark.parametrize("noise", [0, 1])
def test_relearns_after_the_actuator_changes(gain, noise):
    learner = agent()
    x = drive(learner, linear(noise=noise), [1, 0], 300)[0][-1]
    xs, _, info = drive(learner, linear(B=gain * B, noise=noise), x + 1, 300)
    assert info.surprised[:60].any()
    model = learner.model
    closed = A - gain * B @ (K := lqr(model.A, model.B)[0])
    cost = np.trace(scipy.linalg.solve_discrete_lyapunov(closed.T, np.eye(2) + K.T @ K))
    assert cost < 1.25 * np.trace(lqr(A, gain * B)[1]) and np.abs(xs[-1]).max() < 1e-6 + 15 * noise


def test_a_glitch_is_flagged_and_not_learnt():
    learner, plant = agent(u_min=-3, u_max=3), linear(noise=0.05)
    x = drive(learner, plant, [0, 0], 200)[0][-1]
    x = plant(x, learner.act(x + 1000))
    assert learner.info.surprised
    assert not drive(learner, plant, x, 30)[2].probing.any()
    model = learner.state.model
    np.testing.assert_allclose(np.sqrt(model.noise), 0.05, rtol=0.3)
    assert np.all(np.abs(np.c_[model.A - A, model.B - B]) < 4 * 0.05 * np.sqrt(np.diag(model.covariance)[:3]))


def test_missing_values_are_predicted_through_and_teach_nothing():
    rng, learner = np.random.default_rng(0), agent()
    xs, _, info = drive(learner, linear(), [1, 1], 80, [1, -0.3], lambda x: np.where(rng.random(2) < 0.2, np.nan, x))
    np.testing.assert_allclose(np.c_[learner.model.A, learner.model.B], np.c_[A, B], atol=1e-6)
    assert info.missing.any() and not info.missing.all()
    before = learner.model
    blind = drive(learner, linear(), xs[-1], 60, None, lambda x: x * np.nan)[0]
    np.testing.assert_allclose(blind[-1], 0, atol=1e-3)
    np.testing.assert_array_equal(learner.model.A, before.A)


def test_applied_is_what_it_learns_from():
    learner, x, applied = agent(), np.ones(2), None
    for _ in range(40):
        applied = np.round(learner.act(x, applied=applied) / 2, 1)
        x = A @ x + B @ applied
    np.testing.assert_allclose(learner.model.B, B, atol=1e-6)


@given(values=st.lists(st.floats(allow_infinity=False), min_size=2, max_size=40))
def test_any_measurements_give_finite_actions_within_bounds(values):
    learner = agent(u_min=0.5, u_max=2)
    for y in itertools.pairwise(values):
        assert 0.5 <= learner.act(y)[0] <= 2
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(learner.state))


def test_critic_stays_finite_without_a_stabilisable_model_and_recovers():
    A3, B3 = np.diag([1.5, 0.5, 0.2]), np.array([[1.0, 0], [0, 1], [1, 1]])
    controller = sadp.controller(unit_cost(3, 2), prior=(A3, B3 * [[0], [1], [1]]), prior_weight=1)
    state, x, flags = init(controller, 0), np.ones(3), []
    for _ in range(200):
        state, u, info = step(controller, state, x, np.zeros(3))
        assert np.isfinite(state.weights).all()
        x, flags = A3 @ x + B3 @ u, [*flags, bool(info.fallback)]
    assert flags[0] and not flags[-1] and np.abs(x).max() < 1e-3


@pytest.mark.parametrize("steps", [30, 1000])
def test_a_plant_that_cannot_be_saved_is_reported_and_works_again(steps):
    learner, plant = sadp.Agent(sadp.controller(unit_cost(1), -0.1, 0.1)), linear(np.array([[2.0]]), np.eye(1))
    _, us, info = drive(learner, plant, [10], steps)
    assert info.runaway[-1] and info.saturated[-1] and np.abs(us).max() <= 0.1
    learner.reset()
    xs, _, info = drive(learner, plant, [0.02], 50)
    assert abs(xs[-1, 0]) < 1e-4 and not info.runaway.any()


def test_lags_control_a_plant_with_delay_and_a_hidden_state():
    A, B = np.array([[0.9, 0.3, 0], [0, 0.7, 1], [0, 0, 0]]), np.array([[0], [0], [1.0]])
    controller = sadp.controller(sadp.quadratic_cost(1, 0.1), -2, 2, lags=2)
    state, x = init(controller, 0), np.zeros(3)
    for _ in range(120):
        state, u, _ = step(controller, state, x[:1], np.array([3.0]))
        x = A @ x + B @ u
    assert x[0] == pytest.approx(3, abs=1e-5)
    system = sadp.LinearModel.of(state.model).to_statespace(0.5)
    np.testing.assert_allclose(system(1.3j), control.ss(A, B, [1, 0, 0], 0, 0.5)(1.3j), atol=1e-5)


def test_lags_remove_the_bias_that_sensor_noise_causes():
    rng = np.random.default_rng(0)
    us = rng.normal(size=20_000)
    ys = scipy.signal.lfilter([0, 0.1], [1, -0.98], us) + 0.15 * rng.normal(size=len(us))
    poles = []
    for lags in (0, 8):
        controller = sadp.controller(unit_cost(1), lags=lags, offset=False)
        model = native.compiled(Controller.learn)(controller, init(controller, 0), ys, us).model
        poles.append(np.abs(np.linalg.eigvals(model.A)).max())
    assert poles[0] < 0.92 and poles[1] == pytest.approx(0.98, abs=0.02)


def test_covariance_stays_positive_and_bounded_in_single_precision():
    rng, stable = np.random.default_rng(0), np.array([[0.9, 0.2], [0, 0.7]])
    us = rng.normal(size=1_000_000)
    us[500_000:] = 1  # half a million steps with no excitation
    second = scipy.signal.lfilter([0, 0.8], [1, -0.7], us + 0.1 * rng.normal(size=len(us)) * (us != 1))
    first = scipy.signal.lfilter([0, 1], [1, -0.9], 0.2 * second + 0.1 * us)
    units = np.array([1e3, 1e-3])
    ys = np.c_[first, second] * units + [101325, 0]
    with jax.enable_x64(False):
        controller = sadp.controller(unit_cost())
        state, variances = init(controller, 0), []
        for part in np.split(np.arange(len(us)), 10):
            state = native.compiled(Controller.learn)(controller, state, ys[part], us[part])
            P = np.asarray(state.model.covariance)
            assert P.dtype == np.float32 and np.array_equal(P, P.T)
            np.linalg.cholesky(P.astype(float))
            variances.append(np.diag(P))
    assert np.all(variances[-1] <= 2 * variances[4])
    np.testing.assert_allclose(state.model.A * units / units[:, None], stable, atol=0.02)
