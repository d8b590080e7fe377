"""A bonus for states near which few steps have been: 1/√(1 + count), as in Strehl and Littman (2008).

In several dimensions most new states are fast ones at the edge of the ranges. Seeking those would widen the ranges
until the slow states, in which a plant can be held, were too small a part of them to be told apart. So the bonus keeps
to a ball in the middle, and to slow steps, until there have been steps enough to fill that ball, or rewards enough to
go by.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Tuning(NamedTuple):
    """The bonus is as large as the span of the rewards, until they are seen to depend on the state."""

    half_life: float = 60.0  # steps, from then on
    least: float = 0.02
    centres: int = 128
    width: float = 0.3  # of the kernel that counts, in half ranges
    radii: tuple[float, float] = (0.8, 1.3)  # of the ball, in half ranges: at first, and in the end
    spacing: float = 0.15  # s steps in d dimensions fill a radius of this times the d-th root of s
    haste: float = 0.5  # the length of a step, in half ranges, at which the bonus at first falls to 1/e


class Counts(NamedTuple):
    """The visited states, gathered around a few of them."""

    centres: Array  # (N, K), scaled
    counts: Array  # (K,)
    radius: Array  # of the ball


def start(tuning: Tuning, size: int) -> Counts:
    """No visits."""
    return Counts(jnp.zeros((size, tuning.centres)), jnp.zeros(tuning.centres), jnp.ones(()))


def _within(radius: Array, x: Array, paired: Array) -> Array:
    """The nearest states in the ball. Angles are left as they are."""
    length = jnp.sqrt((jnp.where(paired, 0, x) ** 2).sum(0))
    return jnp.where(paired, x, x * (radius / jnp.maximum(length, radius)))


def count(tuning: Tuning, x: Array, paired: Array, filled: Array, guided: Array) -> Counts:
    """Each next centre is the state that is furthest from those before it. `guided` is 1 if rewards are plentiful."""
    filling = jnp.clip(tuning.spacing * filled.sum() ** (1 / (len(x) - paired.sum() / 2)), *tuning.radii)
    radius = (filling + guided * (tuning.radii[1] - filling)).astype(x.dtype)
    x = _within(radius, x, paired)

    def gather(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        distances, owners = carry
        centre = x[:, distances.argmax()]
        new = ((x - centre[:, None]) ** 2).sum(0)
        return (jnp.minimum(distances, new), jnp.where(new < distances, k, owners)), centre

    numbers = jnp.arange(tuning.centres, dtype=jnp.int32)
    first = jnp.where(filled, jnp.inf, -1).astype(x.dtype), jnp.full(len(filled), -1, jnp.int32)
    (_, owners), centres = lax.scan(gather, first, numbers)
    return Counts(centres.T.astype(float), (owners == numbers[:, None]).sum(1).astype(float), radius.astype(float))


def bonus(tuning: Tuning, visits: Counts, paired: Array, before: Array, after: Array) -> Array:
    """For steps between scaled states of shape (N, points)."""
    x, (first, last) = _within(visits.radius, after, paired), tuning.radii
    haste = (last - visits.radius) / (last - first) * ((after - before) ** 2).sum(0) / tuning.haste**2
    nearness = visits.centres.T @ x - ((x**2).sum(0) + (visits.centres**2).sum(0)[:, None]) / 2
    return jnp.exp(-haste) * lax.rsqrt(1 + visits.counts @ jnp.exp(jnp.maximum(nearness / tuning.width**2, -30)))
