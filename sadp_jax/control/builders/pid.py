"""The PID controller's settings, checked."""

import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from sadp_jax import checks, linalg
from sadp_jax.control.actors.law import LawActor, NoCritic
from sadp_jax.control.actors.pid import Pid
from sadp_jax.control.controller import Controller, declared_sizes, verified
from sadp_jax.control.cost import Cost, quadratic_cost
from sadp_jax.control.estimators.window import Window
from sadp_jax.control.specification import implied_size, interval, specify
from sadp_jax.pytree import as_pytree

FILTER_SHARE = 0.1  # of the derivative time


def _gain(name: str, value: ArrayLike, n: int, m: int) -> Array:
    found = checks.real(name, value)
    if found.ndim < 2 and n == m:
        return linalg.diagonal_matrix(checks.per_channel(name, value, m))
    if found.size == 1 and not checks.is_traced(found) and found == 0:
        return jnp.zeros((m, n))
    return checks.matrix(name, value, m, n)


def pid(
    kp: ArrayLike,
    ki: ArrayLike = 0.0,
    kd: ArrayLike = 0.0,
    u_min: ArrayLike | None = None,
    u_max: ArrayLike | None = None,
    *,
    dt: ArrayLike = 1.0,
    derivative_filter: ArrayLike | None = None,
    u0: ArrayLike | None = None,
    du_max: ArrayLike | None = None,
    cost: Cost | None = None,
    n_states: int | None = None,
    n_inputs: int | None = None,
) -> Controller:
    """u = u0 + kp·e + ki·∫e dt - kd·dy/dt, for e = reference - y, with anti-windup and a filtered derivative.

    While a measurement is missing, the inputs that have a gain on it hold their action, and after ten such steps they
    go to `u0`. If `applied` shows that the actuator was moved by hand, it goes on from there without a bump.

    Args:
        kp: The proportional gain: a number or one for each loop, from measurement i to input i; or a matrix of shape
            (m, n). It is negative if more input lowers the measurement.
        ki: The integral gain, kp / Ti, likewise.
        kd: The derivative gain, kp · Td, likewise.
        u_min, u_max, u0, du_max: As for `controller`.
        dt: The sample period, in the gains' unit of time.
        derivative_filter: The time constant of the derivative's filter; by default Td / 10.
        cost: What a simulation charges; by default ½‖e‖². Give the learner's cost to compare the two.
        n_states, n_inputs: n and m, if nothing else tells them.
    """
    n, m = declared_sizes(jnp.add if cost is None else cost, n_states, n_inputs)  # any function leaves the sizes open
    gains = {"kp": kp, "ki": ki, "kd": kd}
    for shape in (checks.real(name, gain).shape for name, gain in gains.items()):
        m, n = (m or shape[0], n or shape[1]) if len(shape) == 2 else (m, n)
    m = implied_size(m, u_min=u_min, u_max=u_max, u0=u0, du_max=du_max, **gains) or n or 1
    n = n or m
    kp, ki, kd = (_gain(name, gain, n, m) for name, gain in gains.items())
    for name, gain in (("ki", ki), ("kd", kd)):
        if not checks.is_traced((kp, gain)) and np.any(np.sign(kp) * np.sign(gain) < 0):
            warnings.warn(
                f"kp and {name} have opposite signs, so they work against each other: "
                "all gains of a loop are negative if more input lowers its measurement",
                stacklevel=2,
            )
    if derivative_filter is None:
        derivative_filter = FILTER_SHARE * linalg.divide(jnp.abs(kd).sum(0), jnp.abs(kp).sum(0))
    smoothing = checks.per_channel("derivative_filter", derivative_filter, n, least=0)
    actor = LawActor(Pid(kp, ki, kd, checks.scalar("dt", dt, positive=True), smoothing))
    spec = specify((n, m), interval("u", u_min, u_max, m), u0, du_max)
    cost = quadratic_cost(np.eye(n), np.zeros((m, m))) if cost is None else cost
    return verified(Controller(as_pytree(cost), Window(None, 0), NoCritic(), actor, n, m, "pid", spec))
