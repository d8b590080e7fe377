"""Quick versions of the benchmark's table of regrets."""

import jax
import numpy as np
import pytest
from support import optimal_costs, record, unit_cost

import sadp_jax as sadp
from sadp_jax.compiler import native
from sadp_jax.control.controller import Controller

pytestmark = [pytest.mark.optimised, pytest.mark.slow]

TARGETS = {
    "laplacian": (0.02, 0.3),
    "large_transient": (0.02, 2),
    "uncontrollable": (0.02, 4),
    "uav": (0.06, 1),
    "boeing747": (0.3, 3),
}


def regrets(plant, runs, seed=0, state=None, start=0):
    """From a controller that knows nothing, or from `state`."""
    controller = sadp.controller(plant.cost, offset=False)
    state = state or jax.jit(Controller.init)(controller, 0)
    result = sadp.monte_carlo(plant, controller, seed, runs, 501, state=state, keep=True, chunk_size=1)
    assert not result.diverged.any()
    best = optimal_costs(result.trajectories, plant, np.asarray(plant.dynamics.A), np.asarray(plant.dynamics.B), start)
    return result.trajectories["cost"][:, start:-1].sum(1) / best.sum(1) - 1


@pytest.mark.parametrize("name", TARGETS)
def test_regret_on_the_standard_plants(name):
    plant, rng = sadp.plants.BUILT_IN[name](), np.random.default_rng(0)
    controller, warm = sadp.controller(plant.cost, offset=False), []
    blank = jax.jit(Controller.init)(controller, 0)
    for seed in range(64):
        data = record(rng, 50, np.asarray(plant.dynamics.A), np.asarray(plant.dynamics.B), noise=1)
        warm += list(regrets(plant, 1, seed, native.compiled(Controller.learn)(controller, blank, *data)))
    assert np.median(warm) <= TARGETS[name][0]
    assert np.median(regrets(plant, 128)) <= TARGETS[name][1]


def test_random_plants_are_near_optimal_after_300_steps():
    rng, found = np.random.default_rng(0), []
    for seed, (n, m) in enumerate([(3, 3), (3, 2), (4, 2)] * 20):
        A = rng.normal(size=(n, n))
        A *= rng.uniform(0.5, 1.2) / np.abs(np.linalg.eigvals(A)).max()
        plant = sadp.plants.linear(A, rng.normal(size=(n, m)), process_noise=1, cost=unit_cost(n, m))
        found += list(regrets(plant, 1, seed, start=300))
    assert np.mean(np.less(found, 0.1)) >= 0.9


def test_the_papers_plant_costs_under_five():
    plant = sadp.plants.paper(0.01)
    costs = sadp.monte_carlo(plant, sadp.controller(plant.cost, probe=0.3), 0, 32, 3000).total_cost
    assert np.quantile(costs, 0.9) <= 5
