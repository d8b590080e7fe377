"""An oven that is warmed from 20 to 60 degrees, and what can go wrong with it."""

import jax
import numpy as np
import pytest

import sadp_jax as sadp

SEEDS = range(8)


def heat(seed, steps, reference=60, off=(), readings=None, delay=0, noise=0.05, cost=None, **settings):
    """The last temperature, the infos and the last model. The heater does nothing at the steps in `off`."""
    controller = sadp.controller(cost or sadp.quadratic_cost(1, 0.01), 0, 100, n_states=1, n_inputs=1, **settings)
    agent, rng, x, us, infos = sadp.Agent(controller, seed), np.random.default_rng(seed), 20.0, [0.0] * delay, []
    for k in range(steps):
        us.append(agent.act((readings or {}).get(k, x + noise * rng.normal()), reference)[0])
        infos.append(agent.info)
        x = 0.95 * x + 0.05 * us[k] * (k not in off) + 1
    return x, sadp.StepInfo(*map(np.array, zip(*infos, strict=True))), agent.model


@pytest.mark.parametrize(
    "fault",
    [
        {"off": range(5)},
        {"off": range(100)},
        {"off": range(150, 160)},
        {"readings": {0: -9999}},
        {"readings": {3: -127}},
        {"delay": 1},
        {"prior": (0.95, -0.05, 1)},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:the model is too short")
def test_it_does_not_rest_on_a_wrong_model(fault):
    for seed in SEEDS:
        assert heat(seed, 1500, **fault)[0] == pytest.approx(60, abs=2)


def test_sensor_noise_is_not_taken_for_a_change():
    for seed in SEEDS:
        x, info, model = heat(seed, 1000)
        assert x == pytest.approx(60, abs=0.3) and not (info.probing | info.surprised | info.unreachable)[30:].any()
        assert model.B[0, 0] == pytest.approx(0.05, rel=0.1)


def test_a_bad_reading_that_raises_the_alarm_is_not_learnt():
    for seed in SEEDS:
        _, info, model = heat(seed, 206, readings={200: -9999, 202: 9999})
        assert info.surprised[200] and abs(model.B[0, 0]) < 0.5


@pytest.mark.parametrize(("reference", "nearest"), [(150, 120), (10, 20)])
def test_a_reference_that_is_out_of_reach_is_reported_and_left_in_peace(reference, nearest):
    for seed in SEEDS:
        x, info, _ = heat(seed, 600, reference, noise=0)
        assert x == pytest.approx(nearest, abs=1e-3) and info.unreachable[200:].all() and not info.probing[200:].any()


def test_a_cost_with_a_dead_band_is_tracked_into_the_band():
    x, _, _ = heat(0, 200, noise=0, cost=lambda x, u: ((abs(x) - 3).clip(0) ** 2 + 0.01 * u**2).sum())
    assert x == pytest.approx(60, abs=3)


@pytest.mark.parametrize("readings", [1, 4, 10, 40, 300])
def test_without_a_sensor_it_returns_to_u0_and_says_so(readings):
    for seed in SEEDS:
        agent = sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 0.01), 0, 100, u0=5), seed)
        rng, x, hottest = np.random.default_rng(seed), 24.0, 0
        for k in range(readings + 110):
            u = agent.act(x + 0.05 * rng.normal() if k < readings else np.nan, 50)[0]
            x = 20 + 0.95 * (x - 20) + 0.04 * u
            hottest = max(hottest, x)
        assert u == 5 and agent.info.blind and hottest < 60
        for _ in range(200):
            x = 20 + 0.95 * (x - 20) + 0.04 * agent.act(x + 0.05 * rng.normal(), 50)[0]
        assert x == pytest.approx(50, abs=0.5) and not agent.info.blind


@pytest.mark.parametrize(("settings", "applied"), [({"u0": 60}, None), ({}, 60)])
def test_a_plant_at_rest_is_not_thrown_off_its_setpoint(settings, applied):
    for seed in SEEDS:
        agent = sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 0.01), 0, 100, **settings), seed)
        x = 60.0
        for k, noise in enumerate(0.1 * np.random.default_rng(seed).normal(size=200)):
            x = 0.9 * x + 0.1 * agent.act(x + noise, 60, None if k else applied)[0]
            assert abs(x - 60) < 2


def test_a_load_moves_the_offset_and_keeps_the_dynamics():
    for seed in SEEDS:
        agent, x = sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 0.01), 0, 100), seed), 20.0
        for k, noise in enumerate(0.05 * np.random.default_rng(seed).normal(size=500)):
            x = 0.95 * x + 0.05 * (agent.act(x + noise, 60)[0] - 20 * (k >= 400)) + 1
            assert k < 400 or not agent.info.probing
        assert x == pytest.approx(60, abs=0.3) and agent.model.B.item() == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_units_do_not_matter_in_single_precision(size):
    with jax.enable_x64(False):
        agent, x = sadp.Agent(sadp.controller(sadp.quadratic_cost(size**-2, 1))), 0.0
    for _ in range(100):
        x = 0.9 * x + 0.5 * size * float(agent.act(x, size)[0])
    assert x == pytest.approx(size, rel=1e-3)


def test_the_largest_number_means_no_bound():
    largest = np.finfo(np.float32).max
    assert abs(sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 1), -largest, largest)).act(0)) == 1
