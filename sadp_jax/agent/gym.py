"""Run an agent on a Gymnasium environment."""

import os
import sys
import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import closing, nullcontext
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sadp_jax import capacity, checks, extras
from sadp_jax.agent.agent import Agent
from sadp_jax.control.builders.nonlinear import checked_bounds, checked_ranges
from sadp_jax.control.cost import Cost, quadratic_cost
from sadp_jax.control.report import UNREWARDED_WARNING
from sadp_jax.control.schemes import SCHEMES, Scheme

HORIZON = 40  # of a nonlinear controller: environments are sampled finely, so a swing takes many steps
INPUT_PRICE = 0.01
OFF_CIRCLE = 0.5  # noise may move a cosine and a sine this far from the unit circle


class Episode(NamedTuple):
    """One episode of `run_gym`.

    Attributes:
        steps: Its length, in steps of the environment.
        reward: The sum of the environment's rewards, which the agent sees only with `from_reward`.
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
    if "dm_control/" in env_id:
        os.environ.setdefault("MUJOCO_GL", "glfw" if render else "disable")  # or it warns of a missing display
        extras.require("shimmy", "dm-control")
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
    if not isinstance(env.action_space, extras.require("gymnasium", "gym").spaces.Box):
        raise ValueError(f"the environment's action space must be a Box of numbers, but it is {env.action_space!s:.80}")
    size = sum(box.low.size for box in _boxes(env.observation_space))
    n = checks.count("the size of the observation", size, most=capacity.STATES)
    return n, checks.count("the size of the action", env.action_space.low.size, most=capacity.INPUTS)


def _boxes(space: Any) -> list[Any]:
    """The parts of an observation space, in the order of its keys."""
    spaces = extras.require("gymnasium", "gym").spaces
    if isinstance(space, spaces.Dict):
        return [box for part in space.spaces.values() for box in _boxes(part)]
    if not isinstance(space, spaces.Box):
        raise ValueError(
            f"the environment's observation space must be a Box of numbers or a Dict of them, but it is {space!s:.80}"
        )
    return [space]


def _flat(space: Any, observation: Any) -> np.ndarray:
    if hasattr(space, "spaces"):
        return np.concatenate([_flat(part, observation[key]) for key, part in space.spaces.items()])
    return np.ravel(observation)


def _bounds(space: Any) -> tuple[np.ndarray, np.ndarray]:
    """A Box's bounds. The ends of a type's range stand for infinity, unless it is as short as a byte or two."""
    low, high = space.low.ravel().astype(float), space.high.ravel().astype(float)
    below, above = space.bounded_below.ravel(), space.bounded_above.ravel()
    if (floating := np.issubdtype(space.dtype, np.floating)) or space.dtype.itemsize > 2:
        largest = float((np.finfo if floating else np.iinfo)(space.dtype).max)
        below, above = below & (low > -largest), above & (high < largest)
    return np.where(below, low, -np.inf), np.where(above, high, np.inf)


class Observer:
    """Turns observations into states: an angle takes the place of the earlier of its cosine and its sine."""

    def __init__(self, env: Any, cos_sin: Sequence[Sequence[int]] = ()) -> None:
        size, pairs = sizes(env)[0], np.asarray(cos_sin, object)
        if pairs.size and (pairs.ndim > 2 or pairs.shape[-1:] != (2,)):
            raise ValueError(
                f"an angle takes two places in the observation, its cosine's and its sine's: got {cos_sin}"
            )
        places = [checks.count("the place of a cosine or sine", at, least=0, most=size - 1) for at in pairs.flat]
        if len(set(places)) < len(places):
            raise ValueError(f"each cosine and sine must have a place of its own, got {cos_sin}")
        self._space, self._pairs = env.observation_space, np.array(places, int).reshape(-1, 2)
        self._kept = np.setdiff1d(np.arange(size), self._pairs.max(1))
        self.n, self.angles = len(self._kept), np.searchsorted(self._kept, self._pairs.min(1)).tolist()

    def __call__(self, observation: Any) -> Any:
        seen = _flat(self._space, observation)
        if not self.angles:
            return seen
        state, (cos, sin) = seen[self._kept].astype(float), seen[self._pairs.T].astype(float)
        for pair, radius in zip(self._pairs, np.hypot(cos, sin), strict=True):
            if abs(radius - 1) > OFF_CIRCLE:
                raise ValueError(f"places {pair[0]} and {pair[1]} hold {seen[pair]}, which are no cosine and sine")
        state[self.angles] = np.arctan2(sin, cos)
        return state

    def ranges(self, angles: Sequence[int]) -> np.ndarray:
        """Each state's (low, high) by the observation space, and ±π for the `angles`."""
        ranges = np.hstack([_bounds(box) for box in _boxes(self._space)]).T[self._kept]
        ranges[np.isin(np.arange(self.n), angles)] = -np.pi, np.pi
        if (unbounded := np.flatnonzero(np.isinf(ranges).any(1))).size:
            raise ValueError(
                f"the environment does not bound the states {unbounded.tolist()}: "
                f"give ranges, a rough low and high for each of the {self.n} states"
            )
        return ranges


