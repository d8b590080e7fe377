import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from support import A, B, unit_cost

import sadp_jax as sadp

COST, PLANT = unit_cost(), sadp.plants.paper()
PAPER = sadp.paper_controller(COST)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sadp.quadratic_cost([[1, 2, 3]], 1), "Q must be a square"),
        (lambda: sadp.quadratic_cost([[1, 2], [3]], 1), "Q must have rows of equal"),
        (lambda: sadp.quadratic_cost([[1, 2], [2, 1]], 1), "Q must be positive semidefinite"),
        (lambda: sadp.quadratic_cost(np.diag([1e9, -1e-9]), 1), "Q must be positive semidefinite"),
        (lambda: sadp.quadratic_cost([[1, 0.5], [0, 1]], 1), "Q must be symmetric"),
        (lambda: sadp.quadratic_cost(1, -1), "R must be positive semidefinite"),
        (lambda: sadp.quadratic_cost(1, np.nan), "R must be finite"),
        (lambda: sadp.quadratic_cost("1", 1), "Q must hold real"),
        (lambda: sadp.paper_controller(COST, horizon=0), "horizon must be between 1"),
        (lambda: sadp.paper_controller(COST, window=2.5), "window must be a whole"),
        (lambda: sadp.paper_controller(COST, alpha=np.inf), "alpha must be finite"),
        (lambda: sadp.paper_controller(COST, beta=-1), "beta must be at least 0"),
        (lambda: sadp.paper_controller(COST, filter_noise=0), "filter_noise must be positive"),
        (lambda: sadp.paper_controller(COST, "sadpq"), "did you mean 'sadp-q'"),
        (lambda: sadp.paper_controller(COST, initial_weights=[1, 2]), "initial_weights must be one number or 6"),
        (lambda: sadp.paper_controller(COST, regressor=lambda x, u: x[0]), "regressor must return a vector"),
        (lambda: sadp.paper_controller(np.eye(2)), "cost must be"),
        (lambda: sadp.paper_controller(lambda x, u: x, n_states=2, n_inputs=1), "cost must return one number"),
        (lambda: sadp.paper_controller(lambda x, u: x @ x).init(0), "n_states and n_inputs"),
        (lambda: PAPER.step(PAPER.init(0), [1, 2, 3]), "y must be a vector of length 2"),
        (lambda: sadp.controller(COST, horizon=0), "horizon must be between 1"),
        (lambda: sadp.controller(COST, horizon=10**6), "horizon must be between 1 and 256"),
        (lambda: sadp.controller(COST, 1, -1), "u_min and u_max leave no action"),
        (lambda: sadp.controller(COST, np.nan), "u_min must be a number"),
        (lambda: sadp.controller(COST, u_max=[1, 2]), "u_max must be one number or 1"),
        (lambda: sadp.controller(COST, probe=-1), "probe must be at least 0"),
        (lambda: sadp.controller(COST, discount=1.5), "discount must be at most 1"),
        (lambda: sadp.controller(COST, objective="stack"), "did you mean 'stacked'"),
        (lambda: sadp.controller(COST, offset="no"), "offset must be True or False"),
        (lambda: sadp.controller(COST, prior=(np.eye(3), np.ones(3))), "the prior has 3 states"),
        (lambda: sadp.controller(COST, prior=(A, B, [1, 1]), offset=False), "the prior has an offset"),
        (lambda: sadp.controller(sadp.quadratic_cost(1, 0)), "R must be positive definite"),
        (lambda: sadp.controller(unit_cost(30), lags=20), "the model's size"),
        (lambda: sadp.simulate(sadp.plants.uav(), sadp.controller(lambda x, u: x @ x, lags=64), 0), "the model's size"),
        (lambda: sadp.plants.paper(-1), "measurement_noise must be at least 0"),
        (lambda: sadp.plants.pendulum(x0=[1, 2, 3]), "x0 must be a vector of length 2"),
        (lambda: sadp.plants.linear(A, np.ones((3, 1))), "B must be a matrix of shape"),
        (lambda: sadp.plants.from_function(lambda x, u: u, [0, 0], 1), r"dynamics must return shape \(2,\)"),
        (lambda: sadp.plants.from_function(lambda x, u: np.sin(x), [0], 1), "dynamics must be a JAX function"),
        (lambda: sadp.simulate(sadp.plants.uav(), PAPER, 0), "the plant has 4 and 2"),
        (lambda: sadp.simulate(lambda x, u: x, PAPER, 0), "plant must be a Plant"),
        (lambda: sadp.simulate(PLANT, PAPER, 0, 0), "steps must be between"),
        (lambda: sadp.simulate(PLANT, PAPER, 0, 2 * 10**9), "GiB"),
        (lambda: sadp.simulate(PLANT, PAPER, 0, 5, reference=np.ones((4, 2))), "reference must be a matrix"),
        (lambda: sadp.simulate(PLANT, PAPER, -1), "key must be between"),
        (lambda: sadp.monte_carlo(PLANT, PAPER, 0, 0), "runs must be between"),
        (lambda: sadp.monte_carlo(PLANT, PAPER, 0, 10**7, 10**6, keep=True), "GiB"),
    ],
)
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_forgiving_input():
    cost = sadp.quadratic_cost([[2, 1 + 1e-15], [1, 2]], 3)
    np.testing.assert_array_equal(cost.Q, cost.Q.T)
    assert cost([1, 1], [2]) == pytest.approx(9)
    controller = sadp.paper_controller(cost, horizon=np.int64(2), window=5.0, beta=1)
    actions = [controller.step(controller.init(0), y)[1] for y in ([1, 2], np.array([[1], [2]]), jnp.array([1.0, 2.0]))]
    assert actions[0] == actions[1] == actions[2]
    assert sadp.plants.linear(2, 1, 3).dynamics(jnp.ones(1), jnp.ones(1)) == 3


def test_import_changes_no_setting_and_the_library_follows_single_precision():
    code = """
import jax
before = dict(jax.config.values)
import sadp_jax as sadp
for name in sadp.__all__:
    getattr(sadp, name)
assert all(jax.config.values[name] == value for name, value in before.items())
assert sadp.quadratic_cost(1, 1).Q.dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", code], check=True)
