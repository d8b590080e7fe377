"""Control from a reward alone, beside SAC, and the paper's question of which stack is best."""

import importlib.util
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium
import numpy as np

import sadp_jax as sadp
from benchmarks import options
from benchmarks.options import size
from sadp_jax.agent import gym
from sadp_jax.plots import style
from sadp_jax.studies import statistics


class Task(NamedTuple):
    name: str
    episodes: int
    repeat: int = 5

    def make(self) -> Any:
        return gym.make(self.name if self.name[0].isupper() else f"shimmy:dm_control/{self.name}-v0")


class Curve(NamedTuple):
    """Each of shape (seeds, episodes), but for the last."""

    returns: np.ndarray
    seconds: np.ndarray  # of processor time in the learner so far, without compiling
    decisions: np.ndarray  # the seconds of each one


TASKS = (
    Task("Pendulum-v1", 4, 1),
    Task("MountainCarContinuous-v0", 4),
    Task("pendulum-swingup", 4),
    Task("cartpole-swingup", 4),
    Task("cartpole-swingup_sparse", 8),
)
HARDER = Task("reacher-easy", 15), Task("acrobot-swingup", 30)
SAC_EPISODES = 12  # as it needs more


class Timed(gymnasium.Wrapper):
    """Holds each action, and counts the processor time that is spent outside the environment."""

    def __init__(self, env: Any, repeat: int) -> None:
        super().__init__(gymnasium.wrappers.FlattenObservation(env))
        self.repeat, self.returns, self.totals, self.decisions = repeat, [], [], []

    def reset(self, **options: Any) -> Any:
        self.total, found, self.left = 0.0, self.env.reset(**options), time.process_time()
        return found

    def step(self, action: Any) -> Any:
        self.decisions.append(time.process_time() - self.left)
        gained = 0.0
        for _ in range(self.repeat):
            observation, reward, terminated, truncated, info = self.env.step(action)
            gained += float(reward)
            if terminated or truncated:
                self.returns.append(self.total + gained)
                self.totals.append(sum(self.decisions[1:]))
                break
        self.total, self.left = self.total + gained, time.process_time()
        return observation, gained, terminated, truncated, info


def ours(env: Timed, episodes: int, seed: int, candidates: int = 64, **settings: Any) -> None:
    space = env.action_space
    controller = sadp.reward_controller(space.low, space.high, gym.sizes(env)[0], **settings)
    controller = replace(controller, actor=replace(controller.actor, candidates=candidates))
    sadp.run_gym(env, agent=sadp.Agent(controller, seed), episodes=episodes, seed=seed)


def sac(env: Timed, episodes: int, seed: int) -> None:
    """Stable-Baselines3's, with its defaults, on one thread."""
    import torch
    from stable_baselines3 import SAC

    torch.set_num_threads(1)
    SAC("MlpPolicy", env, seed=seed, buffer_size=10**5).learn(10**9, lambda *_: len(env.returns) < episodes)


def learn(task: Task, learner: Callable[..., None], seeds: int, episodes: int = 0, **settings: Any) -> Curve:
    runs, plain, episodes = [], task.make(), size(episodes or task.episodes, 1)
    for seed in options.seeds(seeds):
        runs.append(Timed(plain, task.repeat))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "no reward so far")
            learner(runs[-1], episodes, seed, **settings)
    returns, seconds = (np.array([getattr(run, name)[:episodes] for run in runs]) for name in ("returns", "totals"))
    return Curve(returns, seconds, np.concatenate([run.decisions[1:] for run in runs]))


def cell(returns: np.ndarray) -> str:
    found = statistics.mean(returns)
    return f"{found.value:.0f} [{found.low:.0f}, {found.high:.0f}]"


def means(returns: np.ndarray) -> list[int]:
    return returns.mean(0).round().astype(int).tolist()


def available(tasks: tuple[Task, ...]) -> tuple[Task, ...]:
    if options.quick or not importlib.util.find_spec("dm_control"):
        print("The tasks of DeepMind Control are left out, as they need the extra dm-control and a full run.")
        return TASKS[:1]
    return tasks


def curves() -> None:
    tasks, has_peer = available(TASKS), importlib.util.find_spec("stable_baselines3")
    print("" if has_peer else "SAC is left out, as it needs: pip install stable-baselines3")
    title = "Return by episode and by processor time: the mean of 10 seeds, with its 95% interval"
    with style.figure(options.figures / "reward.png", title, 2, len(tasks), size=(15, 5.6), sharey="col") as axes:
        for task, by_episode, by_time in zip(tasks, axes, axes[len(tasks) :], strict=False):
            found = {"reward_controller": learn(task, ours, 10)}
            found |= (
                {"SAC": learn(task, sac, 10, max(task.episodes, SAC_EPISODES * (task.repeat == 1)))} if has_peer else {}
            )
            for index, (name, curve) in enumerate(found.items()):
                bands = np.transpose([(m.low, m.value, m.high) for m in map(statistics.mean, curve.returns.T)])
                style.spread(by_episode, 1 + np.arange(bands.shape[1]), bands, index, name)
                style.spread(by_time, curve.seconds.mean(0), bands, index)
                last = curve.returns[:, : task.episodes][:, -1]
                print(
                    f"| {task.name} | {name} | {means(curve.returns)} | {cell(last)} | worst {last.min():.0f} "
                    f"| {1e3 * curve.decisions.mean():.1f} ms, slowest {1e3 * curve.decisions.max():.0f} |",
                    flush=True,
                )
            by_episode.set(title=task.name, xlabel="episode")
            by_episode.xaxis.get_major_locator().set_params(integer=True)
            by_time.set(xlabel="processor time [s]")
        axes[0].legend(loc="lower right")
        axes[0].set_ylabel("return"), axes[len(tasks)].set_ylabel("return")


def harder() -> None:
    for task in available(HARDER):
        returns = learn(task, ours, 5).returns
        print(f"| {task.name} | {means(returns)} | last three: {cell(returns[:, -3:].mean(1))} |", flush=True)


# The candidates give each about the same time for a decision.
STACKS = {
    "One action and the value": {"horizon": 1, "candidates": 640},
    "A stack of 10 and the value": {},
    "The sum of Q over a stack of 10": {"objective": "stacked", "candidates": 40},
    "A stack of 40 and no critic": {"horizon": 40, "objective": "running", "candidates": 128},
}


def stacks() -> None:
    """The mean return of all episodes, so that learning sooner counts too."""
    for name, settings in list(STACKS.items())[: size(None, 1)]:
        found = [learn(task, ours, 5, **settings) for task in available(TASKS)]
        time_taken = 1e3 * np.mean([curve.decisions.mean() for curve in found])
        print(
            f"| {name} |",
            *(f"{cell(curve.returns.mean(1))} |" for curve in found),
            f"{time_taken:.1f} ms |",
            flush=True,
        )