def arguments(env: Any, observe: Observer, scheme: Scheme, settings: dict[str, Any]) -> dict[str, Any]:
    """A controller's arguments, cost included: the `settings`, and for the rest what the environment's spaces say."""
    n, m, (low, high) = observe.n, sizes(env)[1], _bounds(env.action_space)
    settings = {"u_min": low, "u_max": high, "n_states": n, "n_inputs": m, **settings}
    angles = sorted({*observe.angles, *np.ravel(settings.get("angles", ())).tolist()})
    if scheme.arguments["cost"].default is None:  # it goes by the reward
        return settings | {"angles": angles}
    if np.issubdtype(env.action_space.dtype, np.integer) and settings.get("probe") is None:
        # A smaller probe would be rounded away.
        settings["probe"] = np.maximum(1, scheme.probe_share * np.nan_to_num(high - low, posinf=0))
    if "ranges" not in scheme.arguments:
        return {"cost": quadratic_cost(np.eye(n), np.eye(m))} | settings
    ranges = checked_ranges(observe.ranges(angles) if settings.get("ranges") is None else settings["ranges"], n)
    lower, upper = checked_bounds(settings["u_min"], settings["u_max"], m)
    # Bryson's rule, but with cheap inputs: at their full price it is best to let a pendulum hang.
    cost = quadratic_cost(np.diag(4 / np.ptp(ranges, 1) ** 2), np.diag(4 * INPUT_PRICE / (upper - lower) ** 2))
    horizon = None if settings.get("critic") == "global" else HORIZON
    return {"cost": cost, "horizon": horizon} | settings | {"angles": angles, "ranges": ranges}


