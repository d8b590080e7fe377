"""The closed loop: one transition, scanned over time for a batch of runs."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from sadp_jax import capacity, checks, noise
from sadp_jax.compiler import entrywise
from sadp_jax.control.controller import Controller, ControllerState, require_own_state, reseeded, sized
from sadp_jax.control.cost import NoCost, evaluate
from sadp_jax.control.report import Report, StepInfo
from sadp_jax.fallback import Shortcut
from sadp_jax.plants.plant import Plant, respond
from sadp_jax.pytree import in_current_precision, pytree, static
from sadp_jax.simulation import violations
from sadp_jax.snapshot import snapshot

Recorder = Callable[[ControllerState, StepInfo], dict[str, Array]]

# Beyond this many scalar operations in a step, splitting arrays costs more in compilation than it saves.
ENTRYWISE_OPERATIONS = 6000
ATTRIBUTES = (*violations.NAMES, "learning_cost")  # of a result: each is None unless it was asked for


@pytree
class Loop:
    """All that the runs of a study share."""

    plant: Plant
    controller: Controller
    start: ControllerState | None
    reference: Array | None  # (n,) or (steps + preview, n)
    limit: Array
    record: Recorder | None
    steps: int = static()
    signals: tuple[str, ...] = static()  # which of x, y, u, cost and info are recorded; any outputs go with x
    stride: int = static(default=1)
    y_limits: Array | None = None  # (2, n): those that the outputs are judged by
    score_from: Array | None = None  # the first step whose cost counts in the total

    @property
    def recorded_steps(self) -> np.ndarray:
        """Every `stride`-th step, and the last."""
        return np.minimum(np.arange(0, self.steps + self.stride - 1, self.stride), self.steps - 1)


def close_loop(
    plant: Plant,
    controller: Controller,
    steps: int,
    reference: ArrayLike | None,
    state: ControllerState | None,
    record: Recorder | None,
    limit: ArrayLike,
    signals: tuple[str, ...],
    y_limits: tuple[ArrayLike | None, ArrayLike | None] = (None, None),
    score_from: int | None = None,
) -> Loop:
    """Check the arguments that `simulate` and `monte_carlo` share."""
    for name, value, kind, maker in (
        ("plant", plant, Plant, "sadp_jax.plants.from_function"),
        ("controller", controller, Controller, "controller, pid or the like"),
    ):
        if not isinstance(value, kind):
            raise ValueError(f"{name} must be a {kind.__name__}, as made by {maker}, got {type(value).__name__}")
    n, steps = plant.n_outputs, checks.count("steps", steps, most=capacity.STEPS)
    if plant.output is not None and controller.n_states not in (None, n):
        raise ValueError(
            f"the controller is for {controller.n_states} measurements, but the plant has {n} outputs: "
            "the cost is on the outputs, not on the states"
        )
    if reference is not None:
        shape = checks.real("reference", reference).shape
        if math.prod(shape) == n:
            reference = checks.vector("reference", reference, n)
        else:
            ahead = steps + controller.preview
            rows = shape[0] if shape and steps < shape[0] <= ahead else steps
            reference = checks.matrix("reference", reference, rows, n)
            if rows < ahead:
                reference = jnp.pad(reference, ((0, ahead - rows), (0, 0)), "edge")
    if (k := controller.n_disturbances) and (plant.load is None or k > plant.n_loads):
        raise ValueError(
            f"the controller has n_disturbances={k}, which are the first channels of the plant's load, "
            f"but that has {0 if plant.load is None else plant.n_loads}"
        )
    limit = checks.scalar("limit", limit, positive=True)
    plant, controller, state = in_current_precision((plant, controller, state))
    controller = sized(controller, n, plant.n_inputs)
    if controller.is_rewarded and reference is not None and np.ndim(reference) > 1:
        raise ValueError("a reward_controller cannot see a reference, so that must stay the same throughout")
    if isinstance(controller.cost, NoCost):
        if plant.cost is None:
            raise ValueError("the reward in a simulation is minus a cost: give one to the plant or the controller")
        controller = replace(controller, cost=plant.cost)
    if state is not None:
        require_own_state(controller, state)
    recorder = None if record is None else snapshot(record, *_recorded_shapes(controller))
    judged = violations.judged_limits(controller, *y_limits, n)
    first = None if score_from is None else jnp.int32(checks.count("score_from", score_from, least=0, most=steps - 1))
    return Loop(plant, controller, state, reference, limit, recorder, steps, signals, y_limits=judged, score_from=first)


def _recorded_shapes(controller: Controller) -> tuple[Any, Any]:
    state = jax.eval_shape(Controller.init, controller, 0)
    return state, jax.eval_shape(lambda stack: Report().info(stack[:, 0]), state.stack)


class Carry(NamedTuple):
    """One run between two steps."""

    x: Array
    state: ControllerState
    total_cost: Array
    survived: Array  # the number of steps before the first that diverged
    pending: Array | None = None  # the inputs on their way through the dead time
    violations: Array | None = None
    reward: Array | None = None  # of the last step, for a controller that is told it
    learning_cost: Array | None = None  # of the steps before `score_from`


class Inputs(NamedTuple):
    """One run's share of the outside world at one step."""

    reference: Any  # each is a vector, or None
    measurement_noise: Any
    process_noise: Any
    load: Any = None


