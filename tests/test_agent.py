import copy
import json
import multiprocessing
import pickle
import sys
from concurrent.futures import ProcessPoolExecutor

import gymnasium
import jax
import numpy as np
import pytest
from support import DATA, A, B, drive, unit_cost

import sadp_jax as sadp
from sadp_jax import storage
from sadp_jax.compiler import kernel, native


def plant(x, u):
    return A @ x + B @ u + 0.01 * np.sin(1e3 * x)


def agent(seed=0, **settings):
    return sadp.Agent(sadp.controller(unit_cost(), **{"u_min": -2, "u_max": 2} | settings), seed)


def same(one, other):
    return all(map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other)))


def test_these_tests_run_act_as_it_is_shipped():
    learner = agent()
    xs = drive(learner, plant, [1, 0], 100)[0]
    assert np.abs(xs[-1]).max() < 0.2
    assert kernel.compiler_options("cpu") == kernel.OPTIONS and not learner._programs.act.given_up
    assert bool(learner._programs.act.fast.compiled) == native.is_available()


def test_agent_takes_the_steps_of_the_pure_controller():
    controller = sadp.paper_controller(unit_cost(), beta=0.01)
    xs, us, _ = drive(sadp.Agent(controller), plant, [1, 0], 5)
    state = controller.init(0)
    for x, expected in zip(xs, us, strict=False):
        state, u, _ = jax.jit(controller.step)(state, x)
        np.testing.assert_allclose(u, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "make", [agent, lambda seed=0: sadp.Agent(sadp.paper_controller(unit_cost(), beta=0.01), seed)]
)
def test_a_resumed_agent_continues_bit_for_bit(make, tmp_path):
    first, second = make(), make(seed=7)
    x = drive(first, plant, [1, 0], 3)[0][-1]
    first.save(tmp_path / "agent")
    second.load(str(tmp_path / "agent"))
    np.testing.assert_array_equal(drive(first, plant, x, 20)[1], drive(second, plant, x, 20)[1])
    assert [path.name for path in tmp_path.iterdir()] == ["agent"]


def published(seed=0):
    return sadp.Agent(sadp.paper_controller(unit_cost(), beta=0.01), seed)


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


def test_version_1_agent_files_open():
    expected = json.loads((DATA / "agents_v1.json").read_text())
    # The practical controller has changed, so its action may differ: by a thousandth of a probe.
    for name, resumed, bump in (("practical", agent(), 2e-4), ("published", published(), 0)):
        resumed.load(DATA / f"agent_{name}_v1.npz")
        np.testing.assert_allclose(resumed.model.A, expected[name]["A"], rtol=1e-12)
        np.testing.assert_allclose(resumed.act(expected[name]["y"]), expected[name]["u"], rtol=1e-6, atol=bump)
        assert not (resumed.info.probing or resumed.info.surprised)


