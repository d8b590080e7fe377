"""The nonlinear controller in closed loop. A step takes long to compile, so these tests share one."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import drive

import sadp_jax as sadp

pytestmark = pytest.mark.optimised

RANGES = [(-np.pi, np.pi), (-8, 8)]


COST = sadp.quadratic_cost(np.diag([1, 0.1]), 0.01)


def controller(bound=4, **changes):
    settings = {"cost": COST, "u_min": -bound, "u_max": bound, "ranges": RANGES, "angles": [0], "horizon": 40}
    return sadp.nonlinear_controller(**settings | changes)


def pendulum(x, u):
    return solve_ivp(lambda _, x: [x[1], 9.81 * np.sin(x[0]) - 0.1 * x[1] + u[0]], (0, 0.05), x, rtol=1e-8).y[:, -1]


def play(agent, x, steps, reference=None, sense=lambda x: x, load=0):
    xs, infos = [np.array(x, float)], []
    for _ in range(steps):
        xs.append(pendulum(xs[-1], agent.act(sense(xs[-1]), reference) + load))
        infos.append(agent.info)
    return np.array(xs), infos


@pytest.fixture(scope="module")
def record():
    """Held random torques, under which the pendulum goes over the top. Some readings are missing."""
    rng = np.random.default_rng(0)
    xs, us = [np.array([0.5, 0])], rng.uniform(-4, 4, (30, 1)).repeat(5, 0)
    for u in us:
        xs.append(pendulum(xs[-1], u))
    return np.where(rng.random((len(xs), 2)) < 0.03, np.nan, xs), us


@pytest.fixture(scope="module")
def schooled(record):
    agent = sadp.Agent(controller())
    agent.learn(*record)
    return agent


@pytest.fixture
def agent(schooled, tmp_path):
    """Goes on from the other's file."""
    schooled.save(tmp_path / "agent.npz")
    agent = sadp.Agent(controller(), seed=1)
    agent.load(tmp_path / "agent.npz")
    return agent


def test_a_pendulum_that_hangs_still_under_sensor_noise_is_swung_up():
    rng = np.random.default_rng(0)
    xs, infos = play(sadp.Agent(controller()), [np.pi, 0], 170, sense=lambda x: x + 0.01 * rng.normal(size=2))
    assert np.cos(xs[-20:, 0]).min() > 0.99
    assert infos[0].probing and not infos[-1].probing
    assert any(info.unexplored for info in infos[5:40]) and not infos[-1].unexplored


def test_two_inputs_hold_two_coupled_states_at_their_references():
    def tanks(x, u):
        flows = 0.1 * np.sqrt(np.maximum(x, 0))
        return x + np.array([[0.2, 0.05], [0.02, 0.15]]) @ u - flows + [0, 0.3 * flows[0]]

    cost = sadp.quadratic_cost(np.eye(2), 0.01 * np.eye(2))
    made = sadp.nonlinear_controller(cost, 0, 1, ranges=[(0, 2)] * 2, horizon=10, max_features=20)
    for seed in range(3):
        agent, rng, x = sadp.Agent(made, seed), np.random.default_rng(seed), np.full(2, 0.5)
        for reference in ([1, 1.5], [1.4, 0.9]):
            xs, us, _ = drive(agent, tanks, x, 100, reference, lambda x, rng=rng: x + 0.002 * rng.normal(size=2))
            assert np.abs(xs[-20:] - reference).max() < 0.02 and us.min() >= 0 and us.max() <= 1
            x = xs[-1]


def test_the_model_from_a_record_predicts_and_can_be_stored_and_simulated(schooled, tmp_path):
    schooled.model.save(tmp_path / "model.npz")
    model = sadp.NonlinearModel.load(tmp_path / "model.npz")
    plant = sadp.plants.from_function(model, [1.0, 0.0], 1)
    for x, u in (([1, 2], [3]), ([-2.5, -4], [-1]), ([0.1 + 4 * np.pi, 0], [0])):
        np.testing.assert_allclose(plant.dynamics(np.array(x, float), np.array(u, float)), pendulum(x, u), atol=0.01)
    np.testing.assert_array_equal(model([1, 2], [3]), schooled.model([1, 2], [3]))
    assert (model.uncertainty([1, 20], [0]) > 10 * model.uncertainty([1, 2], [0])).all()


