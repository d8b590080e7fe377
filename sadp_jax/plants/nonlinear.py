"""Nonlinear plants: the paper's, and three classics in SI units."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from sadp_jax import linalg
from sadp_jax.plants.plant import Plant, from_function, sampled, with_defaults

GRAVITY = 9.81


def _paper(x: Array, u: Array) -> Array:
    return jnp.stack([-jnp.sin(0.5 * x[1]), -jnp.cos(1.4 * x[1]) * jnp.sin(0.9 * x[0]) + u[0]])


def _with_start(x0: list[float], Q: list[float], R: list[float], options: dict[str, Any]) -> dict[str, Any]:
    return with_defaults(options, Q, R, x0=x0, n_inputs=len(R))


def paper(measurement_noise: ArrayLike | None = 1.0, **options: Any) -> Plant:
    """The stable plant of the paper's case study. n = 2, m = 1; options as for `from_function`."""
    return from_function(_paper, measurement_noise=measurement_noise, **_with_start([0.5, 1], [2, 2], [2], options))


def _pendulum(x: Array, u: Array) -> Array:
    angle, rate = x
    return jnp.stack([rate, GRAVITY * jnp.sin(angle) - 0.1 * rate + u[0]])


def pendulum(dt: float = 0.05, **options: Any) -> Plant:
    """An inverted pendulum of 1 kg on 1 m, driven by a torque. n = 2, m = 1; options as for `sampled`.

    The states are the angle from upright and its rate. It starts 0.1 rad off.
    """
    return sampled(_pendulum, dt, **_with_start([0.1, 0], [1, 0.1], [0.01], options))


def _cart_pole(x: Array, u: Array) -> Array:
    cart, pole, half_length = 1.0, 0.1, 0.5
    _, speed, angle, rate = x
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push = (u[0] + pole * half_length * rate**2 * sin) / (cart + pole)
    turn = (GRAVITY * sin - cos * push) / (half_length * (4 / 3 - pole * cos**2 / (cart + pole)))
    return jnp.stack([speed, push - pole * half_length * turn * cos / (cart + pole), rate, turn])


def cart_pole(dt: float = 0.02, **options: Any) -> Plant:
    """A 1 m pole of 0.1 kg on a cart of 1 kg, driven by a force. n = 4, m = 1; options as for `sampled`.

    The states are the cart's position and speed, and the pole's angle from upright and rate. It starts 0.05 rad off.
    """
    return sampled(_cart_pole, dt, **_with_start([0, 0, 0.05, 0], [1, 1, 10, 1], [0.1], options))


def _two_tank(x: Array, u: Array) -> Array:
    outflow = 0.02 * linalg.sqrt(x)
    return jnp.stack([0.03 * jnp.maximum(u[0], 0) - outflow[0], outflow[0] - outflow[1]])


def two_tank(dt: float = 5.0, **options: Any) -> Plant:
    """A pump fills one tank, which drains through a second. n = 2, m = 1; options as for `sampled`.

    The states are the two levels, from 0.25 m. The pump's command u runs from 0 to 1 and holds both at (1.5u)².
    """
    return sampled(_two_tank, dt, **_with_start([0.25, 0.25], [1, 10], [0.1], options))
