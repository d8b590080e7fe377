import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pytest
from agents import agent, plant, published, same
from support import drive, unit_cost

import sadp_jax as sadp
from sadp_jax.compiler import kernel, ways

pytestmark = pytest.mark.optimised


def test_these_tests_run_act_as_it_is_shipped():
    learner = agent()
    xs = drive(learner, plant, [1, 0], 100)[0]
    assert np.abs(xs[-1]).max() < 0.2
    assert kernel.compiler_options("cpu") == kernel.OPTIONS
    assert sadp.how_it_ran() == (ways.obstacle() or ("C", ""))


def test_agent_takes_the_steps_of_the_pure_controller():
    controller = sadp.paper_controller(unit_cost(), beta=0.01)
    xs, us, _ = drive(sadp.Agent(controller), plant, [1, 0], 5)
    state = controller.init(0)
    for x, expected in zip(xs, us, strict=False):
        state, u, _ = jax.jit(controller.step)(state, x)
        np.testing.assert_allclose(u, expected, rtol=1e-12)


@pytest.mark.parametrize("double", [False, True])
def test_an_agent_keeps_its_own_precision(double, tmp_path):
    def use(learner):
        first = drive(learner, plant, [1, 0], 3)[1]
        learner.save(tmp_path / "agent")
        learner.load(tmp_path / "agent")
        learner.reset()
        learner.learn(np.eye(2), [[1.0]])
        learner.controller = sadp.paper_controller(unit_cost(), beta=0.015625)
        return first, pickle.loads(pickle.dumps(learner)).act([1, 2]), learner.model.A, learner.state.stack

    with jax.enable_x64(double):
        switched, expected = published(), use(published())
    with jax.enable_x64(not double):
        found = use(switched)
    assert same(found, expected) and found[1].dtype == found[3].dtype == (np.float64 if double else np.float32)
    with jax.enable_x64(double):
        published().load(tmp_path / "agent")


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda a: pickle.loads(pickle.dumps(a))])
@pytest.mark.parametrize("make", [agent, published])
def test_a_copy_goes_on_alike_and_apart(make, duplicate):
    first = make(seed=3)
    x = drive(first, plant, [1, 0], 3)[0][-1]
    second = duplicate(first)
    assert same(second.info, first.info) and second._programs is first._programs
    np.testing.assert_array_equal(drive(first, plant, x, 20)[1], drive(second, plant, x, 20)[1])


def test_an_agent_goes_to_a_spawned_worker_that_has_single_precision():
    learner = published()
    drive(learner, plant, [1, 0], 3)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        returned, u = pool.submit(copy.copy, learner), pool.submit(learner.act, [0.1, 0.2])
        np.testing.assert_allclose(u.result(), expected := learner.act([0.1, 0.2]), rtol=1e-12)
        np.testing.assert_array_equal(returned.result().act([0.1, 0.2]), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a: a.act([1, 2, 3]), "y must be a vector of length 2"),
        (lambda a: a.act(np.array([1, np.inf])), "y must not hold infinity"),
        (lambda a: a.act([1, None]), "y must hold real"),
        (lambda a: a.act([1, 2], reference=[np.nan, 0]), "reference must be finite"),
        (lambda a: a.act([1, 2], applied=-np.inf), "applied must not hold infinity"),
        (lambda a: a.learn(np.ones((5, 2)), np.ones((2, 1))), "one more than us"),
        (lambda a: a.learn(np.ones((5, 3)), np.ones((4, 1))), r"xs must have shape \(rows, 2\)"),
        (lambda a: a.learn(np.full((5, 2), np.inf), np.ones(4)), "xs must not hold infinity"),
        (lambda a: setattr(a, "controller", sadp.controller(unit_cost(), lags=1)), "numbers only"),
    ],
)
def test_a_bad_call_changes_nothing(call, message):
    learner = agent()
    drive(learner, plant, [1, 0], 5)
    before = learner.state
    with pytest.raises(ValueError, match=message):
        call(learner)
    assert same(learner.state, before)


def test_new_bounds_and_references_do_not_compile(monkeypatch):
    learner = agent()
    drive(learner, plant, [1, 0], 20)
    monkeypatch.setattr(sadp.Controller, "step", lambda *_: pytest.fail("traced again"))
    learner.controller = sadp.controller(unit_cost(), -0.01, 0.01)
    learner.reset()  # or the jump would be doubted for a step
    assert learner.act([5, 0], reference=[1, 0]) == -0.01
    assert agent(u_max=9)._programs is learner._programs


def test_a_masked_reading_is_missing():
    masked, plain = agent(), agent()
    np.testing.assert_array_equal(masked.act(np.ma.masked_equal([-9999, 1], -9999)), plain.act([np.nan, 1]))
    assert masked.info.missing


def test_two_threads_on_one_agent_lose_no_step():
    integrator = sadp.Agent(sadp.pid(0, 1))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: [integrator.act(0, 1) for _ in range(2000)], range(2)))
    assert integrator.state.action == 4000
