"""Notice a plant that rests short of its reference, and test the model on whose word it does.

At rest the data agree with any model that has an equilibrium there, so a wrong one would never be corrected.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

NEGLIGIBLE = 1e-3  # of the cost's scale: a gap this small is no shortfall
PROMISE = 0.8  # the share of the gap that a plan must get below
MOTION = 2.0  # a plant whose gap shrinks or grows by this factor is not at rest
SHORTEST_WAIT = 20  # steps
TESTS = ((1, 1.0), (3, 2.0), (7, 4.0))  # after so many waits, a test of so many probes that lasts for one more


class Stall(NamedTuple):
    """A gap is what the state costs beyond the reference."""

    gap: Array  # when the count began
    steps: Array  # in which it has stayed about the same, and the plan has not promised to close it


def start() -> Stall:
    """Nothing seen."""
    return Stall(jnp.zeros(()), jnp.zeros((), jnp.int32))


def _wait(horizon: int) -> int:
    return max(horizon // 2, SHORTEST_WAIT)


def count(stall: Stall, gap: Array, planned: Array, excused: Array, horizon: int) -> Stall:
    """The new count, given the gaps now and at the plan's end, in the cost's scale."""
    short = (planned > jnp.maximum(PROMISE * gap, NEGLIGIBLE)) & ~excused
    steps = jnp.clip(stall.steps + jnp.where(short, 1, -1), 0, (TESTS[-1][0] + 3) * _wait(horizon))
    steps = jnp.where((MOTION * gap < stall.gap) | (gap > MOTION * stall.gap), 0, steps)
    return Stall(jnp.where(steps > 0, stall.gap, gap), steps)


def test_size(stall: Stall, horizon: int) -> Array:
    """Of the test that is due, in probes; 0 if none is."""
    return jnp.asarray(sum(size * (stall.steps // _wait(horizon) == waits) for waits, size in TESTS), float)


def is_confirmed(stall: Stall, horizon: int) -> Array:
    """Whether it has outlasted every test."""
    return stall.steps // _wait(horizon) > TESTS[-1][0]
