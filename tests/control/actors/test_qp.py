"""Limits on the measurements and on the rate, preview, measured disturbances and the plan."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from support import A, B, drive, quadratic_programme, unit_cost

import sadp_jax as sadp
from sadp_jax.simulation.loop import close_loop

HORIZON, PREVIEW = 5, 8


def everything(cost=None, seed=0, **settings):
    """An agent with every feature, most of them idle, so that these tests share one program."""
    idle = {"y_max": np.inf, "du_max": np.inf, "move_weight": 0, "preview": PREVIEW, "horizon": HORIZON}
    return sadp.Agent(sadp.controller(cost or unit_cost(), **idle | settings), seed)


def condensed(A, B, x, steps):
    """x₁ … x_steps, flat, as free + G·stack."""
    powers = [np.linalg.matrix_power(A, k) for k in range(steps + 1)]
    G = np.block([[powers[i - j] @ B if j <= i else 0 * B for j in range(steps)] for i in range(steps)])
    return np.concatenate([power @ x for power in powers[1:]]), G


def least_squares_of(A, B, x, steps, S=0.0, previous=0.0, references=0.0, inputs=0.0):
    """The cost with unit weights as ‖root·stack - aim‖², ending with SciPy's value for the last state and action."""
    (free, G), moves = condensed(A, B, x, steps), np.eye(steps) - np.eye(steps, k=-1)
    V = scipy.linalg.solve_discrete_are(
        scipy.linalg.block_diag(A, 0), np.vstack([B, 1]), np.diag([1, 1, S]), 1 + S, s=np.array([[0], [0], [-S]])
    )
    last, errors = np.linalg.cholesky(V + 1e-14 * np.eye(3)).T, references - free
    rows = np.vstack([G[:-2], last @ np.vstack([G[-2:], np.eye(steps)[-1]]), np.eye(steps), S**0.5 * moves])
    inputs = inputs * np.ones(steps)
    wanted = np.r_[errors[:-2], last @ np.r_[errors[-2:], inputs[-1]], inputs, S**0.5 * previous * np.eye(steps)[0]]
    Q, root = np.linalg.qr(rows)
    return root, Q.T @ wanted


@pytest.mark.parametrize("seed", range(40))
def test_with_the_true_model_the_stack_is_that_of_a_quadratic_programme(seed):
    rng = np.random.default_rng(seed)
    A, B, x = 0.6 * rng.normal(size=(2, 2)), rng.normal(size=(2, 1)), 2 * rng.normal(size=2)
    limit, rate, S, previous = (
        rng.uniform(0.05, 2),
        rng.choice([0.25, 0.5, 3]),
        rng.choice([0, 2.0]),
        rng.choice([0, 0.5]),
    )
    wall = np.array([limit, np.inf])
    agent = everything(u_min=-1, u_max=1, prior=(A, B), y_min=-wall, y_max=wall, du_max=rate, move_weight=S)
    u = agent.act(x, applied=previous)

    (free, G), first = condensed(A, B, x, HORIZON), previous * np.eye(HORIZON)[0]
    rows, ones = np.vstack([np.eye(HORIZON), np.eye(HORIZON) - np.eye(HORIZON, k=-1)]), np.ones(HORIZON)
    hard = (rows, np.r_[-ones, first - rate], np.r_[ones, first + rate])
    soft = (G[::2], -limit - free[::2], limit - free[::2])
    expected = quadratic_programme(*least_squares_of(A, B, x, HORIZON, S, previous), hard, soft)
    np.testing.assert_allclose(agent.plan.actions.ravel(), expected, atol=1e-6)
    np.testing.assert_allclose(agent.plan.outputs.ravel(), free + G @ expected, atol=1e-5)
    furthest = np.abs(free + G @ expected)[::2].max() - limit
    assert u == agent.plan.actions[0] and (agent.info.limited, agent.info.infeasible) == (
        furthest > -1e-6,
        furthest > 1e-6,
    )


