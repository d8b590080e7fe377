import control
import numpy as np
import pytest
from support import A, B, drive, lqr, unit_cost

import sadp_jax as sadp


def test_the_lqr_is_scipys_and_reaches_a_reference():
    agent, gain = (
        sadp.Agent(sadp.lqr(unit_cost(), (A, B, [0.3, 0]))),
        np.linalg.solve(np.eye(2) - A, np.c_[B, [0.3, 0]]),
    )
    target = gain @ [2, 1]
    np.testing.assert_allclose(agent.act(target + [1, -1], target), 2 - lqr(A, B)[0] @ [1, -1], atol=1e-7)  # noqa: RUF005
    with pytest.raises(ValueError, match="no feedback gives this model a finite cost"):
        sadp.lqr(unit_cost(), (A, 0 * B))
    with pytest.raises(ValueError, match="the model has 1 states"):
        sadp.lqr(unit_cost(), (1, 1))


def test_the_lqr_of_a_transfer_function_acts_like_one_that_sees_the_state():
    system = control.ss(A, B, [1, 0], 0, 1)
    xs, us, _ = drive(
        sadp.Agent(sadp.lqr(unit_cost(1), control.tf(system))),
        lambda x, u: A @ x + B @ u,
        [1, 1],
        9,
        None,
        lambda x: x[0],
    )
    np.testing.assert_allclose(us[1:], -xs[1:-1] @ lqr(A, B, np.diag([1.0, 0]))[0].T, atol=1e-6)
