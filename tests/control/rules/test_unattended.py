"""What happens to every real loop. Most of these tests share one compiled controller."""

import numpy as np
import pytest
import scipy.linalg
from loops import SWINGS, frozen, learner, operate, over_pi, pi

import sadp_jax as sadp

SEEDS = range(3)
UNRESPONSIVE = "an input no longer has the effect"
pytestmark = pytest.mark.filterwarnings(f"error:{UNRESPONSIVE}")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_smooth_load_does_not_spoil_the_control(sign):
    def flow(k, u):
        return 50 + sign * (u - 50) + 12 * np.sin(k / 45)

    for seed in SEEDS:
        assert over_pi(learner(), np.tile(SWINGS, 2), 400, sign, seed=seed, flow=flow) < 0.7


@pytest.mark.parametrize("delays", [(3, 5), (6, 3)])
def test_a_changed_dead_time_does_not_swing_the_valve_from_bound_to_bound(delays):
    for seed in SEEDS:
        run = operate(learner(), np.repeat([55, 50, 55], 250), seed, delay=lambda k: delays[k >= 500])
        assert run["y"][500:].max() < 60 and run["u"][500:].min() > 0 and np.abs(run["y"][600:] - 55).max() < 0.5


def test_a_coarse_sensor_gets_a_probe_that_it_can_see():
    for seed in SEEDS:
        run = operate(learner(probe=1), SWINGS + 0.2, seed, sensor=lambda k, y: round(y), noise=0.01)
        assert np.abs(run["y"] - SWINGS - 0.2)[-50:].max() < 1


def test_a_reading_every_tenth_sample_is_learnt_from():
    for seed in SEEDS:
        run = operate(
            learner(), setpoints := np.repeat([55, 45, 60, 50], 250), seed, sensor=lambda k, y: np.nan if k % 10 else y
        )
        assert np.abs(run["y"] - setpoints)[-100:].mean() < 1 and not run["blind"][100:].any()


@pytest.mark.parametrize("false", [85, -127])
def test_one_false_reading_is_never_acted_on(false):
    for step in range(300, 320, 2):
        run = operate(learner(), [55] * 350, sensor=lambda k, y, step=step: false if k == step else y)
        assert run["surprised"][step] and np.abs(run["y"][step:] - 55).max() < 0.3


@pytest.mark.parametrize("part", ["flow", "sensor"])
def test_a_stuck_valve_or_a_frozen_sensor_is_flagged_rested_and_tried_again(part):
    for seed in SEEDS:
        with pytest.warns(UserWarning, match=UNRESPONSIVE) as warned:
            run = operate(learner(), np.repeat([55, 45, 60, 60], 200), seed, **{part: frozen(range(390, 560))})
        assert len(warned) == 1 and not run["unresponsive"][:390].any() and run["unresponsive"][480:560].all()
        assert np.abs(run["u"][480:560] - 50).max() <= 10 and not run["unresponsive"][620:].any()
        assert np.abs(run["y"][-50:] - 60).max() < 0.5


def test_a_fallen_sensor_sends_the_input_to_u0_although_the_backup_drives():
    def sensor(k, y):
        return y if k < 500 else 21 + 29 * np.exp((500 - k) / 6) + 0.1 * np.sin(k**2)

    with pytest.warns(UserWarning, match=UNRESPONSIVE):
        run = operate(learner(u0=10, backup=pi()), np.r_[SWINGS, [50] * 150], sensor=sensor)
    assert run["unresponsive"][570:].all() and run["backup"][580:].all() and run["u"][570:].mean() < 20


def test_a_growing_oscillation_hands_back_to_the_backup():
    run = operate(learner(u0=10, backup=pi()), SWINGS, flow=lambda k, u: 50 + (u - 50) * (1 + 4 * (k >= 450)))
    assert not run["backup"][300:450].any() and run["backup"][450:480].any()


@pytest.mark.parametrize(
    "loop", [{"noise": 0}, {"sensor": lambda k, y: round(y)}, {}], ids=["quiet", "coarse", "noisy"]
)
def test_a_reference_out_of_reach_raises_no_false_alarm_and_no_late_burst(loop):
    run = operate(learner(), np.r_[SWINGS, [130] * 2000, [60] * 200], **loop)
    assert not run["unresponsive"].any() and not run["probing"][1200:].any()
    assert np.abs(run["y"][-100:] - 60).max() < 1


