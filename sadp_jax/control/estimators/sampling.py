"""Hold a measurement that comes only now and then, such as a laboratory's, so that there are transitions to learn."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax.pytree import select


class Held(NamedTuple):
    """Shapes are (n,)."""

    value: Array  # the last reading
    gap: Array  # the steps since then
    period: Array  # the steps between the last two
    sparseness: Array  # grows with each reading that follows a gap, and is 0 after two in a row


class Sampling(NamedTuple):
    """A sensor that only drops a reading now and then is not held: the model's prediction is better."""

    sparse: int = 8  # missed steps, of which each gap counts for half at most, from which a sensor is held
    longest: int = 50  # steps for which it is held at most; otherwise for two of its periods

    def start(self, n: int) -> Held:
        """Before any reading."""
        return Held(jnp.zeros(n), *jnp.zeros((3, n), jnp.int32))

    def hold(self, old: Held, y: Array) -> tuple[Held, Array]:
        """The new state, and the reading to go by."""
        fresh = jnp.isfinite(y)
        sparseness = (old.gap > 0) * jnp.minimum(old.sparseness + jnp.minimum(old.gap, self.sparse // 2), self.sparse)
        gap = jnp.minimum(old.gap + 1, self.longest)
        new = select(fresh, Held(y, 0 * gap, gap, sparseness), old._replace(gap=gap))
        held = (new.sparseness >= self.sparse) & (new.gap < jnp.minimum(2 * new.period, self.longest))
        return new, jnp.where(held, new.value, y)
