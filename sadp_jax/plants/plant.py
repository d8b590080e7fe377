"""A plant: any JAX function f(x, u), a start and noise levels."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from sadp_jax import capacity, checks, linalg
from sadp_jax.control.cost import QuadraticCost, quadratic_cost
from sadp_jax.models import systems
from sadp_jax.plants import signals
from sadp_jax.pytree import pytree, static
from sadp_jax.snapshot import snapshot

Dynamics = Callable[[Array, Array], Array]


@pytree
class Plant:
    """x⁺ = f(x, u) + w, measured as y = h(x) + v. A pytree, made by the functions of `sadp_jax.plants`.

    Attributes:
        dynamics: f, from the state and the inputs that reach the plant to the next state.
        x0: The first state, shape (n_states,).
        process_noise: The standard deviation of w, shape (n_states,), or None.
        measurement_noise: The standard deviation of v, shape (n_outputs,), or None.
        cost: The cost that a built-in plant is usually studied with, or None.
        n_inputs: m.
        output: h, or None if the whole state is measured.
        dead_time: The `samples` by which each input is late, and its value `u0` before the start; or None.
        load: The schedule of loads, shape (rows, n_loads), whose last row holds; or None.
        n_disturbances: How many further inputs of f the load sets. With 0 it is added to u.
    """

    dynamics: Dynamics
    x0: Array
    process_noise: Array | None
    measurement_noise: Array | None
    cost: QuadraticCost | None
    n_inputs: int = static()
    output: signals.Output | None = None
    dead_time: signals.DeadTime | None = None
    load: Array | None = None
    n_disturbances: int = static(default=0)

    @property
    def n_states(self) -> int:
        """The length of x."""
        return self.x0.shape[-1]

    @property
    def n_outputs(self) -> int:
        """The length of y, which is the controller's n."""
        return self.n_states if self.output is None else self.output.size

    @property
    def n_loads(self) -> int:
        """The length of a row of `load`."""
        return self.n_disturbances or self.n_inputs


def respond(plant: Plant, x: Array, pending: Array | None, u: Array, load: Array | None) -> tuple[Array, Array | None]:
    """The next state before its noise, and the inputs that are then on their way through the dead time."""
    if plant.dead_time is not None and pending is not None:
        pending, u = plant.dead_time.shift(pending, u)
    if plant.n_disturbances:
        u = jnp.concatenate([u, jnp.zeros(plant.n_disturbances) if load is None else load])
    elif load is not None:
        u = u + load
    return jnp.asarray(plant.dynamics(x, u), float), pending


@pytree
class LinearDynamics:
    """x⁺ = Ax + Bu."""

    A: Array
    B: Array

    def __call__(self, x: Array, u: Array) -> Array:
        return linalg.dot(self.A, x) + linalg.dot(self.B, u)


@pytree
class SampledDynamics:
    """One sample period of ẋ = f(x, u) with u held, by the classical Runge-Kutta method."""

    derivative: Dynamics
    dt: Array
    substeps: int = static()

    def __call__(self, x: Array, u: Array) -> Array:
        h = self.dt / self.substeps

        def slope(x: Array) -> Array:
            return jnp.asarray(self.derivative(x, u), float)

        def substep(_: Array, x: Array) -> Array:
            k1 = slope(x)
            k2 = slope(x + h / 2 * k1)
            k3 = slope(x + h / 2 * k2)
            return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3))

        return lax.fori_loop(0, self.substeps, substep, x)


def _require_state(name: str, function: Dynamics, n: int, m: int) -> None:
    if (shape := checks.output_shape(name, function, n, m)) != (n,):
        raise ValueError(f"{name} must return shape ({n},), like x0, got {shape}")


def _disturbances(count: int, most: int = capacity.INPUTS) -> int:
    return checks.count("n_disturbances", count, least=0, most=most)