@pytest.mark.parametrize("S", [0.0, 2.0])
def test_a_preview_beyond_the_stack_gives_the_action_of_the_whole_problem(S):
    gain, inputs = np.linalg.solve(np.eye(2) - A, B)[:, 0], np.random.default_rng(0).normal(size=PREVIEW + 1)
    agent, x, held = everything(prior=(A, B), move_weight=S), np.array([1, -2.0]), np.r_[inputs, np.full(4, inputs[-1])]
    root, aim = least_squares_of(A, B, x, len(held) - 1, S, 0, np.outer(held[1:], gain).ravel(), held[:-1])
    agent.act(x, np.outer(inputs, gain))
    np.testing.assert_allclose(agent.plan.actions.ravel(), np.linalg.solve(root, aim)[:HORIZON], atol=1e-6)


def cart(x, u):
    return np.array([x[0] + 0.1 * x[1] + 0.005 * u[0], x[1] + 0.1 * u[0]])


def test_a_moving_position_and_its_speed_are_followed_without_lag():
    agent = everything(sadp.quadratic_cost(np.diag([100, 10]), 0.01), prior=([[1, 0.1], [0, 1]], [0.005, 0.1]))
    x, ramp = np.zeros(2), np.c_[0.1 * np.arange(120), np.ones(120)]
    for k in range(100):
        x = cart(x, agent.act(x, ramp[k : k + PREVIEW + 1]))
    np.testing.assert_allclose(x, ramp[100], atol=0.02)


def test_the_last_row_of_a_preview_holds():
    short, full = everything(prior=(A, B)), everything(prior=(A, B))
    assert short.act([1, 0], [[0, 0], [2, 1]]) == full.act([1, 0], [[0, 0]] + [[2, 1]] * PREVIEW)


def lags(noise, seed):
    """Two lags in series, with process noise."""
    rng = np.random.default_rng(seed)
    return lambda x, u: np.array([0.9 * x[0] + 0.1 * x[1], 0.6 * x[1] + 0.4 * u[0]]) + noise * rng.normal(size=2)


@pytest.mark.parametrize("seed", range(4))
def test_a_learner_keeps_its_limits_and_rests_short_of_one(seed):
    cost = sadp.quadratic_cost(np.diag([100, 0]), 0.01)
    agent = everything(cost, seed, u_min=-5, u_max=5, probe=0.2, y_max=[1, 1.5], du_max=0.4)
    xs, us, _ = drive(agent, lags(0.005, seed), [0, 0], 300, [2, 0])
    assert np.abs(np.diff(us[:, 0], prepend=0)).max() <= 0.4 + 1e-12 and xs[:, 1].max() > 1.3
    assert np.all(xs.max(0) < [1.01, 1.51]) and np.mean(xs[:, 0] > 1) < 0.02 and 0.96 < xs[-100:, 0].mean() < 0.995
    assert agent.info.limited and not (agent.info.infeasible or agent.info.probing)


def test_the_margin_grows_with_the_noise():
    cost = sadp.quadratic_cost(np.diag([100, 0]), 0.01)
    for noise in (0, 0.002, 0.02):
        agent = everything(cost, u_min=-5, u_max=5, y_max=[1, np.inf])
        margin = 1 - drive(agent, lags(noise, 0), [0, 0], 400, [2, 0])[0][200:, 0].mean()
        assert 2.5 * noise - 1e-6 < margin < 6 * noise + 1e-6


def test_a_probe_larger_than_the_rate_does_not_walk_away():
    for seed in range(8):
        agent = everything(seed=seed, u_min=-5, u_max=5, probe=0.3, du_max=0.05)
        _, us, info = drive(agent, lags(0.05, seed), [0, 0], 200)
        assert info.probing[:10].all() and np.abs(us).max() < 0.7


