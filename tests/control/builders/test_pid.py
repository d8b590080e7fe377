import numpy as np
import pytest
import scipy.signal
from rigs import pi

import sadp_jax as sadp


def test_the_pid_has_the_textbook_transfer_function():
    agent, (kp, ki, kd, dt, lag) = sadp.Agent(sadp.pid(2, 0.5, 3, dt=0.1, derivative_filter=0.4)), (2, 0.5, 3, 0.1, 0.4)
    ys, references = np.r_[np.zeros((1, 2)), np.random.default_rng(0).normal(size=(50, 2))].T
    derivative = scipy.signal.lfilter([1, -1], [lag + dt, -lag], ys)
    expected = kp * (references - ys) + ki * dt * np.cumsum(references - ys) - kd * derivative
    np.testing.assert_allclose([agent.act(y, r)[0] for y, r in zip(ys, references, strict=True)], expected, atol=1e-12)


def test_the_pid_starts_without_a_bump_and_does_not_wind_up():
    agent = sadp.Agent(pi())
    assert agent.act(5, 5, applied=2) == 2
    assert all(agent.act(0, 10) == 3 for _ in range(500)) and agent.info.saturated
    assert agent.act(0, -0.1) < 2.95


def test_the_pid_holds_through_a_gap_and_then_goes_to_u0():
    agent = sadp.Agent(sadp.pid(1, 0.1, u0=0.25))
    held = agent.act(0, 1)[0]
    assert [agent.act(np.nan, 1)[0] for _ in range(12)] == [held] * 10 + [0.25] * 2 and agent.info.blind
    assert np.isfinite(agent.act(0, 1)) and not agent.info.blind
    with pytest.raises(ValueError, match="learn no model"):
        _ = agent.model


def test_a_pid_can_pair_any_measurement_with_any_input():
    assert sadp.Agent(sadp.pid([[0, -2]])).act([5, 1], [0, 2]) == -2
    with pytest.raises(ValueError, match=r"ki must be a matrix of shape \(1, 2\)"):
        sadp.pid([[0, 1]], ki=0.1)


NAN, RAMP = np.nan, 0.5 * np.arange(39)


@pytest.mark.parametrize(
    ("settings", "ys", "applied", "references", "expected"),
    [
        pytest.param({"ki": 0.5}, [40] + [NAN] * 12, [40], None, 40, id="blind, it goes to the first applied"),
        pytest.param({"ki": 0.5}, [NAN, 40, 40], [40], None, 40, id="the first reading is missing"),
        pytest.param({"u0": 20}, [38, NAN, 38, 38], [], None, 30, id="no integral, after a gap"),
        pytest.param({"du_max": 0.1}, [39, 39] + [NAN] * 6, [], None, 0.2, id="it holds under du_max"),
        pytest.param({"ki": 0.5}, [40] * 5, [30, 30, 60, 60, 60], None, 60, id="from manual to auto"),
        pytest.param(
            {"kd": 20}, np.where(abs(RAMP - 16.75) < 2, NAN, RAMP), [], RAMP, -10, id="derivative after a gap"
        ),
    ],
)
def test_the_pid_in_its_corners(settings, ys, applied, references, expected):
    agent, applied = sadp.Agent(sadp.pid(5, u_min=-100, u_max=100, **settings)), applied + [None] * len(ys)
    us = [agent.act(y, 40 if references is None else references[k], applied[k]) for k, y in enumerate(ys)]
    assert us[-1] == pytest.approx(expected, rel=0.02)


def test_gains_of_opposite_signs_and_a_backup_of_another_period_are_warned_of():
    with pytest.warns(UserWarning, match="opposite signs"):
        sadp.pid(-2, 0.1)
    with pytest.warns(UserWarning, match="the backup has dt = 1, but the prior has dt = 10"):
        sadp.controller(sadp.quadratic_cost(1, 1), prior=scipy.signal.lti([1], [100, 1]), dt=10, backup=pi())
