"""The PID law."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.estimators.window import GivenModel
from sadp_jax.control.problem import Problem
from sadp_jax.pytree import pytree, static


class Memory(NamedTuple):
    """What a PID carries from step to step."""

    integral: Array  # (m,)
    wanted: Array  # (m,): the last action before any limit
    applied: Array  # (m,): the input before that
    started: Array  # (m,): whether this loop has had its readings yet
    y: Array  # (n,): the last reading
    rate: Array  # (n,): its filtered derivative
    age: Array  # (n,): the steps since that reading; 0 if there has been none


@pytree
class Pid:
    """u = kp·e + ki·∫e - kd·ẏ, with gains of shape (m, n). Each input's loop needs only its own readings."""

    kp: Array
    ki: Array
    kd: Array
    dt: Array
    derivative_filter: Array  # (n,)
    manual: float = static(default=0.02)  # of the range: an actuator that moves further unasked has been set by hand

    def start(self) -> Memory:
        m, n = self.kp.shape
        return Memory(*jnp.zeros((3, m)), jnp.zeros(m, bool), *jnp.zeros((3, n)))  # type: ignore[call-arg]

    def __call__(self, old: Memory, problem: Problem[GivenModel]) -> tuple[Array, Array, Memory]:
        y, applied, read = problem.model.x, problem.applied, ~jnp.isnan(problem.evidence.y)
        needs, error = (self.kp != 0) | (self.ki != 0) | (self.kd != 0), problem.reference - y
        rate = (self.derivative_filter * old.rate + y - old.y) / (
            self.derivative_filter + jnp.maximum(old.age, 1) * self.dt
        )
        rate = jnp.where(read, jnp.where((old.age > 0) & jnp.isfinite(rate), rate, 0), old.rate)

        # Back-calculation (Åström and Hägglund, 2006): in the integral time, the integral follows what was applied.
        slow, fast = self.dt * jnp.abs(self.ki).sum(1), jnp.abs(self.kp).sum(1)
        by_hand = (slow > 0) * self._by_hand(old.applied, problem)
        followed = by_hand + linalg.divide(slow, jnp.maximum(fast, slow)) * (applied - by_hand - old.wanted)
        integral = jnp.where(old.started, old.integral + followed, applied) + self.dt * linalg.dot(self.ki, error)
        wanted = linalg.dot(self.kp, error) + integral - linalg.dot(self.kd, rate)

        runs = (read | ~needs).all(1) & jnp.isfinite(wanted)
        integral, kept = (
            jnp.where(runs, integral, old.integral + by_hand),
            jnp.where(runs, wanted, old.wanted + by_hand),
        )
        age = jnp.where(read, 1, old.age + (old.age > 0))
        new = Memory(integral, kept, applied, old.started | runs, jnp.where(read, y, old.y), rate, age)
        held = jnp.where((by_hand != 0) | ~old.started, applied, problem.sent)
        return jnp.where(runs, wanted, held), (needs & problem.evidence.lost).any(1), new

    def _by_hand(self, before: Array, problem: Problem[GivenModel]) -> Array:
        """How far the actuator is from the action, if it got there unasked.

        One that lags ends between where it was and where it was sent, and a relay ends at a bound.
        """
        applied, sent, (lower, upper) = problem.applied, problem.sent, problem.spec.bounds
        unasked = jnp.abs(applied - jnp.clip(applied, jnp.minimum(before, sent), jnp.maximum(before, sent)))
        span = jnp.where(jnp.isfinite(upper - lower), upper - lower, jnp.abs(applied) + jnp.abs(sent))
        return jnp.where((unasked > self.manual * span) & (lower < applied) & (applied < upper), applied - sent, 0)