@jax.jit
def begin(loop: Loop, key: Array) -> tuple[Carry, Array]:
    """A run's first carry, and its measurement and process noise streams, shape (2 words, 2 streams)."""
    streams = jax.random.bits(key, (2, 3), jnp.uint32)
    control = jax.random.wrap_key_data(streams[:, 2], impl="threefry2x32")
    state = loop.controller.init(control)
    if loop.start is not None:
        state = reseeded(loop.controller, loop.start, control)
    pending = None if loop.plant.dead_time is None else loop.plant.dead_time.start()
    broken = None if loop.y_limits is None else violations.start(loop.y_limits)
    learning = None if loop.score_from is None else jnp.zeros(())
    reward = jnp.full((), jnp.nan, float) if loop.controller.is_rewarded else None
    carry = Carry(loop.plant.x0, state, jnp.zeros(()), jnp.zeros((), jnp.int32), pending, broken, reward, learning)
    return carry, streams[:, :2]


def begin_runs(loop: Loop, key: Array, indices: Array) -> Any:
    """The first carry and the noise of each numbered run: they depend on the key and the number alone."""
    return jax.vmap(lambda index: begin(loop, jax.random.fold_in(key, index)))(indices)


@jax.jit  # so that it is traced once, however often it is inspected
def transition(loop: Loop, t: Array, carry: Carry, inputs: Inputs) -> tuple[Carry, dict[str, Any]]:
    """Measure, act, pay and move on."""
    plant, x = loop.plant, carry.x
    output = x if plant.output is None else plant.output(x)
    y = output if plant.measurement_noise is None else output + plant.measurement_noise * inputs.measurement_noise
    references = None if inputs.reference is None else inputs.reference.reshape(-1, len(y))
    disturbance = inputs.load[:k] if (k := loop.controller.n_disturbances) else None
    state, u, info = loop.controller.step(carry.state, y, references, None, disturbance, carry.reward)
    cost = evaluate(loop.controller.cost, output if references is None else output - references[0], u)
    following, pending = respond(plant, x, carry.pending, u, inputs.load)
    if plant.process_noise is not None:
        following = following + plant.process_noise * inputs.process_noise

    total, learning = carry.total_cost + cost, None
    sound = jnp.all(jnp.abs(x) <= loop.limit) & jnp.all(jnp.isfinite(u)) & jnp.isfinite(total)
    if loop.score_from is not None and carry.learning_cost is not None:
        early = t < loop.score_from
        total, learning = jnp.where(early, 0, total), carry.learning_cost + jnp.where(early, cost, 0)
    survived = carry.survived + (sound & (carry.survived == t))
    signals = {"x": x, "y": y, "u": u, "cost": cost, "info": info}
    recorded = {name: signals[name] for name in loop.signals}
    if plant.output is not None and "x" in recorded:
        signals["output"] = recorded["output"] = output
    if loop.record is not None:
        extra = loop.record(state, info)
        if not isinstance(extra, dict) or extra.keys() & signals.keys():
            raise ValueError(f"record must return a dict of arrays with names other than {', '.join(signals)}")
        recorded |= {name: jnp.asarray(value, float) for name, value in extra.items()}
    broken, reward = carry.violations, None if carry.reward is None else -cost
    if broken is not None and loop.y_limits is not None:
        broken = violations.add_step(broken, loop.y_limits, output, survived > t)
    return Carry(following, state, total, survived, pending, broken, reward, learning), recorded


def _inputs(loop: Loop, streams: Array, t: Array) -> Inputs:
    """For `streams` of shape (2, 2, ...), noise of shape (n, ...)."""
    plant, reference = loop.plant, _row(loop.reference, t, loop.controller.preview)
    kinds = ((plant.measurement_noise, plant.n_outputs), (plant.process_noise, plant.n_states))
    measurement, process = (
        None if level is None else noise.normal(streams[:, i], t, size) for i, (level, size) in enumerate(kinds)
    )
    return Inputs(reference, measurement, process, _row(plant.load, t))


def _row(schedule: Array | None, t: Array, ahead: int = 0) -> Array | None:
    """A schedule's values at step t and `ahead` more, as a vector. The index is clamped, so the last row holds."""
    if schedule is None or schedule.ndim == 1:
        return schedule
    return lax.dynamic_slice_in_dim(schedule, t, ahead + 1).ravel()


def trace_transition(loop: Loop) -> tuple[Any, dict[str, Any]]:
    """One transition as a traced program, and the shapes of what it records."""
    t = jax.ShapeDtypeStruct((), jnp.int32)
    carry, streams = jax.eval_shape(begin, loop, jax.eval_shape(jax.random.key, 0))
    inputs = jax.eval_shape(_inputs, loop, streams, t)
    program, (_, recorded) = jax.make_jaxpr(transition, return_shape=True)(_constant_part(loop), t, carry, inputs)
    return program, recorded


