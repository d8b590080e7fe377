"""The settings of the controller that learns from a reward alone, checked."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from sadp_jax import capacity, checks
from sadp_jax.control.actors.law import NoCritic
from sadp_jax.control.actors.sampling import OBJECTIVES, SamplingActor
from sadp_jax.control.builders.nonlinear import (
    DISCOUNT,
    SHORT_HORIZON,
    checked_angles,
    checked_bounds,
    checked_ranges,
    middle_of,
)
from sadp_jax.control.controller import Controller, declared_sizes, verified
from sadp_jax.control.cost import Cost, NoCost
from sadp_jax.control.critics.fitted import FittedCritic
from sadp_jax.control.estimators.experience.learner import ExperienceLearner, ExperienceModel, Rewarded
from sadp_jax.control.rules.blind import Blind
from sadp_jax.control.rules.limits import Constrain
from sadp_jax.control.rules.probe import Dither
from sadp_jax.control.specification import implied_size, specify
from sadp_jax.pytree import as_pytree


def reward_controller(
    u_min: ArrayLike,
    u_max: ArrayLike,
    n_states: int | None = None,
    *,
    ranges: ArrayLike | None = None,
    angles: Sequence[int] = (),
    horizon: int = SHORT_HORIZON,
    discount: ArrayLike = DISCOUNT,
    objective: str = "rollout",
    u0: ArrayLike | None = None,
    cost: Cost | None = None,
    n_inputs: int | None = None,
) -> Controller:
    """A controller that is told only a reward. It learns the plant, the reward, what ends an episode, and a value.

    Give it each reward with `agent.act(y, reward=r)`. It explores until the reward is seen to depend on the state.

    Args:
        u_min: The lowest action, which must be finite: one number, or shape (m,).
        u_max: The highest action, likewise.
        n_states: n, up to 16. The measurement must be the whole state.
        ranges: A rough (low, high) for each state, shape (n, 2). By default they are those that have been seen.
        angles: The places, from 0, of angles that are measured in radians. A cosine and a sine are found unaided.
        horizon: The stack's length.
        discount: The factor, below 1, by which each further step counts less.
        objective: "rollout" (the rewards over the stack and the value at its end), "stacked" (the paper's sum of Q)
            or "running" (the rewards alone, with no critic).
        u0: The action while the sensors are lost, as for `nonlinear_controller`.
        cost: Only for a simulation, in which the reward is minus this; by default `plant.cost`.
        n_inputs: m, if the bounds do not tell it. It is 1 by default.
    """
    cost = NoCost() if cost is None else cost
    n, m = declared_sizes(cost, n_states, n_inputs)
    if n is None and ranges is None:
        raise ValueError("reward_controller needs n_states, the length of a measurement")
    box = np.full((n or 0, 2), np.nan) if ranges is None else checked_ranges(ranges, n, angles, capacity.REWARD_STATES)
    n, m = len(box), implied_size(m, u_min=u_min, u_max=u_max, u0=u0) or 1
    if n > capacity.REWARD_STATES or m > capacity.NONLINEAR_INPUTS:
        raise ValueError(
            f"reward_controller takes at most {capacity.REWARD_STATES} states and {capacity.NONLINEAR_INPUTS} inputs, "
            f"got {n} and {m}: its model is too small for more. Use a model-free method such as SAC"
        )
    places, bounds = checked_angles(angles, n), checked_bounds(u_min, u_max, m)
    spec = specify(
        (n, m), bounds, u0, None, default_u0=middle_of(bounds), probe=(bounds[1] - bounds[0]) / 2, discount=discount
    )
    if not checks.is_traced(spec.discount) and spec.discount >= 1:
        raise ValueError("discount must be below 1, or the value of a task that never ends would be infinite")
    known = jnp.where(np.isin(np.arange(n), places)[:, None], np.array([-1.0, 1.0]), box)
    learner = ExperienceLearner(jnp.stack(bounds), jnp.concatenate([known, known[np.array(places, int)]]), places)
    actor = SamplingActor(
        checks.count("horizon", horizon, most=capacity.HORIZON), checks.choice("objective", objective, OBJECTIVES)
    )
    critic = NoCritic() if objective == "running" else FittedCritic(n + len(places))
    parts, rules = (as_pytree(cost), learner, critic, actor), (Blind(), Dither(last=0.0, opening_hold=3), Constrain())
    return verified(Controller[ExperienceModel](*parts, n, m, "reward", spec, Rewarded(), rules, is_rewarded=True))
