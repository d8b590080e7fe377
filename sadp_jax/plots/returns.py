"""The figures of a Gymnasium run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sadp_jax.agent.agent import Agent
from sadp_jax.agent.gym import Episode
from sadp_jax.plots import style

FILES = RETURNS, STATES, VALUE = "returns.png", "last_episode.png", "value.png"
GRID = 81


def draw(folder: Path, environment: str, episodes: Sequence[Episode], rows: np.ndarray, agent: Agent) -> None:
    """`rows` has the state and the action at each decision of the last episode."""
    name, n = style.label(environment), agent.controller.n_states or 0
    _returns(folder / RETURNS, name, episodes)
    _episode(folder / STATES, name, rows, n)
    if agent.controller.is_rewarded:
        _value(folder / VALUE, name, agent, rows[:, :n])


def _returns(path: Path, name: str, episodes: Sequence[Episode]) -> None:
    """With a cross on those that the environment ended."""
    with style.figure(path, f"{name}: return by episode") as (panel,):
        panel.plot(range(1, len(episodes) + 1), [episode.reward for episode in episodes], "o-", markersize=4)
        if ended := [(k, episode.reward) for k, episode in enumerate(episodes, 1) if episode.terminated]:
            panel.plot(*zip(*ended, strict=True), "x", markersize=9, label="terminated")
            style.legend(panel)
        panel.set(xlabel="episode", ylabel="sum of the environment's rewards", xlim=(0.5, len(episodes) + 0.5))
        panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def _episode(path: Path, name: str, rows: np.ndarray, n: int) -> None:
    shown = min(n, style.MOST_PANELS)
    title = f"{name}: the last episode" + f", with {shown} of {n} states" * (shown < n)
    with style.figure(path, title, shown + 1, size=(8, 1.5 + 1.1 * (shown + 1)), sharex=True) as (*panels, last):
        for i, panel in enumerate(panels):
            panel.plot(rows[:, i])
            panel.set_ylabel(f"state {i}")
        last.plot(rows[:, n:], linewidth=1.2, drawstyle="steps-post")
        last.set(xlabel="decision", ylabel="actions")


def _value(path: Path, name: str, agent: Agent, states: np.ndarray) -> None:
    """Only for two states, of which a cosine and a sine that the agent has found are one."""
    frame, given, n = agent.state.model.frame, getattr(agent.controller.estimator, "angles", ()), states.shape[1]
    partner = np.asarray(frame.partner)
    axes: list[Any] = [i for i in range(n) if partner[i] >= i]
    if len(axes) != 2:
        return
    grids, paths, labels = [], [], []
    for i in axes:
        is_pair, is_angle = i < partner[i] < n, i in given or partner[i] != i
        grids.append(np.linspace(-1, 1, GRID) * (np.pi if is_angle else float(frame.half[i])) + float(frame.centre[i]))
        seen = np.arctan2(states[:, partner[i]], states[:, i]) if is_pair else states[:, i]
        paths.append((seen + np.pi) % (2 * np.pi) - np.pi if is_angle else seen)
        labels.append(f"atan2(state {partner[i]}, state {i})" if is_pair else f"state {i}")
    points = np.zeros((GRID**2, n))
    for i, values in zip(axes, np.meshgrid(*grids), strict=True):
        if i < partner[i] < n:
            points[:, i], points[:, partner[i]] = np.cos(values.ravel()), np.sin(values.ravel())
        else:
            points[:, i] = values.ravel()
    with style.figure(path, f"{name}: the learnt value", size=(7.5, 5)) as (panel,):
        filled = panel.contourf(*grids, agent.value(points).reshape(GRID, GRID), 20)
        panel.plot(*paths, ".", color=style.colour(1), markersize=5, label="the last episode")
        panel.figure.colorbar(filled, ax=panel, label="value, in spans of the reward")
        panel.set(xlabel=labels[0], ylabel=labels[1])
        panel.legend(loc="lower right", bbox_to_anchor=(1, 1))