def _constant_part(loop: Loop) -> Loop:
    return replace(loop, plant=replace(loop.plant, load=None), start=None, reference=None)


def is_small(loop: Loop) -> bool:
    """Whether the runs take the entrywise form."""
    return entrywise.operations(trace_transition(loop)[0]) <= ENTRYWISE_OPERATIONS


def run_batch(loop: Loop, carry: Carry, streams: Array) -> tuple[Carry, dict[str, Any]]:
    """The last carry and the record of each run, for a batch of the results of `begin`. Runs come first, then time."""
    return Shortcut("the entrywise rewrite", _run_rewritten, jax.vmap(run_one, (None, 0, 0)))(loop, carry, streams)


def run_keys(loop: Loop, keys: Array) -> tuple[Carry, dict[str, Any]]:
    """The same, from a key for each run."""
    return run_batch(loop, *jax.vmap(partial(begin, loop))(keys))


def _run_rewritten(loop: Loop, carry: Carry, streams: Array) -> tuple[Carry, dict[str, Any]]:
    if not is_small(loop):
        return lax.map(lambda run: run_one(loop, *run), (carry, streams))
    step, shared = entrywise.entrywise(transition), entrywise.split(_constant_part(loop))
    streams = jnp.moveaxis(streams, 0, -1)

    def advance(carry: Any, t: Array) -> tuple[Any, Any]:
        inputs = jax.tree.map(lambda rows: entrywise.Split(list(rows), (len(rows),)), _inputs(loop, streams, t))
        return jax.vmap(partial(step, shared, entrywise.split(t)), (0, Inputs(None, 0, 0, None)))(carry, inputs)

    carry, recorded = _scan(loop, advance, jax.vmap(entrywise.split)(carry))
    return entrywise.join(carry), jax.tree.map(lambda signal: signal.swapaxes(0, 1), entrywise.join(recorded))


def advance_one(loop: Loop, streams: Array, carry: Carry, t: Array) -> tuple[Carry, dict[str, Any]]:
    """Step t of one run."""
    return transition(_constant_part(loop), t, carry, _inputs(loop, streams, t))


def run_one(loop: Loop, carry: Carry, streams: Array) -> tuple[Carry, dict[str, Any]]:
    """The last carry and the record of one run, on arrays."""
    return _scan(loop, partial(advance_one, loop, streams), carry)


def _scan(loop: Loop, advance: Callable[[Any, Array], tuple[Any, Any]], carry: Any) -> tuple[Any, Any]:
    """`lax.scan` over the steps that keeps only `loop.recorded_steps`, so that memory does not grow with time."""
    advance = jax.jit(advance)  # traced once, for its shapes and for the loop
    zero = jnp.zeros((), jnp.int32)
    points = len(loop.recorded_steps)
    buffers = jax.tree.map(lambda s: jnp.zeros((points, *s.shape), s.dtype), jax.eval_shape(advance, carry, zero)[1])

    def body(carried: tuple[Array, Any, Any], _: None) -> tuple[tuple[Array, Any, Any], None]:
        t, carry, buffers = carried
        carry, recorded = advance(carry, t)
        slot = lax.div(t - 1, np.int32(loop.stride)) + 1 if loop.stride > 1 else t
        slot = jnp.where(t == 0, 0, slot)  # the last write to a slot is the one that stays
        return (
            t + 1,
            carry,
            jax.tree.map(lambda b, r: lax.dynamic_update_index_in_dim(b, r, slot, 0), buffers, recorded),
        ), None

    return lax.scan(body, (zero, carry, buffers), length=loop.steps)[0][1:]


def further(loop: Loop, carry: Carry) -> dict[str, Array]:
    """What only some studies keep of each run in a batch."""
    found = {} if carry.violations is None else {"violations": carry.violations[:, :2]}
    if carry.learning_cost is not None and loop.score_from is not None:
        found["learning_cost"] = jnp.where(carry.survived < loop.score_from, jnp.inf, carry.learning_cost)
    return found


def as_attributes(loop: Loop, found: dict[str, Any]) -> dict[str, Any]:
    """The `ATTRIBUTES` of a result, from what `further` found."""
    return violations.as_fields(found.get("violations"), loop.steps) | {"learning_cost": found.get("learning_cost")}


def outcome(loop: Loop, carry: Carry, recorded: dict[str, Any]) -> tuple[Array, Array, dict[str, Any]]:
    """Each run's total cost, step of divergence (or -1) and record. Divergence makes them infinite and NaN."""
    diverged = carry.survived < loop.steps
    late = loop.recorded_steps >= carry.survived[:, None]

    def blank(signal: Array) -> Array:
        blanked = jnp.nan if jnp.issubdtype(signal.dtype, jnp.floating) else False
        return jnp.where(late.reshape(late.shape + (1,) * (signal.ndim - 2)), blanked, signal)

    return (
        jnp.where(diverged, jnp.inf, carry.total_cost),
        jnp.where(diverged, carry.survived, -1),
        jax.tree.map(blank, recorded),
    )