@pytest.mark.parametrize("y_min", [30, 55])
def test_a_wrong_model_that_parks_outside_a_limit_is_put_to_the_test(y_min):
    def oven(x, u):
        return np.array([0.95 * x[0] + 0.05 * u[0] + 1, 0]) + 0.01 * rng.normal(size=2)

    cost, wrong = sadp.quadratic_cost(np.diag([1, 0]), 0.01), (np.diag([0.95, 0]), [-0.05, 0], [1, 0])
    for seed in range(4):
        agent, rng = (
            everything(cost, seed, u_min=0, u_max=100, prior=wrong, y_min=[y_min, -np.inf]),
            np.random.default_rng(seed),
        )
        assert abs(drive(agent, oven, [20, 0], 300, [60, 0])[0][-1, 0] - 60) < 0.5


def test_an_excess_that_an_inverse_response_makes_unavoidable_is_not_put_off():
    system = scipy.signal.cont2discrete(scipy.signal.tf2ss([-5, 1], [30, 13, 1]), 1)
    (A, B, (C,)), rng = system[:3], np.random.default_rng(0)
    controller = sadp.controller(sadp.quadratic_cost(100, 1), -3, 3, lags="auto", max_lags=10, y_min=-0.3)
    for seed in range(6):
        agent = sadp.Agent(controller, seed)
        xs = drive(agent, lambda x, u: A @ x + B @ u, [0, 0], 100, 1, lambda x: C @ x + 0.01 * rng.normal())[0]
        assert np.abs(xs[70:] @ C - 1).max() < 0.1


@pytest.mark.parametrize("limit", [{"du_max": 0.02}, {"u_min": -4, "u_max": 4}])
def test_a_reference_that_outruns_the_actuator_is_no_runaway(limit):
    agent, x = everything(sadp.quadratic_cost(np.diag([100, 0]), 1), prior=([[0.98, 0], [0, 0]], [0.02, 0]), **limit), 0
    for reference in np.linspace(0, 3.9, 30):
        x = 0.98 * x + 0.02 * agent.act([x, 0], [reference, 0])[0]
        assert not agent.info.runaway
    assert agent.info.saturated and x < 2


def test_the_flags_of_a_limit_do_not_depend_on_the_operating_point_in_single_precision():
    for level in (0, 1e5):
        with jax.enable_x64(False):
            agent = sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 0.01), 0, 100, u0=50, y_max=level + 60))
        y, flags = 50.0, []
        for k, noise in enumerate(0.1 * np.random.default_rng(0).normal(size=400)):
            y = 0.9 * y + 0.1 * (agent.act(level + y + noise, level + 50)[0] + 75 * (k > 300))
            flags.append((agent.info.limited, agent.info.infeasible))
        assert not np.any(flags[100:300]) and np.all(flags[340:])


def test_a_new_limit_holds_at_once_and_does_not_compile():
    agent = everything(prior=(A, B))
    programs, x = agent._programs, drive(agent, lambda x, u: A @ x + B @ u, [3, 0], 1)[0][-1]
    agent.controller = everything(prior=(A, B), y_min=[-np.inf, -1.25]).controller
    xs = drive(agent, lambda x, u: A @ x + B @ u, x, 30)[0]
    assert xs[1:, 1].min() == pytest.approx(-1.25) and agent._programs is programs


def test_a_simulation_takes_rows_for_its_preview_and_refuses_anothers_state():
    plant, controller = sadp.plants.linear(A, B), everything().controller
    schedule = np.arange(2.0 * (20 + PREVIEW)).reshape(-1, 2)
    for rows in (20, 23, 20 + PREVIEW):
        fed = close_loop(plant, controller, 20, schedule[:rows], None, None, 1e9, ()).reference
        np.testing.assert_array_equal(fed, schedule[np.minimum(np.arange(20 + PREVIEW), rows - 1)])
    for other in ({"lags": 1}, {"backup": sadp.pid([[1, 0]])}, {"du_max": None, "move_weight": None}):
        settings = {"du_max": 1} | other
        state = jax.eval_shape(sadp.controller(unit_cost(), **settings).init, 0)
        state = jax.tree.map(lambda leaf: np.zeros(leaf.shape), state)
        with pytest.raises(ValueError, match="state belongs to a controller with other"):
            sadp.simulate(plant, controller, 0, 20, state=state)


