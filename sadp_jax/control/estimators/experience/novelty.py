"""A bonus for states near which few steps have been: 1/√(1 + count), as in Strehl and Littman (2008)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Tuning(NamedTuple):
    """The bonus is as large as the span of the rewards, until they are seen to depend on the state."""

    centres: int = 128
    width: float = 0.3  # of the kernel that counts, in half ranges
    edge: float = 0.8  # of the range, beyond which nothing is new: or it would seek ever higher speeds
    half_life: float = 60.0  # steps, from then on
    least: float = 0.02


class Counts(NamedTuple):
    """The visited states, gathered around a few of them."""

    centres: Array  # (N, K), scaled
    counts: Array  # (K,)


def count(tuning: Tuning, x: Array, filled: Array) -> Counts:
    """Each next centre is the state that is furthest from those before it."""

    x = jnp.clip(x, -tuning.edge, tuning.edge)

    def gather(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        distances, owners = carry
        centre = x[:, distances.argmax()]
        new = ((x - centre[:, None]) ** 2).sum(0)
        return (jnp.minimum(distances, new), jnp.where(new < distances, k, owners)), centre

    numbers = jnp.arange(tuning.centres, dtype=jnp.int32)
    first = jnp.where(filled, jnp.inf, -1).astype(x.dtype), jnp.full(len(filled), -1, jnp.int32)
    (_, owners), centres = lax.scan(gather, first, numbers)
    return Counts(centres.T.astype(float), (owners == numbers[:, None]).sum(1).astype(float))


def bonus(tuning: Tuning, visits: Counts, x: Array) -> Array:
    """For scaled states of shape (N, points)."""
    x = jnp.clip(x, -tuning.edge, tuning.edge)
    nearness = visits.centres.T @ x - ((x**2).sum(0) + (visits.centres**2).sum(0)[:, None]) / 2
    return lax.rsqrt(1 + visits.counts @ jnp.exp(jnp.maximum(nearness / tuning.width**2, -30)))
