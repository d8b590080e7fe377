"""The stateful wrapper around `Controller.step`."""

import os
import threading
import warnings
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from sadp_jax import checks
from sadp_jax.agent import checkpoint
from sadp_jax.agent.programs import programs
from sadp_jax.compiler import kernel, native
from sadp_jax.compiler.packing import pack
from sadp_jax.control.controller import Controller, ControllerState, is_disturbed, is_rewarded, known_sizes
from sadp_jax.control.problem import pose
from sadp_jax.control.report import FLAGS, UNRESPONSIVE_WARNING, UNREWARDED_WARNING, Plan, StepInfo, too_short_warning
from sadp_jax.export.folder import export
from sadp_jax.models.linear import LinearModel
from sadp_jax.models.nonlinear import NonlinearModel
from sadp_jax.models.structure import Structure
from sadp_jax.pytree import Layout, in_current_precision, is_double_precision
from sadp_jax.snapshot import renewed

Method = TypeVar("Method", bound=Callable[..., Any])

CHANGED_WARNING = (
    "a value that one of the controller's functions reads has changed since the controller was made. "
    "This agent uses the present value, and simulations of the controller use the old one"
)
LONG_UNREWARDED = 1000  # steps, after which it is worth a warning
_TOO_SHORT, _UNRESPONSIVE, _UNREWARDED = map(FLAGS.index, ("too_short", "unresponsive", "unrewarded"))
_reset, _pack = jax.jit(Controller.reset), jax.jit(pack)


@jax.jit
def _plan(controller: Controller, state: ControllerState) -> Plan:
    return controller.estimator.plan(state.model, jnp.concatenate([state.action[None], state.stack[1:]]))


@jax.jit
def _value(controller: Any, state: ControllerState, xs: Array) -> Array:
    model, origin = controller.estimator.model(state.model), jnp.zeros((1, xs.shape[1]))
    last = state.action, state.action, state.action, state.stack
    world = controller.target.aim(pose(controller.cost, controller.spec, model, origin, last)).imagination
    return controller.critic.value(state.weights, world.embed(world.of_readings(xs.T)), state.action)


def _guarded(method: Method) -> Method:
    """Run a method of `Agent` for one thread at a time, with `jax_enable_x64` as it was when the agent was made."""

    @wraps(method)
    def wrapped(self: "Agent", *arguments: Any, **options: Any) -> Any:
        with self._lock:
            if jax.enable_x64.value == self._double_precision:  # entering the context would slow every `act`
                return method(self, *arguments, **options)
            with jax.enable_x64(self._double_precision):
                return method(self, *arguments, **options)

    return cast(Method, wrapped)


