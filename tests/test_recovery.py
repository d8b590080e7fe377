"""An oven that is warmed from 20 to 60 degrees, and what can go wrong with it."""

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
