"""Plans with feedback, and their rollouts on the model. A batch of them has B in front of each shape."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control.nonlinear.problem import Task
from sadp_jax.models import nonlinear
from sadp_jax.models.features import wrap

T = TypeVar("T")


class Plan(NamedTuple):
    """The policy uₜ = actions[t] + gains[t]·(s - path[t])."""

    path: Array  # (H + 1, D)
    actions: Array  # (H, m)
    gains: Array  # (H, m, D)


def shifted(plans: Plan) -> Plan:
    """The plans one step later. Their last step is repeated."""
    return Plan(*(jnp.concatenate([part[:, 1:], part[:, -1:]], 1) for part in plans))


def roll_out(
    task: Task, plans: Plan, override: Callable[[Any, Array, Array], tuple[Any, Array]] | None = None, first: Any = None
) -> tuple[Array, Array]:
    """The paths that the plans take from the present state, within the bounds, and their costs.

    `override(memory, s, u)` may replace the actions. It has the plans along the last axis, and `first` in memory.
    """
    n, count = task.n, len(plans.path)

    def advance(carry: tuple[Array, Any], step: tuple[Array, ...]) -> tuple[tuple[Array, Any], Array]:
        (s, memory), (planned, action, gain, lower, upper) = carry, step
        error = wrap(s - planned, task.dynamics.basis.angles)
        u = sum((gain[:, i] * error[i] for i in range(len(s))), action)
        if override is not None:
            memory, u = override(memory, s, u)
        u = jnp.clip(u.T, *task.constraints.window(s[n:].T, lower, upper)).T
        s = jnp.concatenate([nonlinear.advance(task.dynamics, s[:n], u), u])
        return (s, memory), s

    start = jnp.broadcast_to(task.start[:, None], (len(task.start), count))
    steps = (jnp.moveaxis(part, 0, -1) for part in (plans.path[:, :-1], plans.actions, plans.gains))
    _, path = lax.scan(advance, (start, first), (*steps, task.lower, task.upper))
    costs = jax.vmap(jax.vmap(task.stage, 1))(path).sum(0)
    return jnp.moveaxis(jnp.concatenate([start[None], path]), -1, 0), jnp.where(jnp.isfinite(costs), costs, jnp.inf)


def cheapest(costs: Array, count: int) -> Array:
    """The places of the `count` lowest costs, in order. A sort would keep the step from being one kernel."""
    merits, places = -jnp.minimum(costs, jnp.finfo(costs.dtype).max), []
    for _ in range(count):
        places.append(linalg.first_largest(merits))
        merits = jnp.where(jnp.arange(len(costs)) == places[-1], -jnp.inf, merits)
    return jnp.stack(places)


def pick(batch: T, places: Array) -> T:
    """Some members of a batch."""
    return jax.tree.map(lambda part: part.at[places].get(mode="promise_in_bounds"), batch)
