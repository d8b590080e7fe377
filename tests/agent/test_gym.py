import json
import sys

import gymnasium
import numpy as np
import pytest
from agents import agent
from support import A, B

import sadp_jax as sadp
from sadp_jax.agent import gym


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


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("Pendulum-v1 --nonlinear --cos-sin 0", "an angle takes two places"),
        ("Pendulum-v1 --nonlinear --cos-sin 0,3", "between 0 and 2"),
        ("Pendulum-v1 --nonlinear --cos-sin 1,1", "a place of its own"),
        ("Pendulum-v1 --nonlinear --ranges 1:2:3", "LOW:HIGH"),
        ("Pendulum-v1 --nonlinear --ranges 1,8", "each of the 3 states"),
        ("Pendulum-v1 --nonlinear --lags auto", "settings of the linear model"),
        ("Pendulum-v1 --angles 0", "need --nonlinear"),
        ("Pendulum-v1 --from-reward --q 1", "--q is not for --from-reward"),
        ("Walker2d-v5 --from-reward", "at most 16 states"),
        ("InvertedPendulum-v5 --nonlinear --angles 1", "does not bound the states [0, 2, 3]"),
    ],
)
def test_gym_command_names_the_mistake(sadp_command, arguments, message, tmp_path):
    status, _, error = sadp_command("gym", *arguments.split())
    assert status == 1 and message in error and not list(tmp_path.iterdir())


def test_an_angle_takes_the_place_of_its_cosine_and_sine():
    observe = gym.Observer(gymnasium.make("InvertedDoublePendulum-v5"), [(3, 1), (4, 2)])
    seen = np.r_[7, np.sin([2, -3]), np.cos([2, -3]), 1, 2, 3, 4]
    np.testing.assert_allclose(observe(seen), [7, 2, -3, 1, 2, 3, 4])
    assert observe.angles == [1, 2]
    with pytest.raises(ValueError, match="no cosine and sine"):
        observe(np.arange(9))


class Parts(Toy):
    """The same states in a Dict, whose space lists its keys in another order than the observation does."""

    def __init__(self):
        super().__init__(np.float64, False)
        entry = gymnasium.spaces.Box(-np.inf, np.inf, (), np.float64)
        self.observation_space = gymnasium.spaces.Dict({"a": entry, "b": gymnasium.spaces.Dict({"c": entry})})

    def reset(self, **options):
        return self.split(super().reset(**options)[0]), {}

    def step(self, action):
        x, *rest = super().step(action)
        return self.split(x), *rest

    def split(self, x):
        return {"b": {"c": x[1, 0]}, "a": x[0, 0]}


def test_a_dict_is_read_in_the_order_of_its_space_and_an_action_is_held():
    learner, episodes = sadp.run_gym(Parts(), episodes=6, repeat=2)
    assert episodes == [sadp.Episode(10, -10.0, False, True)] * 6
    np.testing.assert_allclose(np.c_[learner.model.A, learner.model.B], np.c_[A @ A, A @ B + B], atol=1e-5)


@pytest.mark.slow
def test_the_command_learns_the_mountain_car_from_its_reward_and_draws_it(sadp_command, drawn):
    arguments = "MountainCarContinuous-v0 --from-reward --repeat 5 --episodes 4 --json"
    status, printed, _ = sadp_command("gym", *arguments.split())
    returns = [episode["reward"] for episode in json.loads(printed)["episodes"]]
    assert status == 0 and min(returns[2:]) > 85  # it takes the prize, and does not linger before it
    assert set(drawn) == {"returns.png", "last_episode.png", "value.png"}
    np.testing.assert_allclose(drawn["returns.png"].axes[0].lines[0].get_ydata(), returns)
