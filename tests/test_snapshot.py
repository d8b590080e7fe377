"""A user's function is held with the values that it reads when a plant, a controller or an agent is made."""

import copy
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from support import unit_cost

import sadp_jax as sadp
from sadp_jax.snapshot import snapshot


def second_state(plant, **options):
    return sadp.simulate(plant, sadp.pid(0.0, cost=unit_cost(1)), 0, 2, **options)


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: Partial(lambda k, x, u: k * f(x, u), 1.0)])
def test_each_plant_keeps_the_values_that_it_was_made_with(wrap):
    rig = SimpleNamespace(pole=0.5, table=np.ones(1))
    function, plants = wrap(lambda x, u: rig.pole * rig.table * x), []
    for rig.pole, rig.table[0] in ((0.5, 1), (0.25, 1), (0.25, 3)):
        plants.append(sadp.plants.from_function(function, [1.0], 1))
    rig.pole = 9
    assert [second_state(plant).x[1, 0] for plant in plants] == [0.5, 0.25, 0.75]


def test_so_do_a_derivative_an_output_and_a_record():
    rig = SimpleNamespace(k=0.0)
    slope, output, record = (lambda x, u: rig.k + 0 * x), (lambda x: rig.k * x), (lambda *_: {"k": rig.k})
    for rig.k in (1.0, 2.0):
        run = second_state(sadp.plants.sampled(slope, 1, [0.0], 1, output=output), record=record)
        assert [run.y[1, 0], run.recorded["k"][0]] == pytest.approx([rig.k**2, rig.k])


def test_an_agent_and_its_copy_keep_their_cost_in_both_precisions():
    rig = SimpleNamespace(weight=1.0)

    def cost(x, u):
        return rig.weight * u @ u

    def descent():
        return sadp.paper_controller(cost, "mpc", 1, beta=0.1, n_states=1, n_inputs=1)

    first = sadp.Agent(old := descent())
    first.controller = descent()  # nothing has changed, so this is the same function
    rig.weight = 2.0
    with pytest.warns(UserWarning, match="has changed since the controller was made"):
        late = sadp.Agent(old)
    agents = copy.deepcopy(first), sadp.Agent(descent()), late
    assert [agent.act(1.0)[0] for agent in agents] == pytest.approx([0.8, 0.6, 0.6])
    with jax.enable_x64(False):  # as for an export
        assert first.controller.cost(jnp.ones(1), jnp.ones(1)) == 1


def test_functions_that_differ_deep_inside_are_told_apart():
    rig = SimpleNamespace(steps=2, table=np.zeros(3000))

    def function(x):
        return jax.lax.fori_loop(0, rig.steps, lambda _, x: jnp.asarray(rig.table)[x.astype(int)], x)

    before = snapshot(function, 1).func
    assert snapshot(function, 1).func == before
    rig.steps = 3
    longer = snapshot(function, 1).func
    rig.table = np.eye(1, 3000, 1500)[0] * 1e-300
    assert len({before, longer, snapshot(function, 1).func}) == 3


def test_a_function_may_close_over_what_is_being_differentiated():
    def total(pole):
        return second_state(sadp.plants.from_function(lambda x, u: pole * x, [1.0], 1)).total_cost

    assert jax.grad(total)(0.5) == pytest.approx(0.5)
