"""The steps that are remembered, and what they show of the states: their ranges, and which two lie on a circle."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg

RIVALS = 32  # steps in a full store, of which the one that is most like a new step gives way to it
ROUND = 0.1  # of its own variation, by which cos² + sin² may differ from 1


class Store(NamedTuple):
    """Signals lie along the first axis, and M steps along the second."""

    before: Array  # (N, M)
    u: Array  # (m, M), within ±1
    after: Array  # (N, M)
    reward: Array  # (M,), or NaN
    ended: Array  # (M,)
    added: Array  # how many have been

    @property
    def filled(self) -> Array:
        """Shape (M,)."""
        return jnp.arange(len(self.reward)) < self.added


def empty(size: int, m: int, room: int) -> Store:
    """No steps."""
    states = jnp.zeros((size, room))
    return Store(states, jnp.zeros((m, room)), states, jnp.zeros(room), jnp.zeros(room, bool), jnp.zeros((), jnp.int32))


def add(store: Store, step: tuple[Array, ...], half: Array, usable: Array) -> Store:
    """A full store thins out where it is dense, so that a long rest does not displace the rare steps."""
    room = len(store.reward)
    rivals = (store.added + np.arange(RIVALS, dtype=np.int32) * (room // RIVALS)) % room
    distances = (((store.before[:, rivals] - step[0][:, None]) / half[:, None]) ** 2).sum(0)
    place = jnp.where(store.added < room, store.added, rivals[distances.argmin()])
    rows = (
        old.at[..., place].set(jnp.where(usable, new, old[..., place]))
        for old, new in zip(store[:-1], step, strict=True)
    )
    return Store._make((*rows, jnp.where(store.added + usable < 2 * room, store.added + usable, room)))


class Frame(NamedTuple):
    """How states are scaled, each of shape (N,). An angle is the pair of its cosine and its sine."""

    centre: Array
    half: Array
    partner: Array  # the other of its pair; or itself

    @property
    def paired(self) -> Array:
        """Shape (N, 1)."""
        return (self.partner != np.arange(len(self.partner)))[:, None]

    def scaled(self, x: Array) -> Array:
        """Within ±1 for the states that have been seen, like `x` of shape (N, points)."""
        return (x - self.centre[:, None]) / self.half[:, None]

    def difference(self, x: Array, y: Array) -> Array:
        """From x to y, both scaled. For a pair it is the angle through which it turns."""
        across, along = x * y[self.partner] - x[self.partner] * y, x * y + (x * y)[self.partner]
        return jnp.where(self.paired, jnp.arctan2(across, along), y - x)

    def moved(self, x: Array, change: Array) -> Array:
        """Undo `difference`. The rotation is Cayley's, which needs no sine and stays on the circle."""
        tangent = change * (1 / 2 + change**2 * (1 / 24 + change**2 / 240))
        turned = ((1 - tangent**2) * x - 2 * tangent * x[self.partner]) / (1 + tangent**2)
        return jnp.where(self.paired, turned, x + change)

    def on_circles(self, x: Array) -> Array:
        """The nearest scaled states whose pairs have a length of 1."""
        return jnp.where(self.paired, x / jnp.sqrt(x**2 + x[self.partner] ** 2 + 1e-12), x)


def frame(store: Store, ranges: Array) -> Frame:
    """`ranges` has a (low, high) for each state, with NaN where it is to be found."""
    x, filled, own = store.after, store.filled, np.arange(len(store.after))
    low = jnp.where(filled, jnp.minimum(store.before, x), jnp.inf).min(1)
    high = jnp.where(filled, jnp.maximum(store.before, x), -jnp.inf).max(1)
    low, high = jnp.where(jnp.isnan(ranges.T), jnp.stack([low, high]), ranges.T)

    def mean(values: Array) -> Array:
        return linalg.divide(jnp.where(filled, values, 0).sum(-1), 1.0 * filled.sum())

    off = mean((x[:, None] ** 2 + x**2 - 1) ** 2) + jnp.where(own[:, None] == own, jnp.inf, 0)
    variation, nearest = mean((x**2 - mean(x**2)[:, None]) ** 2), off.argmin(1)
    paired = (nearest[nearest] == own) & (off.min(1) < ROUND**2 * jnp.minimum(variation, variation[nearest]))
    half = (high - low) / 2
    half = jnp.where(half > 10 * linalg.epsilon() * jnp.abs(high), half, 1 + jnp.abs(high))  # a constant
    return Frame(
        jnp.where(paired, 0, (low + high) / 2),
        jnp.where(paired, 1, half),
        jnp.where(paired, nearest, own).astype(jnp.int32),
    )
