import control
import numpy as np
import pytest
import scipy.integrate
import scipy.signal
from gymnasium.envs.classic_control import CartPoleEnv

import sadp_jax as sadp


def test_sampling_agrees_with_scipy():
    def pendulum(_, x):
        return [x[1], 9.81 * np.sin(x[0]) - 0.1 * x[1] + 0.7]

    expected = scipy.integrate.solve_ivp(pendulum, (0, 0.05), [1.0, -2.0], rtol=1e-12, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(
        sadp.plants.pendulum().dynamics(np.array([1.0, -2.0]), np.array([0.7])), expected, atol=1e-7
    )


def test_cart_pole_has_the_dynamics_of_gymnasium():
    env, x = CartPoleEnv(), np.array([0.1, -0.2, 0.15, 0.3])
    env.state, env.gravity = x, 9.81
    env.step(1)
    np.testing.assert_allclose(
        sadp.plants.cart_pole().dynamics.derivative(x, np.array([10.0])), (env.state - x) / env.tau
    )


def test_two_tank_rests_where_its_docstring_says():
    level = np.full(2, (1.5 * 0.4) ** 2)
    np.testing.assert_allclose(sadp.plants.two_tank().dynamics(level, np.array([0.4])), level)


@pytest.mark.parametrize("make", [control.ss, scipy.signal.StateSpace])
def test_state_space_as_plant_and_prior(make):
    matrices = ([[0, 1], [-2, -0.5]], [[0], [1]], np.eye(2), np.zeros((2, 1)))
    expected = control.c2d(control.ss(*matrices), 0.2)
    cost = sadp.quadratic_cost(np.eye(2), 1)
    for system, dt in ((make(*matrices), 0.2), (expected, None)):
        for found in (
            sadp.plants.from_statespace(system, dt).dynamics,
            sadp.controller(cost, prior=system, dt=dt).init(0).model,
        ):
            np.testing.assert_allclose(np.c_[found.A, found.B], np.c_[expected.A, expected.B], atol=1e-12)
    with pytest.raises(ValueError, match="continuous: give dt"):
        sadp.plants.from_statespace(make(*matrices))
    with pytest.raises(ValueError, match=r"sampled every 0\.2"):
        sadp.plants.from_statespace(expected, 0.1)
    with pytest.warns(UserWarning, match="C and D are ignored"):
        sadp.plants.from_statespace(control.ss(*matrices[:2], [[1, 0]], 0), 0.1)
