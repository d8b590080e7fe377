"""Plants with dead time and hidden states, through one agent's program. Quick versions of scripts/processes.py."""

import json
import pickle
import warnings

import numpy as np
import pytest
import scipy.signal
from support import DATA

import sadp_jax as sadp


def sampled(top, bottom, delay=0):
    b, a, _ = scipy.signal.cont2discrete((top, bottom), 1)
    return np.r_[np.zeros(delay), b[0]], a


PROCESSES = {
    "lag": sampled([1], [10, 1]),
    "dead time of 5": sampled([1], [10, 1], 5),
    "dead time of 12": sampled([1], [8, 1], 12),
    "three lags": sampled([1], np.poly([-0.2] * 3) * 125),
    "inverse response": sampled([-5, 1], [30, 13, 1]),
    "integrator": sampled([0.1], [1, 0], 3),
    "resonance": sampled([1], [16, 1, 1], 1),
}


def run(name, seed=0, gain=1.0, level=0.0, lags="auto", steps=200, noise=0.01):
    """Setpoints of 1 and 2 and then a load, in units of `gain` around `level`: the agent, errors and infos."""
    controller = sadp.controller(sadp.quadratic_cost(100 / gain**2, 1), level - 3, level + 3, lags=lags, u0=level)
    (b, a), agent, rng = PROCESSES[name], sadp.Agent(controller, seed), np.random.default_rng(seed)
    ys, us, errors, infos = np.zeros(len(a) - 1), np.zeros(len(b) - 1), [], []
    for reference, load in np.repeat([(1, 0), (2, 0), (2, -0.3)], steps, 0):
        u = agent.act(gain * (ys[:1] + noise * rng.normal()) + level, [gain * reference + level])[0]
        errors.append(ys[0] - reference), infos.append(agent.info)
        us = np.r_[u - level + load, us[:-1]]
        ys = np.r_[b[1:] @ us - a[1:] @ ys, ys[:-1]]
    return agent, np.reshape(errors, (3, -1)), infos


@pytest.mark.parametrize("name", PROCESSES)
@pytest.mark.parametrize(("seed", "gain", "level"), [(0, 1, 0), (1, -300, 50), (2, 1e-4, -7)])
def test_auto_lags_settle_in_any_units_and_at_any_operating_point(name, seed, gain, level):
    with warnings.catch_warnings(action="error"):
        _, errors, infos = run(name, seed, gain, level)
    assert np.abs(errors[1:, -40:]).mean(1).max() < 0.03
    assert not any(info.unreachable or info.too_short for info in infos)


@pytest.mark.parametrize("noise", [0, 1e-8, 1e-4, 1e-3])
@pytest.mark.parametrize("name", ["lag", "dead time of 5", "resonance"])
def test_a_load_leaves_the_model_of_a_quiet_plant_alone(name, noise):
    agent, errors, infos = run(name, noise=noise)
    assert np.abs(errors[2, 60:]).max() < 0.005 and sum(info.probing for info in infos[400:]) < 10
    assert agent.structure.gain.item() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize(("name", "order", "delay"), [("lag", 1, 0), ("dead time of 5", 1, 5), ("resonance", 2, 1)])
def test_the_agent_says_what_it_found(name, order, delay):
    found = run(name)[0].structure
    assert (found.order, found.delay.item()) == (order, delay) and found.gain.item() == pytest.approx(1, rel=0.15)


@pytest.mark.parametrize("name", ["dead time of 5", "inverse response"])
def test_a_model_that_is_too_short_says_so_once(name):
    for seed in range(20):
        with pytest.warns(UserWarning, match='lags="auto"') as caught:
            infos = run(name, seed, lags=0)[2]
        assert len(caught) == 1 and not any(info.unreachable for info in infos)


def test_a_model_that_is_long_enough_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        assert not any(info.too_short for seed in range(4) for info in run("lag", seed, lags=0)[2])


def test_new_flags_are_attributes_that_unpacking_does_not_see():
    info = run("lag", lags=0, steps=1)[2][-1]
    assert len(info) == 9 and sadp.StepInfo(*info).too_short is False
    assert pickle.loads(pickle.dumps(info._replace(blind=True)._replace(probing=False))).blind


def test_a_version_1_agent_with_lags_goes_on_without_a_bump():
    saved, rng = json.loads((DATA / "agent_lagged_v1.json").read_text()), np.random.default_rng(1)
    agent = sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 0.1), 0, 100, lags=3))
    agent.load(DATA / "agent_lagged_v1.npz")
    for name in ("A", "B", "offset"):
        np.testing.assert_allclose(getattr(agent.model, name), saved[name], atol=1e-9)
    np.testing.assert_allclose(np.diag(agent.state.model.covariance)[:-1], saved["variances"][:-1], rtol=1e-6)
    x, us = saved["x"], saved["pending"]
    for k in range(200):
        us.append(agent.act(x + 0.05 * rng.normal(), 60)[0])
        x = 0.9 * x + 0.1 * us[k] + 2
        assert abs(x - 60) < 0.15 and abs(us[-1] - 40) < 0.5 and not agent.info.probing


def write_log(path, name, noise=0.01):
    rng = np.random.default_rng(0)
    us = np.repeat(rng.choice([-1.0, 1], 300), 4)
    ys = scipy.signal.lfilter(*PROCESSES[name], us) + noise * rng.normal(size=len(us))
    np.savetxt(path, np.c_[ys + 20, us + 50], delimiter=",", header="y,u", comments="")


def test_identify_finds_a_long_dead_time(sadp_command, tmp_path):
    write_log(tmp_path / "log.csv", "dead time of 12")
    columns = ("identify", "log.csv", "--states", "y", "--inputs", "u")
    assert "a dead time of 12 samples" in sadp_command(*columns)[2]
    status, output, _ = sadp_command(*columns, "--lags", "auto", "--json")
    found = json.loads(output)
    assert status == 0 and (found["structure"]["order"], found["structure"]["delay"]) == (1, [[12]])
    assert found["structure"]["gain"][0][0] == pytest.approx(1, abs=0.02) and found["free_run_rmse"][0] < 0.02
    assert "neither a whole number" in sadp_command(*columns, "--lags", "many")[2]