def test_a_move_weight_spares_the_actuator():
    travels = [
        np.abs(np.diff(drive(everything(move_weight=S), lags(0.1, 0), [0, 0], 400)[1][200:, 0])).sum() for S in (0, 30)
    ]
    assert travels[1] < travels[0] / 3


def test_the_plans_uncertainty_is_that_of_models_drawn_from_the_posterior():
    agent, rng = everything(), np.random.default_rng(0)
    drive(agent, lags(0.01, 0), [0, 0], 30)
    agent.act(x := np.array(agent.state.model.x), [6, 6])
    state, plan, model = agent.state.model, agent.plan, agent.model
    spread = np.linalg.cholesky(state.covariance).T
    errors = rng.normal(size=(20_000, 2, 4)) @ spread * np.sqrt(state.noise)[:, None]
    xs, found = np.tile(x, (len(errors), 1)), []
    for u in plan.actions:
        zs = np.c_[xs, np.full(len(xs), u[0])]
        xs = zs @ np.c_[model.A, model.B].T + model.offset + rng.normal(size=xs.shape) * np.sqrt(state.noise)
        found.append((xs := xs + np.einsum("dij,dj->di", errors, np.c_[zs - state.level.z, np.ones(len(xs))])).std(0))
    np.testing.assert_allclose(plan.std, found, rtol=0.05)
    assert plan.std[-1, 0] > 4 * np.sqrt(state.noise[0])


def test_an_agent_with_every_feature_resumes_and_knows_its_own_file(tmp_path):
    first, second = everything(du_max=0.3, move_weight=1), everything(du_max=0.3, move_weight=1)
    x = drive(first, lags(0, 0), [1, 0], 3)[0][-1]
    first.save(tmp_path / "agent")
    second.load(tmp_path / "agent")
    np.testing.assert_array_equal(drive(first, lags(0, 0), x, 9)[1], drive(second, lags(0, 0), x, 9)[1])
    with pytest.raises(ValueError, match="du_max differs"):
        everything(du_max=0.4, move_weight=1).load(tmp_path / "agent")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"y_min": 1, "y_max": [2, 0]}, "y_min and y_max leave no measurement"),
        ({"y_max": [1, 2, 3]}, "y_max must be one number or 2"),
        ({"y_min": np.nan}, "y_min must be a number"),
        ({"du_max": 0}, "du_max must be positive"),
        ({"move_weight": -1}, "move_weight must be at least 0"),
        ({"move_weight": np.eye(2)}, r"move_weight must be a matrix of shape \(1, 1\)"),
        ({"u_min": 0, "u_max": 1, "u0": 2}, "u0 must lie between"),
        ({"preview": -1}, "preview must be between"),
        ({"n_disturbances": 1, "prior": (A, B)}, "the prior has 2 states and 1 inputs"),
        ({"backup": 3}, "backup must be a function"),
        ({"backup": lambda y, reference: y}, r"backup must return an action of shape \(1,\)"),
        ({"backup": lambda y: y[0]}, "backup must be a JAX function of y"),
    ],
)
def test_a_bad_setting_is_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        sadp.controller(unit_cost(), **settings)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"reference": np.zeros((PREVIEW + 2, 2))}, "reference must be .* a larger preview"),
        ({"reference": np.zeros((3, 3))}, "reference must be a vector of length 2 or up to 9 rows"),
        ({"reference": [[0, 0], [0, np.nan]]}, "reference must be finite"),
        ({"disturbance": 1}, "disturbance cannot be given"),
    ],
)
def test_a_bad_argument_changes_nothing(arguments, message):
    agent = everything()
    before = agent.state
    with pytest.raises(ValueError, match=message):
        agent.act([1, 2], **arguments)
    assert all(map(np.array_equal, jax.tree.leaves(agent.state), jax.tree.leaves(before)))
