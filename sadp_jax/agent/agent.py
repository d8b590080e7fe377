"""The stateful wrapper around `Controller.step`."""

import os
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from sadp_jax import checks
from sadp_jax.agent import checkpoint
from sadp_jax.agent.model import LinearModel
from sadp_jax.agent.packing import Layout, Packed
from sadp_jax.control.controller import Controller, ControllerState, StepInfo, known_sizes
from sadp_jax.simulation import dispatch, kernel


class _Programs:
    """The compiled functions for one layout of (controller, state)."""

    def __init__(self, layout: Layout, platform: str) -> None:
        options = kernel.compiler_options(platform)

        def act(floats: Array, words: Array, signals: Array) -> tuple[Array, Array, Array]:
            controller, state = layout.unpack((floats, words))
            n, _ = known_sizes(controller)
            y, reference, applied = signals[:n], signals[n : 2 * n], signals[2 * n : -1]
            state, u, info = controller.step(state, y, reference, jnp.where(signals[-1] > 0, applied, state.action))
            refused = jnp.isinf(signals).any() | jnp.isnan(reference).any() | ~jnp.isfinite(u).all()
            result = jnp.concatenate([jnp.asarray(part, float).ravel() for part in (u, *info, refused)])
            return *layout.pack((controller, state)), result

        def on_state(method: Callable[..., ControllerState]) -> Callable[..., Packed]:
            def apply(packed: Packed, *arguments: Any) -> Packed:
                controller, state = layout.unpack(packed)
                return layout.pack((controller, method(controller, state, *arguments)))

            return jax.jit(kernel.as_one_kernel(apply, platform), compiler_options=options)

        def act_at_once(floats: Array, words: Array, signals: Array) -> tuple[Array, Array, Array]:
            *packed, result = kernel.as_one_kernel(dispatch.without_reductions(act), platform)(floats, words, signals)
            return *packed, dispatch.on_calling_thread(result, never=signals[-1] < 0)

        self.act = jax.jit(act_at_once if platform == "cpu" else act, compiler_options=options)
        self.learn, self.reset = on_state(Controller.learn), on_state(Controller.reset)
        self.pack, self.unpack = jax.jit(layout.pack), jax.jit(layout.unpack)


_programs = lru_cache(maxsize=64)(_Programs)
_init = jax.jit(Controller.init)


class Agent:
    """Runs a controller on a simulator or a rig, one measurement at a time. A call that fails changes nothing.

    Args:
        controller: From `controller` or `paper_controller`.
        seed: Seeds the probing signal.
    """

    def __init__(self, controller: Controller, seed: int = 0) -> None:
        if not isinstance(controller, Controller):
            raise ValueError(f"controller must be made by controller or paper_controller, got {controller!r:.60}")
        self._n, self._m = known_sizes(controller)
        state = _init(controller, checks.random_key("seed", seed))
        self._programs = _programs(Layout.of((controller, state)), kernel.default_platform())
        self._blank = np.zeros(2 * self._n + self._m + 1, state.action.dtype)
        self._result: np.ndarray | None = None
        self._controller, self._packed = controller, self._programs.pack((controller, state))

    def act(self, y: ArrayLike, reference: ArrayLike | None = None, applied: ArrayLike | None = None) -> np.ndarray:
        """Learn from a measurement and return the action, shape (m,). The first call compiles.

        Args:
            y: The measured state, shape (n,). NaN marks an entry as missing.
            reference: The state to reach, shape (n,). None means the origin, so give it at every step.
            applied: What the actuator really did last step, shape (m,), if that was not the returned action.
        """
        n, signals = self._n, self._blank.copy()
        signals[:n] = _signal("y", y, n)
        if reference is not None:
            signals[n : 2 * n] = _signal("reference", reference, n)
        if applied is not None:
            signals[2 * n : -1], signals[-1] = _signal("applied", applied, self._m), 1
        floats, words, result = self._programs.act(*self._packed, signals)
        result = np.asarray(result)
        if result[-1]:
            raise ValueError(_refusal(signals, n))
        self._packed, self._result = (floats, words), result
        return result[: self._m].copy()

    def learn(self, xs: ArrayLike, us: ArrayLike) -> None:
        """Learn from a record and start a new episode: `us[k]`, of (T, m), takes `xs[k]`, of (T + 1, n), to the next."""
        xs, us = checks.real("xs", xs), checks.real("us", us)
        for name, rows in (("xs", xs), ("us", us)):
            if np.isinf(rows).any():
                raise ValueError(
                    f"{name} must not hold infinity (row {np.argwhere(np.isinf(rows))[0, 0]}); NaN marks a missing value"
                )
        packed = self._programs.learn(self._packed, xs, us)
        if not np.isfinite(self._programs.unpack(packed)[1].model.A).all():
            raise ValueError("the published filter cannot learn from missing values: use controller()")
        self._packed, self._result = packed, None

    def reset(self) -> None:
        """Start a new episode. What was learnt is kept."""
        self._packed, self._result = self._programs.reset(self._packed), None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the agent's state to a versioned NPZ file, atomically and without pickle."""
        checkpoint.save(Path(path), self._controller, self.state)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Go on, bit for bit, from a file that an agent with the same controller saved."""
        state = checkpoint.load(Path(path), self._controller, self.state)
        self._packed, self._result = self._programs.pack((self._controller, state)), None

    @property
    def info(self) -> StepInfo | None:
        """What happened in the last `act` of this episode, or None."""
        if self._result is None:
            return None
        values, flags = self._result[self._m : -1], StepInfo._fields.index("bellman_error")
        fields: list[Any] = [*map(bool, values[:flags]), float(values[flags]), values[flags + 1 :].copy()]
        return StepInfo(*fields)

    @property
    def state(self) -> ControllerState:
        """The controller's state."""
        return self._programs.unpack(self._packed)[1]

    @property
    def model(self) -> LinearModel:
        """The model learnt so far."""
        return LinearModel.of(self.state.model)

    @property
    def controller(self) -> Controller:
        """The controller. Assign one with other bounds, weights or gains to go on with it; nothing compiles again."""
        return self._controller

    @controller.setter
    def controller(self, controller: Controller) -> None:
        if Layout.of(controller) != Layout.of(self._controller):
            raise ValueError("the new controller may differ in its numbers only, not in sizes, functions or algorithm")
        self._controller, self._packed = controller, self._programs.pack((controller, self.state))


def _signal(name: str, value: ArrayLike, size: int) -> Any:
    if type(value) is np.ndarray and value.shape == (size,) and value.dtype.kind == "f":
        return value
    return checks.flat(name, value, size)


def _refusal(signals: np.ndarray, n: int) -> str:
    if not np.isfinite(signals[n : 2 * n]).all():
        return f"reference must be finite, got {signals[n : 2 * n]}"
    for name, values in (("y", signals[:n]), ("applied", signals[2 * n : -1])):
        if np.isinf(values).any():
            return f"{name} must not hold infinity, got {values}; NaN marks a missing value"
    return "the published controller has diverged or was given NaN, so it has no finite action: use controller()"