def from_function(
    dynamics: Dynamics,
    x0: ArrayLike,
    n_inputs: int,
    *,
    process_noise: ArrayLike | None = None,
    measurement_noise: ArrayLike | None = None,
    cost: QuadraticCost | None = None,
    output: ArrayLike | Callable[[Array], Array] | None = None,
    delay: ArrayLike = 0,
    u0: ArrayLike = 0.0,
    load: ArrayLike | None = None,
    n_disturbances: int = 0,
) -> Plant:
    """A plant from its discrete-time map.

    Args:
        dynamics: Any JAX function f(x, u) from shapes (n,) and (m,) to the next state, shape (n,). Wrap it in
            `jax.tree_util.Partial` with its parameters to change them without compiling again. Other values that it
            reads, such as globals, are taken as they are now.
        x0: The first state, shape (n,).
        n_inputs: m.
        process_noise: The standard deviation of Gaussian noise on the state: one number or shape (n,). None draws no
            numbers and is quicker; 0 shares its compilation with every other level.
        measurement_noise: Likewise, on the measurement.
        cost: A cost to keep with the plant as `plant.cost`.
        output: What is measured, if not the whole state: a matrix C, or a JAX function h(x). The controller, its cost
            and the reference are then about these outputs.
        delay: The dead time of the inputs, in whole samples: one number, or shape (m,).
        u0: The input before the first step, which the plant receives until the dead time has passed.
        load: What is added to the inputs after their dead time, with a row for each step: shape (rows, m). The last
            row holds, so one row is a constant load. The controller is not told of it.
        n_disturbances: With k of them, `dynamics` gets m + k inputs, and the load, of shape (rows, k), is the last k.
    """
    x0 = checks.vector("x0", x0)
    n = checks.count("the length of x0", len(x0), most=capacity.STATES)
    m = checks.count("n_inputs", n_inputs, most=capacity.INPUTS)
    k = _disturbances(n_disturbances)
    _require_state("dynamics", dynamics, n, m + k)
    shown = signals.output_map(output, n)
    process, measurement = (
        None if level is None else checks.per_channel(name, level, size, least=0)
        for name, level, size in (
            ("process_noise", process_noise, n),
            ("measurement_noise", measurement_noise, n if shown is None else shown.size),
        )
    )
    dead_time, schedule = signals.dead_time(delay, u0, m), signals.load_schedule(load, k or m)
    return Plant(snapshot(dynamics, n, m + k), x0, process, measurement, cost, m, shown, dead_time, schedule, k)


def sampled(
    derivative: Dynamics, dt: ArrayLike, x0: ArrayLike, n_inputs: int, *, substeps: int = 4, **options: Any
) -> Plant:
    """A plant that samples ẋ = `derivative(x, u)`, shape (n,), every `dt`, with the input held in between.

    Each period takes `substeps` fourth-order Runge-Kutta steps; a stiff plant needs more. The other arguments are
    those of `from_function`.
    """
    x0 = checks.vector("x0", x0)
    inputs = checks.count("n_inputs", n_inputs, most=capacity.INPUTS) + _disturbances(options.get("n_disturbances", 0))
    _require_state("derivative", derivative, len(x0), inputs)
    substeps = checks.count("substeps", substeps, most=capacity.STEPS)
    dynamics = SampledDynamics(snapshot(derivative, len(x0), inputs), checks.scalar("dt", dt, positive=True), substeps)
    return from_function(dynamics, x0, n_inputs, **options)


def linear(
    A: ArrayLike, B: ArrayLike, x0: ArrayLike | None = None, *, dt: float | None = None, **options: Any
) -> Plant:
    """The plant x⁺ = Ax + Bu, with `A` (n, n) and `B` (n, m), from `x0` (n,) or from 0.

    With `dt` the matrices are those of ẋ = Ax + Bu, and are sampled exactly. The other arguments are those of
    `from_function`. The discrete matrices are `plant.dynamics.A` and `plant.dynamics.B`. Any disturbances are the
    last columns of B.
    """
    A = checks.square("A", A)
    B = checks.matrix("B", B, rows=len(A))
    if dt is not None:
        A, B = linalg.zero_order_hold(A, B, checks.scalar("dt", dt, positive=True))
    x0 = jnp.zeros(len(A)) if x0 is None else checks.vector("x0", x0, len(A))
    m = B.shape[1] - _disturbances(options.get("n_disturbances", 0), B.shape[1] - 1)
    return from_function(LinearDynamics(A, B), x0, m, **options)