def chosen_scheme(nonlinear: bool, from_reward: bool) -> Scheme:
    """For the arguments of those names."""
    if checks.switch("from_reward", from_reward):
        return SCHEMES["reward"]
    return SCHEMES["nonlinear" if checks.switch("nonlinear", nonlinear) else "practical"]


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
    nonlinear: bool = False,
    cos_sin: Sequence[Sequence[int]] = (),
    from_reward: bool = False,
    repeat: int = 1,
    **settings: Any,
) -> tuple[Agent, list[Episode]]:
    """Control a Gymnasium environment, and keep learning from episode to episode.

    Args:
        env: An environment, or the id of one. Its actions must be a Box, and its observations a Box or a Dict of
            them. They are flattened to shapes (m,) and (n,).
        cost: The running cost; Q = I and R = I by default. If `nonlinear`, by default half a state's range costs as
            much as half of any other's, and half an input's a hundredth of that.
        episodes: How many to run.
        seed: Seeds the environment and the agent.
        reference: The state to reach, shape (n,); zeros by default.
        max_steps: An episode is truncated after this many steps, if the environment has not ended it.
        agent: An agent to go on with. By default one is built, with the action space's bounds.
        progress: Called with 1 after each episode.
        nonlinear: Build a `nonlinear_controller`, by default with the observation space's ranges and a horizon of 40.
        cos_sin: For each angle that is observed as a cosine and a sine, their two places, from 0. In the state, the
            angle takes the earlier place and the later one is dropped.
        from_reward: Build a `reward_controller`, which is given the environment's reward and needs no cost.
        repeat: The steps of the environment for which each action is held. The agent gets the sum of their rewards.
        settings: Further arguments of the controller's function.

    Returns:
        The agent and its episodes.
    """
    episodes = checks.count("episodes", episodes, most=capacity.RUNS)
    max_steps = checks.count("max_steps", max_steps, most=capacity.STEPS)
    repeat = checks.count("repeat", repeat, most=capacity.STEPS)
    if from_reward and (cost is not None or reference is not None):
        raise ValueError("from_reward goes by the environment's reward, so it takes no cost and no reference")
    if seed is not None:  # Gymnasium takes Python's own integers only
        seed = checks.count("seed", seed, least=0, most=2**32 - 1 if agent is None else 2**64 - 1)
    with closing(make(env)) if isinstance(env, str) else nullcontext(env) as env:
        observe, played = Observer(env, cos_sin), []
        if agent is None:
            settings |= {} if cost is None else {"cost": cost}
            scheme = chosen_scheme(nonlinear, from_reward)
            agent = Agent(scheme.build(**arguments(env, observe, scheme, settings)), seed)
        elif cost is not None or settings:
            raise ValueError("an agent has its own cost and settings: give either it or them")
        elif from_reward and not agent.controller.is_rewarded:
            raise ValueError("from_reward needs an agent of a reward_controller")
        for episode in range(episodes):
            played.append(play(env, observe, agent, None if episode else seed, reference, max_steps, repeat)[0])
            if progress:
                progress(1)
    warn_if_unrewarded(agent)
    return agent, played


def warn_if_unrewarded(agent: Agent) -> None:
    """At the end of a run, in which that would otherwise pass in silence."""
    if getattr(agent.info, "unrewarded", False):
        warnings.warn(UNREWARDED_WARNING, stacklevel=3)


def play(
    env: Any,
    observe: Observer,
    agent: Agent,
    seed: int | None,
    reference: ArrayLike | None,
    max_steps: int,
    repeat: int = 1,
    progress: Callable[[int], None] = lambda _: None,
) -> tuple[Episode, np.ndarray]:
    """One episode, and a row of the state and the action for each decision. `progress` gets 1 after each step."""
    space, rewarded = env.action_space, agent.controller.is_rewarded
    agent.reset()
    observation, _ = env.reset(seed=seed)
    applied, steps, total, terminated, truncated, rows, told = None, 0, 0.0, False, False, [], dict[str, Any]()
    while not (terminated or truncated):
        action = agent.act(state := observe(observation), reference, applied, **told).reshape(space.shape)
        action = action if np.issubdtype(space.dtype, np.floating) else np.rint(action)
        action = np.asarray(np.clip(action, space.low, space.high), space.dtype)
        applied, gained, held = action.ravel().astype(float), 0.0, 0
        rows.append(np.r_[state, applied])
        while held < repeat and not (terminated or truncated):
            observation, reward, terminated, truncated, _ = env.step(action)
            steps, held, gained = steps + 1, held + 1, gained + float(np.nan if reward is None else reward)
            truncated = truncated or steps == max_steps
            progress(1)
        total, told = total + gained, {"reward": gained, "terminated": bool(terminated)} if rewarded else {}
    # When time runs out the last step is an ordinary one, if it was whole. A terminal state may be a placeholder.
    if rewarded if terminated else held == repeat:
        agent.act(observe(observation), reference, applied, **told)
    return Episode(steps, total, bool(terminated), bool(truncated)), np.array(rows)