def test_an_actuator_that_reports_that_it_ignores_the_command_is_flagged():
    agent, y, u = sadp.Agent(learner(probe=5, u0=0)), 0.0, 0.0
    with pytest.warns(UserWarning, match=UNRESPONSIVE):
        for k in range(260):
            u = agent.act(y + 0.01 * np.sin(k**2), 40 + 20 * (k >= 200), applied=u)[0] * (k < 200)
            y += 0.049 * (u - y)
    assert agent.info.unresponsive and agent.state.action == 100


def test_with_limits_the_first_moves_are_gentle():
    """A DC motor, in which the default probe alone would draw more than the limit."""
    rates = np.array([[0, 0.165 / 0.0251, 0], np.array([-0.165, -0.016, 60]) / 1.9e-5, [0, 0, 0]])
    step, cost = scipy.linalg.expm(1e-3 * rates)[:2], sadp.quadratic_cost(np.diag([0.04, 1e-4]), 1)
    controller = sadp.controller(cost, -1, 1, y_min=[-np.inf, -180], y_max=[np.inf, 180])
    for seed in range(30):
        agent, x = sadp.Agent(controller, seed), np.zeros(2)
        for noise in np.random.default_rng(seed).normal(0, [0.1, 0.5], (120, 2)):
            x = step @ np.r_[x, agent.act(x + noise, [50, 0])]
            assert abs(x[1]) < 190
        assert x[0] == pytest.approx(50, abs=1)


@pytest.mark.parametrize("kind", ["pid", "learner"])
def test_a_lost_sensor_stops_only_its_own_loop(kind):
    controller = sadp.pid([2, 2], [0.2, 0.2], 0, 0, 100, u0=5)
    if kind == "learner":
        controller = sadp.controller(sadp.quadratic_cost(np.eye(2), np.eye(2) / 100), 0, 100, u0=5)
    agent, y = sadp.Agent(controller), np.zeros(2)
    for k, noise in enumerate(np.random.default_rng(0).normal(0, 0.02, (400, 2))):
        u = agent.act(y + noise + [np.nan if k >= 200 else 0, 0], [40, 30 + 20 * (k >= 250)])
        y += 0.1 * (u - y)
    assert agent.info.blind and u[0] == 5 and y[1] == pytest.approx(50, abs=0.2)


def test_spare_inputs_rest_near_u0_and_do_not_fight():
    agent, y = sadp.Agent(sadp.controller(sadp.quadratic_cost(4, np.eye(2) / 100), -50, 50, u0=[4, -2])), 0.0
    for k, noise in enumerate(np.random.default_rng(0).normal(0, 0.05, 800)):
        u = agent.act(y + noise, [5, -5, 20, 0][k // 200])
        y += 0.1 * (0.5 * u[0] + u[1] - y)
    np.testing.assert_allclose(agent.state.stack[-1], [4, -2], atol=1)


@pytest.mark.slow
def test_the_nonlinear_controller_flags_a_stuck_valve_and_doubts_a_false_reading():
    controller = sadp.nonlinear_controller(sadp.quadratic_cost(4, 0.01), 0, 100, ranges=[(0, 100)], horizon=10, u0=50)
    loop = {"delay": lambda k: 0, "noise": 0.05}
    run = operate(controller, SWINGS, sensor=lambda k, y: 85 if k == 400 else y, **loop)
    assert run["surprised"][400] and np.abs(run["y"][400:450] - 60).max() < 0.5
    with pytest.warns(UserWarning, match=UNRESPONSIVE):
        run = operate(controller, SWINGS, flow=frozen(range(290, 420)), **loop)
    assert run["unresponsive"][380:420].all() and not run["unresponsive"][480:].any()
    assert np.abs(run["y"][-30:] - 50).max() < 0.5


@pytest.mark.slow
def test_the_nonlinear_controller_copes_with_an_unprobed_input_and_a_ramp_that_outruns_it():
    cost = sadp.quadratic_cost(1, np.eye(2) / 100)
    controller = sadp.nonlinear_controller(cost, -1, 1, ranges=[(-20, 20)], horizon=10, probe=[0.5, 0])
    agent, y = sadp.Agent(controller), 0.0
    for k in range(160):
        y += 0.1 * agent.act(y, 1 + 0.2 * max(k - 100, 0))[0]
        assert not agent.info.runaway and (k != 99 or (abs(y - 1) < 0.05 and not agent.info.probing))
    assert agent.info.saturated