def test_bad_files_are_refused_by_name_and_change_nothing(tmp_path, monkeypatch):
    path, learner = tmp_path / "agent.npz", agent()
    drive(learner, plant, [1, 0], 5)
    before = learner.state

    def refused(message):
        with pytest.raises(ValueError, match=message):
            learner.load(path)
        assert same(learner.state, before)

    agent().save(path)
    whole = path.read_bytes()
    for size in (0, 10, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        refused(r"agent\.npz is truncated")
    agent(u_max=3).save(path)
    refused("different controller: its actor.u_max differs")
    agent(horizon=5).save(path)
    refused(r"horizon differs \(5 there, 4 here\)")
    sadp.Agent(sadp.controller(sadp.quadratic_cost(np.eye(2), 2), -2, 2)).save(path)
    refused("its cost differs")
    learner.model.save(path)
    refused(r"it is a sadp_jax\.model file")
    np.savez(path, header=np.array([{}], object))
    refused("not a sadp_jax agent file")
    for version, message in ((4, "version 4, newer"), (0, "damaged"), (None, "damaged")):
        with monkeypatch.context() as other:
            other.setitem(storage.VERSIONS, "agent", version)
            agent().save(path)
        refused(message)


def test_a_large_weight_does_not_hide_a_different_cost(tmp_path):
    one, other = (sadp.Agent(sadp.controller(sadp.quadratic_cost(np.diag([1e9, 1]), R))) for R in (0.1, 0.2))
    one.save(tmp_path / "agent")
    with pytest.raises(ValueError, match="its cost differs"):
        other.load(tmp_path / "agent")


def test_an_interrupted_save_keeps_the_old_file(tmp_path, monkeypatch):
    def interrupted(file, **_):
        file.write(b"half")
        raise KeyboardInterrupt

    (tmp_path / "agent").write_text("old")
    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        agent().save(tmp_path / "agent")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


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
    assert learner.act([5, 0], reference=[1, 0]) == -0.01
    assert agent(u_max=9)._programs is learner._programs


class Toy(gymnasium.Env):
    """Ends every tenth step: with a placeholder observation if `terminates`."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2, 1), np.float64)

    def __init__(self, dtype, terminates):
        self.action_space, self.terminates = gymnasium.spaces.Box(-3, 3, (1,), dtype), terminates

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = self.np_random.normal(size=2), 0
        return self.x[:, None], {}

    def step(self, action):
        assert action.dtype == self.action_space.dtype and self.action_space.contains(action)
        self.x, self.steps = A @ self.x + B @ action, self.steps + 1
        over = self.steps == 10
        return (
            self.x[:, None] + 0.1 * (over and self.terminates),
            -1.0,
            over and self.terminates,
            over and not self.terminates,
            {},
        )


@pytest.mark.parametrize(("dtype", "terminates"), [(np.float32, True), (np.int64, False)])
def test_gym_respects_the_space_and_how_an_episode_ends(dtype, terminates):
    learner, episodes = sadp.run_gym(Toy(dtype, terminates), episodes=3)
    assert episodes == [sadp.Episode(10, -10.0, terminates, not terminates)] * 3
    assert learner.state.model.fit.age == (27 if terminates else 30)
    np.testing.assert_allclose(np.c_[learner.model.A, learner.model.B], np.c_[A, B], atol=1e-6)


def test_gym_takes_any_whole_number_as_its_seed():
    models = [sadp.run_gym(Toy(np.float32, False), seed=seed)[0].model.A for seed in (3, np.int64(3), np.uint8(4))]
    assert np.array_equal(models[0], models[1]) and not np.array_equal(models[0], models[2])
    with pytest.raises(ValueError, match="seed must be a whole number"):
        sadp.run_gym(Toy(np.float32, False), seed=0.5, agent=agent())


def test_gym_command_renders(sadp_command, monkeypatch):
    frames = []

    class Shown(Toy):
        metadata = {"render_modes": ["human"], "render_fps": 1}  # noqa: RUF012

        def __init__(self, render_mode=None):
            super().__init__(np.float32, False)
            self.render_mode = render_mode

        def step(self, action):
            frames.append(self.render_mode)
            return super().step(action)

    for name, make in (("Shown-v0", Shown), ("Unseen-v0", lambda: Toy(np.float32, False))):
        spec = gymnasium.envs.registration.EnvSpec(name, make, disable_env_checker=True)
        monkeypatch.setitem(gymnasium.registry, name, spec)
    monkeypatch.setenv("DISPLAY", "unused")
    assert sadp_command("gym", "Shown-v0", "--render", "--episodes", 1)[0] == 0 and frames == ["human"] * 10
    assert "does not draw itself" in sadp_command("gym", "Unseen-v0", "--render")[2]
    if sys.platform == "linux":
        monkeypatch.delenv("DISPLAY")
        monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
        assert "there is no display" in sadp_command("gym", "Shown-v0", "--render")[2]


def test_gym_refuses_other_spaces_and_unknown_names(sadp_command):
    for name, message in (("CartPole-v1", "action space must be a Box"), ("Pendulom-v1", "Did you mean")):
        status, _, error = sadp_command("gym", name)
        assert status == 1 and message in error and error.count("\n") == 1


def test_gym_command(sadp_command):
    status, output, _ = sadp_command("gym", "MountainCarContinuous-v0", "--episodes", 2, "--max-steps", 30, "--json")
    assert status == 0 and [(e["steps"], e["truncated"]) for e in json.loads(output)["episodes"]] == [(30, True)] * 2


def test_a_masked_reading_is_missing():
    masked, plain = agent(), agent()
    np.testing.assert_array_equal(masked.act(np.ma.masked_equal([-9999, 1], -9999)), plain.act([np.nan, 1]))
    assert masked.info.missing
