"""One closed-loop run with its whole trajectory."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array
from numpy.typing import ArrayLike

from sadp_jax import capacity, checks
from sadp_jax.compiler import kernel, native, ways
from sadp_jax.control.controller import Controller, ControllerState
from sadp_jax.control.report import StepInfo
from sadp_jax.plants import Plant
from sadp_jax.pytree import with_attributes
from sadp_jax.simulation.derivative import run_differentiable
from sadp_jax.simulation.loop import (
    ATTRIBUTES,
    Loop,
    Recorder,
    as_attributes,
    begin,
    close_loop,
    further,
    outcome,
    run_keys,
    run_one,
)


@with_attributes(**dict.fromkeys(ATTRIBUTES))
class Run(NamedTuple):
    """The result of `simulate`. Time comes first, and from the step at which a run diverged the values are NaN.

    Attributes:
        x: True states, shape (steps, plant.n_states).
        y: Measurements, shape (steps, n).
        u: Actions, shape (steps, m); `u[k]` takes `x[k]` to `x[k + 1]`.
        cost: r(x - reference, u) on the true state, or on the true outputs if the plant has an
            output map; shape (steps,).
        total_cost: The sum of `cost`, from `score_from` on; infinite if the run diverged.
        diverged: Whether a state passed the limit, or an action or the cost was not finite.
        diverged_at: The first step at which that happened, or -1.
        info: A `StepInfo` of arrays over time.
        recorded: What `record` returned, over time. With an output map, "output" holds the outputs without
            their noise.
        state: The controller's last state.
        violation_share: For each output, the share of the steps at which its true value was beyond a limit; None
            without limits. This and those below are read by name: they are not part of the tuple.
        violation_peak: How far beyond, at most.
        learning_cost: The sum of `cost` before `score_from`; None without that.
    """

    x: Array
    y: Array
    u: Array
    cost: Array
    total_cost: Array
    diverged: Array
    diverged_at: Array
    info: StepInfo
    recorded: dict[str, Array]
    state: ControllerState


def _simulate(run: Callable[..., Any], loop: Loop, key: Array) -> Run:
    carry, recorded = run(loop, key[None])
    state, (total, step, recorded) = jax.tree.map(lambda batch: batch[0], (carry.state, outcome(loop, carry, recorded)))
    x, y, u, cost, info = (recorded.pop(name) for name in loop.signals)
    attributes = as_attributes(loop, {name: batch[0] for name, batch in further(loop, carry).items()})
    return Run(x, y, u, cost, total, step >= 0, step, info, recorded, state, **attributes)


def _run_alone(loop: Loop, keys: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], run_one(loop, *begin(loop, keys[0])))


def _on_xla(loop: Loop, key: Array) -> Run:
    return kernel.compiled(_simulate_batch, kernel.default_platform())(loop, key)


_simulate_batch = partial(_simulate, run_keys)
_simulate_traced = jax.jit(partial(_simulate, partial(run_differentiable, keep_state=True)))
_simulate_fast = native.jit(partial(_simulate, _run_alone), _on_xla)


def simulate(
    plant: Plant,
    controller: Controller,
    key: Array | int,
    steps: int = 3000,
    *,
    reference: ArrayLike | None = None,
    state: ControllerState | None = None,
    record: Recorder | None = None,
    limit: ArrayLike = 1e9,
    y_min: ArrayLike | None = None,
    y_max: ArrayLike | None = None,
    score_from: int | None = None,
) -> Run:
    """Run a controller on a plant. It works under `jit`, `vmap` and `grad`.

    Args:
        plant: From `sadp_jax.plants`.
        controller: From `controller`, `pid` or the like. Its measured disturbances are the first channels of the
            plant's load.
        key: A JAX key or a seed. The plant's noise depends on it and the step alone, so all controllers see the same.
        steps: The number of steps.
        reference: The state, or the outputs, to track: shape (n,), or a schedule of shape (steps, n), which also
            feeds a preview and may have that many more rows.
        state: A controller state to start from, such as the result of `controller.learn`.
        record: A function of the controller's state and `StepInfo` that returns a dict of further arrays to keep.
        limit: A run has diverged once a state is larger than this.
        y_min, y_max: Limits to judge the outputs by, in place of the controller's own. It is not told of them.
        score_from: The first step whose cost counts in `total_cost`. The steps before it are the time to learn.
    """
    signals = ("x", "y", "u", "cost", "info")
    loop = close_loop(plant, controller, steps, reference, state, record, limit, signals, (y_min, y_max), score_from)
    key = checks.random_key("key", key)
    width = plant.n_states + 2 * plant.n_outputs + plant.n_inputs + 16
    capacity.require_memory(16 * width * loop.steps, f"steps={loop.steps:,}", "monte_carlo keeps no trajectories")
    if kernel.inside_transformation(loop, key):
        ways.note(ways.TRANSFORMED)
        return _simulate_traced(loop, key)
    return _simulate_fast(loop, key)