class Agent:
    """Runs a controller on a simulator or a rig, one measurement at a time. A call that fails changes nothing.

    It keeps the precision that JAX had when it was made. It can be copied, and pickled if its cost can. Calls
    from several threads take turns.

    Args:
        controller: From `controller`, `pid` or the like.
        seed: Seeds the probing signal.
    """

    _controller: Controller
    _buffer: np.ndarray
    _warned = _warned_unresponsive = False
    _unrewarded = 0  # steps in a row

    def __init__(self, controller: Controller, seed: int = 0) -> None:
        if not isinstance(controller, Controller):
            raise ValueError(f"controller must be made by controller, pid or the like, got {controller!r:.60}")
        if Layout.of(present := renewed(controller)) != Layout.of(controller):
            warnings.warn(CHANGED_WARNING, stacklevel=2)
        controller, self._double_precision = in_current_precision(present), is_double_precision()
        self._n, self._m = known_sizes(controller)
        key, state = checks.random_key("seed", seed), jax.eval_shape(Controller.init, controller, 0)
        self._programs = programs(Layout.of((controller, state)), kernel.default_platform())
        self._controller, self._acted, self._lock = controller, False, threading.RLock()
        self._buffer = np.asarray(self._programs.start(controller, key))

    def __copy__(self) -> "Agent":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _lock=threading.RLock())  # a step replaces the buffer, and never writes into it
        return twin

    def __getstate__(self) -> dict[str, Any]:
        # JAX would round its own arrays to the precision of the process that unpickles them.
        plain = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, Array) else leaf, self._controller)
        return vars(self) | {"_controller": plain, "_programs": None, "_lock": None}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes, _lock=threading.RLock())
        with jax.enable_x64(self._double_precision):
            self._controller = jax.device_put(self._controller)
            state = jax.eval_shape(Controller.init, self._controller, 0)
            self._programs = programs(Layout.of((self._controller, state)), kernel.default_platform())
            if len(self._buffer) != self._programs.head + len(jax.eval_shape(_pack, (self._controller, state))):
                raise ValueError("this agent was pickled by another release of sadp_jax: use save and load instead")

    def _store(self, controller: Controller, state: ControllerState) -> None:
        packed = np.asarray(_pack((controller, state)))
        self._controller, self._acted = controller, False
        self._buffer = np.concatenate([np.zeros(self._programs.head, packed.dtype), packed])

    @_guarded
    def act(
        self,
        y: ArrayLike,
        reference: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        *,
        reward: ArrayLike | None = None,
        terminated: bool = False,
    ) -> np.ndarray:
        """Learn from a measurement and return the action, shape (m,). The first call compiles.

        Args:
            y: The measured state, shape (n,). NaN marks an entry as missing.
            reference: The state to reach, shape (n,). None means the origin, so give it at every step. With a
                preview, up to preview + 1 rows: row 0 is now, and the last one holds.
            applied: What the actuator really did last step, shape (m,), if that was not the returned action. On
                an episode's first call it is the input that holds the plant, and the default for `u0`.
            disturbance: The measured disturbances now, shape (n_disturbances,). NaN marks one as missing.
            reward: For a `reward_controller`: that of the step which led to y. Leave it out on an episode's first call.
            terminated: For the same: that step ended the episode, as when a pole falls, and not because time ran out.
        """
        n, m, inputs, buffer = self._n, self._m, self._programs.inputs, self._buffer.copy()
        places, controller = self._programs.places, self._controller
        buffer[:n] = _signal("y", y, n)
        if reference is not None:
            buffer[places["reference"]] = _reference(reference, n, controller.preview)
        if applied is not None:
            buffer[places["applied"]], buffer[inputs - 1] = _signal("applied", applied, m), 1
        if is_disturbed(controller, "disturbance", disturbance):
            buffer[places["disturbance"]] = _signal("disturbance", disturbance, controller.n_disturbances)
        if controller.is_rewarded or reward is not None:
            buffer[places["reward"]] = self._feedback(reference, reward), checks.switch("terminated", terminated)
        result = np.asarray(self._programs.act(buffer))
        if result[inputs]:
            raise ValueError(_refusal({name: buffer[place] for name, place in places.items()}))
        if result[inputs + 1 + m + _TOO_SHORT] and not self._warned:
            self._warned = True
            warnings.warn(too_short_warning(self.state.model.lags), stacklevel=3)
        if result[inputs + 1 + m + _UNRESPONSIVE] and not self._warned_unresponsive:
            self._warned_unresponsive = True
            warnings.warn(UNRESPONSIVE_WARNING, stacklevel=3)
        if controller.is_rewarded:
            self._unrewarded = (self._unrewarded + 1) * bool(result[inputs + 1 + m + _UNREWARDED])
            if self._unrewarded == LONG_UNREWARDED:
                warnings.warn(UNREWARDED_WARNING, stacklevel=3)
        self._buffer, self._acted = result, True
        return result[inputs + 1 : inputs + 1 + m].copy()

    def _feedback(self, reference: Any, reward: Any) -> float:
        reward = np.nan if reward is None and not self._acted else reward
        if is_rewarded(self._controller, reward) and reference is not None:
            raise ValueError("a reward_controller takes no reference: put the goal into the measurement and the reward")
        return _signal("reward", reward, 1)[0]

    @_guarded
    def learn(self, xs: ArrayLike, us: ArrayLike, disturbances: ArrayLike | None = None) -> None:
        """Learn from a record, and start a new episode.

        Args:
            xs: Measured states, shape (T + 1, n). NaN marks an entry as missing.
            us: Actions, shape (T, m); `us[k]` takes `xs[k]` to `xs[k + 1]`.
            disturbances: Measured disturbances, with a row for each of `us`.
        """
        given = {"xs": xs, "us": us} | ({} if disturbances is None else {"disturbances": disturbances})
        record = {name: checks.real(name, rows) for name, rows in given.items()}
        for name, rows in record.items():
            if np.isinf(rows).any():
                raise ValueError(f"{name} must not hold infinity, as row {np.argwhere(np.isinf(rows))[0, 0]} does")
        state = native.compiled(Controller.learn)(self._controller, self.state, *record.values())
        if not np.isfinite(getattr(state.model, "A", 0)).all():
            raise ValueError("the published filter cannot learn from missing values: use controller()")
        self._store(self._controller, state)

    @_guarded
    def reset(self) -> None:
        """Start a new episode. What was learnt is kept."""
        self._store(self._controller, _reset(self._controller, self.state))

    @_guarded
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent's state to a versioned NPZ file, atomically and without pickle."""
        checkpoint.save(Path(path), self._controller, self.state)

    @_guarded
    def load(self, path: str | os.PathLike[str]) -> None:
        """Go on, bit for bit, from a file that an agent with the same controller saved."""
        self._store(self._controller, checkpoint.load(Path(path), self._controller, self.state))

    @_guarded
    def adopt(self, source: "Agent | str | os.PathLike[str]") -> None:
        """Go on from another agent or its file, although bounds, limits, weights, the horizon or the backup differ.

        Its model must have the same sizes and lags. What has no counterpart there stays as it is here.
        """
        if isinstance(source, Agent):
            arrays, name = checkpoint.arrays_of(source.state), "the other agent"
        else:
            arrays, name = checkpoint.read(Path(source), self._controller, self.state), str(source)
        self._store(self._controller, checkpoint.adopted(arrays, self.state, name))

    @_guarded
    def export(
        self, folder: str | os.PathLike[str], *, prefix: str = "sadp", precision: int | None = None
    ) -> list[Path]:
        """Write the agent as C99 that goes on from here, and return the files that were written.

        Args:
            folder: Gets `sadp.h`, `sadp.c`, a note `sadp.md` and, unless it has one, an example `main.c`.
            prefix: Takes the place of "sadp" in all names, so that two controllers can share a program.
            precision: 32 for `float` or 64 for `double`; the agent's own by default.
        """
        return export(self._controller, self.state, Path(folder), prefix, precision)

    @property
    def info(self) -> StepInfo | None:
        """What happened in the last `act`; None before the first, and after any other change to the agent."""
        if not self._acted:
            return None
        values: Any = self._buffer[self._programs.inputs + 1 + self._m : self._programs.head]
        fields: dict[str, Any] = dict(zip(FLAGS, map(bool, values), strict=False))
        fields |= {"bellman_error": float(values[len(FLAGS)]), "terms": values[len(FLAGS) + 1 :].copy()}
        return StepInfo(**fields)

    @property
    @_guarded
    def state(self) -> ControllerState:
        """The controller's state."""
        return self._programs.unpack(self._buffer[self._programs.head :])[1]

    @property
    @_guarded
    def model(self) -> LinearModel | NonlinearModel:
        """The model learnt so far."""
        return self._controller.estimator.learnt(self.state.model)

    @property
    @_guarded
    def plan(self) -> Plan:
        """What the agent means to do over its stack, and what it expects of that."""
        return Plan(*map(np.asarray, _plan(self._controller, self.state)))

    @property
    @_guarded
    def structure(self) -> Structure:
        """The order, dead times and steady gains that the data show so far."""
        return self._controller.estimator.structure(self.state.model)

    @_guarded
    def value(self, xs: ArrayLike) -> np.ndarray:
        """What a learnt critic makes of measurements of shape (points, n): the higher, the better the outlook.

        The unit is the span of the rewards, or of the cost with its reference at the origin.
        """
        if not hasattr(self.state.weights, "network"):
            raise ValueError('only a reward_controller and a nonlinear_controller with critic="global" learn a value')
        return np.asarray(_value(self._controller, self.state, checks.matrix("xs", xs, None, self._n)), float)

    @property
    def controller(self) -> Controller:
        """The controller. Assign one with other bounds, weights or gains to go on with it; nothing compiles again."""
        return self._controller

    @controller.setter
    @_guarded
    def controller(self, controller: Controller) -> None:
        controller = in_current_precision(controller)
        if Layout.of(controller) != Layout.of(self._controller):
            raise ValueError("the new controller may differ in its numbers only, not in sizes, functions or algorithm")
        self._store(controller, self.state)


def _signal(name: str, value: Any, size: int) -> Any:
    if type(value) is np.ndarray and value.shape == (size,) and value.dtype.kind == "f":
        return value
    return checks.flat(name, value, size)


def _reference(value: ArrayLike, n: int, preview: int) -> Any:
    if not preview and type(value) is np.ndarray and value.shape == (n,) and value.dtype.kind == "f":
        return value
    return checks.rows_ahead("reference", value, n, preview).ravel()


def _refusal(arguments: dict[str, np.ndarray]) -> str:
    if not np.isfinite(arguments["reference"]).all():
        return f"reference must be finite, got {arguments['reference']}"
    for name, values in arguments.items():
        if np.isinf(values).any():
            return f"{name} must not hold infinity, got {values}; NaN marks a missing value"
    return "the published controller has diverged or was given NaN, so it has no finite action: use controller()"
