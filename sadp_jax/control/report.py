"""What the parts of a controller report, and what a step tells its caller."""

from functools import reduce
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
    bellman_error: Array | float = 0.0


FLAGS = Report._fields[:-1]


@with_attributes(
    too_short=False, blind=False, limited=False, infeasible=False, backup=False, out_of_range=False, unexplored=False
)
class StepInfo(NamedTuple):
    """What happened in one step. All but `terms` have shape (). The published controller raises no flag.

    Attributes:
        probing: A test signal was added to the action, because the model is still uncertain.
        saturated: The action is at a bound, or moves as fast as `du_max` allows.
        surprised: The measurement contradicted the model. If that persists, the model is learnt afresh.
        fallback: The model cannot be stabilised, so the critic looks only a finite time ahead; or the solve
            overflowed, and the last action was held.
        missing: Part of the measurement was NaN, and the model's prediction took its place.
        runaway: For ten steps the action has been at a bound while the predicted cost kept growing.
        unreachable: The state has settled away from the reference, which by the model is out of reach.
        bellman_error: The published critic's error before its iterations; 0 for the practical one.
        terms: The terms of the actor's objective for the new stack, shape (horizon,).
        too_short: Inputs older than the model's lags explain its errors: the plant has dead time or hidden states.
            This and the following are attributes only, which unpacking does not see.
        blind: Measurements have been missing for longer than the prediction can be trusted, so the action is `u0`.
        limited: A limit on a measurement holds back the plan or its target.
        infeasible: Even the best plan is predicted to break a limit on a measurement.
        backup: The backup is driving, alone or while it hands over.
        out_of_range: The state is outside the `ranges` of a nonlinear controller.
        unexplored: The plan of a nonlinear controller goes where its model has no data.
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


def summarise(terms: Array, *reports: Report | dict[str, Any]) -> StepInfo:
    """A flag is raised if any part raises it. A user's own part may report a dict."""
    typed = [Report(**report) if isinstance(report, dict) else report for report in reports]
    *flags, errors = zip(*typed, strict=True)
    raised = {name: reduce(jnp.logical_or, votes) for name, votes in zip(FLAGS, flags, strict=True)}
    return StepInfo(**raised, bellman_error=jnp.asarray(sum(errors), float), terms=terms)


def too_short_warning(lags: int) -> str:
    """What to tell a user whose model has raised `too_short`."""
    return (
        f"the model is too short: inputs older than its {lags} lags explain its errors, so the plant has dead time or "
        f'hidden states. Use lags="auto"{f" with a max_lags above {lags}" if lags >= 8 else ""}'
    )
