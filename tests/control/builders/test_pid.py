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
