"""Plants with dead time and hidden states, through one agent's program. Quick versions of the benchmarks."""

import warnings

import numpy as np
import pytest
from processes import PROCESSES, run

pytestmark = pytest.mark.optimised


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