def test_a_saved_agent_goes_on_bit_for_bit(agent, tmp_path):
    xs, _ = play(agent, [1, 0], 5)
    agent.save(tmp_path / "later.npz")
    (other := sadp.Agent(controller(), seed=2)).load(tmp_path / "later.npz")
    np.testing.assert_array_equal(play(agent, xs[-1], 5)[0], play(other, xs[-1], 5)[0])
    assert not any(name.startswith("state.") for name in np.load(tmp_path / "later.npz"))  # each has a chosen name
    with pytest.raises(ValueError, match="ranges differs"):
        sadp.Agent(controller(ranges=[(-3, 3), (-9, 9)])).load(tmp_path / "later.npz")


def test_a_changing_reference_is_held_under_a_load(agent):
    xs, _ = play(agent, [0, 0], 50, [0.2, 0])
    assert abs(xs[-1, 0] - 0.2) < 0.005
    xs, _ = play(agent, xs[-1], 70, [-0.1, 0], load=0.5)
    assert abs(xs[-1, 0] + 0.1) < 0.005


def test_missing_readings_are_predicted_until_that_cannot_be_trusted(agent):
    xs, _ = play(agent, [0.1, 0], 10)
    xs, infos = play(agent, xs[-1], 10, sense=lambda x: [x[0], np.nan])
    assert abs(xs[-1, 0]) < 0.05 and all(info.missing and not info.blind for info in infos)
    agent.reset()
    assert agent.act([np.nan, np.nan]) == 0 and agent.info.blind


def test_leaving_the_ranges_is_flagged_but_a_turn_is_not(agent):
    for y, outside in (([7, 0], False), ([0, 9], True)):
        agent.reset()
        agent.act(y)
        assert agent.info.out_of_range == outside


def test_a_reference_out_of_reach_is_tested_and_then_flagged(agent):
    agent.controller = controller(bound=0.01)
    _, infos = play(agent, [np.pi, 0], 170)
    assert any(info.probing for info in infos[140:160]) and not any(info.probing for info in infos[100:135])
    assert infos[-1].unreachable and not infos[100].unreachable


def test_gym_command_swings_up_and_draws_the_returns(sadp_command, drawn):
    command = ("gym", "Pendulum-v1", "--nonlinear", "--cos-sin", "0,1", "--episodes", 1, "--json")
    status, output, progress = sadp_command(*command)
    (episode,) = json.loads(output)["episodes"]
    assert status == 0 and episode["reward"] > -400 and "Episode 1 of 1: return" in progress  # hanging gives -1970
    assert list(drawn["returns.png"].axes[0].lines[0].get_ydata()) == [episode["reward"]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ranges": [(-1, 1)]}, "each of the 2 states"),
        ({"ranges": [(-1, 1), (2, 2)]}, r"ranges\[1\] must have its low below"),
        ({"ranges": [(-1, 1), (0, np.inf)]}, "ranges must be finite"),
        ({"cost": lambda x, u: x @ x, "ranges": [(-1, 1)] * 13}, "at most 12 states"),
        ({"cost": lambda x, u: x @ x, "u_max": [1] * 7}, "at most 6 inputs"),
        ({"cost": lambda x, u: x}, "must return one number"),
        ({"angles": [2]}, "angles must be between 0 and 1"),
        ({"angles": [0, 0]}, "twice"),
        ({"u_max": None}, "needs u_min and u_max"),
        ({"u_max": -4}, "must be below"),
        ({"max_features": 4}, "max_features must be between 5"),
        ({"features": lambda x, u: jnp.outer(x, x)}, "features must return a vector"),
    ],
)
def test_bad_settings_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        controller(**changes)
