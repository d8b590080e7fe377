"""A plant: any JAX function f(x, u), a start and noise levels."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from sadp_jax import checks, limits, linalg
from sadp_jax.control.cost import QuadraticCost
from sadp_jax.models import systems
from sadp_jax.pytree import as_pytree, pytree, static

Dynamics = Callable[[Array, Array], Array]


@pytree
class Plant:
    """x⁺ = f(x, u) + w, measured as y = x + v. A pytree, made by the functions of `sadp_jax.plants`.

    Attributes:
        dynamics: f, from shapes (n,) and (m,) to (n,).
        x0: The first state, shape (n,).
        process_noise: The standard deviation of w, shape (n,), or None.
        measurement_noise: The standard deviation of v, shape (n,), or None.
        cost: The cost that a built-in plant is usually studied with, or None.
        n_inputs: m.
    """

    dynamics: Dynamics
    x0: Array
    process_noise: Array | None
    measurement_noise: Array | None
    cost: QuadraticCost | None
    n_inputs: int = static()

    @property
    def n_states(self) -> int:
        """n."""
        return self.x0.shape[-1]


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


def from_function(
    dynamics: Dynamics,
    x0: ArrayLike,
    n_inputs: int,
    *,
    process_noise: ArrayLike | None = None,
    measurement_noise: ArrayLike | None = None,
    cost: QuadraticCost | None = None,
) -> Plant:
    """A plant from its discrete-time map.

    Args:
        dynamics: Any JAX function f(x, u) from shapes (n,) and (m,) to the next state, shape (n,). Wrap it in
            `jax.tree_util.Partial` with its parameters to change them without compiling again.
        x0: The first state, shape (n,).
        n_inputs: m.
        process_noise: The standard deviation of Gaussian noise on the state: one number or shape (n,). None draws no
            numbers and is quicker; 0 shares its compilation with every other level.
        measurement_noise: Likewise, on the measurement.
        cost: A cost to keep with the plant as `plant.cost`.
    """
    x0 = checks.vector("x0", x0)
    n = checks.count("the length of x0", len(x0), most=limits.STATES)
    m = checks.count("n_inputs", n_inputs, most=limits.INPUTS)
    _require_state("dynamics", dynamics, n, m)
    process, measurement = (
        None if level is None else checks.per_channel(name, level, n, least=0)
        for name, level in (("process_noise", process_noise), ("measurement_noise", measurement_noise))
    )
    return Plant(as_pytree(dynamics), x0, process, measurement, cost, m)


def sampled(
    derivative: Dynamics, dt: ArrayLike, x0: ArrayLike, n_inputs: int, *, substeps: int = 4, **options: Any
) -> Plant:
    """A plant that samples ẋ = `derivative(x, u)`, shape (n,), every `dt`, with the input held in between.

    Each period takes `substeps` fourth-order Runge-Kutta steps; a stiff plant needs more. The other arguments are
    those of `from_function`.
    """
    x0 = checks.vector("x0", x0)
    _require_state("derivative", derivative, len(x0), checks.count("n_inputs", n_inputs, most=limits.INPUTS))
    substeps = checks.count("substeps", substeps, most=limits.STEPS)
    dynamics = SampledDynamics(as_pytree(derivative), checks.scalar("dt", dt, positive=True), substeps)
    return from_function(dynamics, x0, n_inputs, **options)


def linear(
    A: ArrayLike, B: ArrayLike, x0: ArrayLike | None = None, *, dt: float | None = None, **options: Any
) -> Plant:
    """The plant x⁺ = Ax + Bu, with `A` (n, n) and `B` (n, m), from `x0` (n,) or from 0.

    With `dt` the matrices are those of ẋ = Ax + Bu, and are sampled exactly. The other arguments are those of
    `from_function`. The discrete matrices are `plant.dynamics.A` and `plant.dynamics.B`.
    """
    A = checks.square("A", A)
    B = checks.matrix("B", B, rows=len(A))
    if dt is not None:
        A, B = linalg.zero_order_hold(A, B, checks.scalar("dt", dt, positive=True))
    x0 = jnp.zeros(len(A)) if x0 is None else checks.vector("x0", x0, len(A))
    return from_function(LinearDynamics(A, B), x0, B.shape[1], **options)


def from_statespace(system: Any, dt: float | None = None, **options: Any) -> Plant:
    """A plant from a python-control or SciPy `StateSpace`; a continuous one is sampled every `dt`.

    The controller measures the whole state, shape (n,), so C and D are ignored, with a warning unless they are I and
    0. The other arguments are those of `linear`.
    """
    if not systems.is_state_space(system):
        raise ValueError(f"system must be a StateSpace, got {type(system).__name__}")
    if not systems.measures_its_state(system):
        warnings.warn("the controller measures the system's whole state: C and D are ignored", stacklevel=2)
    return linear(*systems.state_matrices(system, dt), **options)
