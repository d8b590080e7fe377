"""What the parts of a controller report, and what a step tells its caller."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax.pytree import with_attributes


class Report(NamedTuple):
    """One part's share of a `StepInfo`."""

    probing: Array | bool = False
    saturated: Array | bool = False
    surprised: Array | bool = False
    fallback: Array | bool = False
    missing: Array | bool = False
    runaway: Array | bool = False
    unreachable: Array | bool = False
    too_short: Array | bool = False
    blind: Array | bool = False
    limited: Array | bool = False
    infeasible: Array | bool = False
    backup: Array | bool = False
    out_of_range: Array | bool = False
    unexplored: Array | bool = False
    unresponsive: Array | bool = False
    unrewarded: Array | bool = False
    bellman_error: Array | float = 0.0

    def merged(self, other: "Report | dict[str, Any]") -> "Report":
        """A flag is raised if either raises it. A user's own part may report a dict."""
        theirs: Any = Report(**other) if isinstance(other, dict) else other
        flags = (b if a is False else a if b is False else a | b for a, b in zip(self[:-1], theirs[:-1], strict=True))
        return Report._make((*flags, self.bellman_error + theirs.bellman_error))

    def info(self, terms: Array) -> "StepInfo":
        """As the caller gets it."""
        flags = {name: jnp.asarray(getattr(self, name), bool) for name in FLAGS}
        return StepInfo(**flags, bellman_error=jnp.asarray(self.bellman_error, float), terms=terms)


FLAGS = Report._fields[:-1]


@with_attributes(
    too_short=False,
    blind=False,
    limited=False,
    infeasible=False,
    backup=False,
    out_of_range=False,
    unexplored=False,
    unresponsive=False,
    unrewarded=False,
)
class StepInfo(NamedTuple):
    """What happened in one step. All but `terms` have shape (). The published controller raises no flag.

    Attributes:
        probing: A test signal was added to the action, because the model is still uncertain.
        saturated: The action is at a bound, or moves as fast as `du_max` allows.
        surprised: The measurement contradicted the model. If that persists, the model is learnt afresh.
        fallback: The model cannot be stabilised, so the critic looks only a finite time ahead; or the solve
            overflowed, and the last action was held.
        missing: Part of the measurement was NaN, and the model's prediction took its place; or the reward was NaN.
        runaway: For ten steps the action has been at a bound while the predicted cost kept growing.
        unreachable: The state has settled away from the reference, which by the model is out of reach.
        bellman_error: The published or the learnt critic's error before its update; otherwise 0.
        terms: The terms of the actor's objective for the new stack, shape (horizon,).
        too_short: Inputs older than the model's lags explain its errors: the plant has dead time or hidden states.
            Read this and the following by name: they are not in the tuple.
        blind: Measurements have been missing for longer than the prediction can be trusted, so the inputs that
            depend on them are at `u0`.
        limited: A limit on a measurement holds back the plan or its target.
        infeasible: Even the best plan is predicted to break a limit on a measurement.
        backup: The backup is driving, alone or while it hands over.
        out_of_range: The state is outside the `ranges` of a nonlinear controller.
        unexplored: The plan of a nonlinear controller goes where its model has no data.
        unresponsive: An input no longer has the effect that it had, as with a stuck valve or a frozen or fallen sensor.
            It rests at `u0`, and is probed until it answers. Also raised while `applied` ignores a full command.
        unrewarded: A `reward_controller` has seen no reward that depends on the state, so it only explores.
    """

    probing: Array
    saturated: Array
    surprised: Array
    fallback: Array
    missing: Array
    runaway: Array
    unreachable: Array
    bellman_error: Array
    terms: Array


class Plan(NamedTuple):
    """An agent's stack of H actions, and what its model predicts for them. Measured disturbances are taken to stay.

    Attributes:
        actions: Shape (H, m). The first is the action that was returned, with any probe.
        outputs: The measurements after each of them, shape (H, n).
        std: The standard deviation of those predictions, shape (H, n), from the noise and from the model's
            uncertainty, if no later action were corrected. It is 0 until the noise has been seen.
    """

    actions: Any
    outputs: Any
    std: Any


def too_short_warning(lags: int) -> str:
    """What to tell a user whose model has raised `too_short`."""
    return (
        f"the model is too short: inputs older than its {lags} lags explain its errors, so the plant has dead time or "
        f'hidden states. Use lags="auto"{f" with a max_lags above {lags}" if lags >= 8 else ""}'
    )


UNRESPONSIVE_WARNING = (
    "an input no longer has the effect that it had: check for a stuck actuator, and for a sensor that is frozen or has "
    "fallen out. info.unresponsive is set until the input answers again"
)
UNREWARDED_WARNING = (
    "no reward so far has depended on the state: it has been NaN, constant, or a price on the action alone. The agent "
    "is only exploring, and info.unrewarded is set until that changes"
)
