"""Run an agent on a Gymnasium environment."""

import os
import sys
from collections.abc import Callable, Collection
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sadp_jax import checks, extras, limits
from sadp_jax.agent.agent import Agent
from sadp_jax.control.cost import Cost, quadratic_cost
from sadp_jax.control.practical.build import PROBE_SHARE, controller


class Episode(NamedTuple):
    """One episode of `run_gym`.

    Attributes:
        steps: Its length.
        reward: The sum of the environment's rewards, which the agent does not see.
        terminated: The environment ended it, as when a pole falls.
        truncated: Time ran out.
    """

    steps: int
    reward: float
    terminated: bool
    truncated: bool


def make(env_id: str, *, render: bool = False) -> Any:
    """`gymnasium.make`, with its errors as ValueError. With `render`, the environment shows itself in a window."""
    gymnasium = extras.require("gymnasium", "gym")
    try:
        if not render:
            return gymnasium.make(env_id)
        with closing(gymnasium.make(env_id)) as unseen:
            _require_window(env_id, unseen.metadata.get("render_modes", ()))
        return gymnasium.make(env_id, render_mode="human")
    except gymnasium.error.Error as error:
        raise ValueError(f"cannot make the environment {env_id!r}: {error}") from None


def _require_window(env_id: str, modes: Collection[str]) -> None:
    if not {"human", "rgb_array"} & set(modes):  # Gymnasium can put pictures in a window itself
        raise ValueError(f"cannot render {env_id}: the environment does not draw itself")
    # Without a display MuJoCo crashes, and pygame draws where nobody sees it.
    if sys.platform == "linux" and not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY"))):
        raise ValueError(f"cannot render {env_id}: there is no display, as neither DISPLAY nor WAYLAND_DISPLAY is set")


def sizes(env: Any) -> tuple[int, int]:
    """The numbers of observed states and of inputs."""
    box = extras.require("gymnasium", "gym").spaces.Box
    for name, space in (("observation", env.observation_space), ("action", env.action_space)):
        if not isinstance(space, box):
            raise ValueError(f"the environment's {name} space must be a Box of numbers, but it is {space!s:.80}")
    n = checks.count("the size of the observation", env.observation_space.low.size, most=limits.STATES)
    return n, checks.count("the size of the action", env.action_space.low.size, most=limits.INPUTS)


def _bounds(space: Any) -> tuple[np.ndarray, np.ndarray]:
    """A Box's bounds. The ends of a type's range stand for infinity, unless it is as short as a byte or two."""
    low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
    below, above = space.bounded_below.ravel(), space.bounded_above.ravel()
    if (floating := np.issubdtype(space.dtype, np.floating)) or space.dtype.itemsize > 2:
        largest = float((np.finfo if floating else np.iinfo)(space.dtype).max)
        below, above = below & (low > -largest), above & (high < largest)
    return np.where(below, low, -np.inf), np.where(above, high, np.inf)


def run_gym(
    env: Any,
    cost: Cost | None = None,
    *,
    episodes: int = 1,
    seed: int = 0,
    reference: ArrayLike | None = None,
    max_steps: int = 10_000,
    agent: Agent | None = None,
    progress: Callable[[int], None] | None = None,
    **settings: Any,
) -> tuple[Agent, list[Episode]]:
    """Control a Gymnasium environment with Box spaces, and keep learning from episode to episode.

    Args:
        env: An environment, or the id of one. Its spaces are flattened to shapes (n,) and (m,).
        cost: The running cost; Q = I and R = I by default.
        episodes: How many to run.
        seed: Seeds the environment and the agent.
        reference: The observation to reach, shape (n,); zeros by default.
        max_steps: An episode is truncated after this many steps, if the environment has not ended it.
        agent: An agent to go on with. By default one is built, with the action space's bounds.
        progress: Called with 1 after each episode.
        settings: Further arguments of `controller`.

    Returns:
        The agent and its episodes.
    """
    episodes = checks.count("episodes", episodes, most=limits.RUNS)
    max_steps = checks.count("max_steps", max_steps, most=limits.STEPS)
    if seed is not None:  # Gymnasium takes Python's own integers only
        seed = checks.count("seed", seed, least=0, most=2**32 - 1 if agent is None else 2**64 - 1)
    if isinstance(env, str):
        with closing(make(env)) as made:
            options: dict[str, Any] = {
                "episodes": episodes,
                "seed": seed,
                "reference": reference,
                "max_steps": max_steps,
            }
            return run_gym(made, cost, **options, agent=agent, progress=progress, **settings)
    n, m = sizes(env)
    if agent is None:
        low, high = _bounds(env.action_space)
        bounds: dict[str, Any] = {"u_min": low, "u_max": high}
        if np.issubdtype(env.action_space.dtype, np.integer) and settings.get("probe") is None:
            # A smaller probe would be rounded away.
            settings["probe"] = np.maximum(1, PROBE_SHARE * np.nan_to_num(high - low, posinf=0))
        cost = quadratic_cost(np.eye(n), np.eye(m)) if cost is None else cost
        agent = Agent(controller(cost, n_states=n, n_inputs=m, **bounds | settings), seed)
    elif cost is not None or settings:
        raise ValueError("an agent has its own cost and settings: give either it or them")
    played = []
    for episode in range(episodes):
        played.append(_play(env, agent, None if episode else seed, reference, max_steps))
        if progress:
            progress(1)
    return agent, played


def _play(env: Any, agent: Agent, seed: int | None, reference: ArrayLike | None, max_steps: int) -> Episode:
    space = env.action_space
    agent.reset()
    observation, _ = env.reset(seed=seed)
    applied, steps, total, terminated, truncated = None, 0, 0.0, False, False
    while not (terminated or truncated):
        action = agent.act(np.ravel(observation), reference, applied).reshape(space.shape)
        action = action if np.issubdtype(space.dtype, np.floating) else np.rint(action)
        action = np.asarray(np.clip(action, space.low, space.high), space.dtype)
        applied = action.ravel().astype(float)
        observation, reward, terminated, truncated, _ = env.step(action)
        steps, total = steps + 1, total + float(reward)
        truncated = truncated or steps == max_steps
    # When time runs out the last transition is an ordinary one. A terminal state may be a crash or a placeholder.
    if not terminated:
        agent.act(np.ravel(observation), reference, applied)
    return Episode(steps, total, bool(terminated), bool(truncated))