def from_statespace(system: Any, dt: float | None = None, **options: Any) -> Plant:
    """A plant from a python-control or SciPy `StateSpace`; a continuous one is sampled every `dt`.

    The controller measures the whole state, shape (n,), so C and D are ignored, with a warning unless they are I and
    0; `from_system` measures the outputs instead. The other arguments are those of `linear`.
    """
    if not systems.is_state_space(system):
        raise ValueError(f"system must be a StateSpace, got {type(system).__name__}; from_system takes other systems")
    if not systems.measures_its_state(system):
        warnings.warn(
            "the controller measures the system's whole state: C and D are ignored; from_system respects them",
            stacklevel=2,
        )
    return linear(*systems.state_matrices(system, dt), **options)


def from_system(system: Any, dt: float | None = None, *, delay: ArrayLike = 0, **options: Any) -> Plant:
    """A plant whose measurements are the outputs of a python-control or SciPy system.

    Args:
        system: A transfer function in any form, or a `StateSpace`, which keeps its states. With direct feedthrough,
            a continuous one gives y[k] = Cx[k] + Du[k - 1], and a discrete one is refused.
        dt: The sample period, if the system is continuous.
        delay: The dead time in whole samples: one number, one for each input, or, for a transfer function, a matrix
            with one for each output and input.
        options: As for `linear`. Without `x0`, the plant starts at rest under `u0`.
    """
    if not systems.is_system(system):
        raise ValueError(f"system must be a transfer function or a StateSpace, got {type(system).__name__}")
    if "output" in options:
        raise ValueError("a system has its own outputs, and takes no output")
    samples, paths = signals.whole_samples(delay), None
    k = _disturbances(options.get("n_disturbances", 0))
    if samples.ndim == 2 and samples.size:
        # What all paths from an input share waits in the queue, which is cheaper than states.
        shared = samples[:, : -k or None].min(0)
        samples, paths = shared, samples - np.pad(shared, (0, samples.shape[1] - len(shared)))
    A, B, C, _ = systems.discrete(system, dt, paths)
    _disturbances(k, B.shape[1] - 1)
    if "u0" in options and options.get("x0") is None:
        options["x0"] = _at_rest(A, B[:, : -k or None], options["u0"])
    return linear(A, B, output=C, delay=samples, **options)


def _at_rest(A: np.ndarray, B: np.ndarray, u0: ArrayLike) -> Array:
    u = checks.per_channel("u0", u0, B.shape[1])
    gain = np.linalg.lstsq(np.eye(len(A)) - A, B, rcond=1e-13)[0]
    drift = A @ gain + B - gain
    if not checks.is_traced(u) and np.abs(drift @ u).max() > 1e-6 * (np.abs(B) @ np.abs(u)).max():
        raise ValueError("the system integrates u0, so it cannot start at rest under it: give x0 as well")
    return linalg.dot(jnp.asarray(gain, float), u)


def with_defaults(options: dict[str, Any], Q: ArrayLike, R: ArrayLike, **usual: Any) -> dict[str, Any]:
    """The arguments of a built-in plant. Its cost has these diagonals, and goes if other outputs are asked for."""
    same_outputs = options.get("output", usual.get("output")) is usual.get("output")
    cost = quadratic_cost(np.diag(Q), np.diag(R)) if same_outputs else None
    if "x0" in usual:
        options = options | {"x0": checks.vector("x0", options.get("x0", usual["x0"]), len(usual["x0"]))}
    return {"cost": cost, **usual, **options}
