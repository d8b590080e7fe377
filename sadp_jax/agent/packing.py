"""Hold a pytree in two flat arrays, because every leaf adds to the time that a jitted call takes to start."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

Packed = tuple[Array, Array]  # the floating-point entries, and all others as 32-bit words


@dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree lies. Equal layouts share their compiled programs."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), jax.typeof(leaf).dtype) for leaf in leaves))

    def pack(self, tree: Any) -> Packed:
        floats, words = [jnp.zeros(0)], [jnp.zeros(0, jnp.uint32)]
        for leaf, kind in zip(jax.tree.leaves(tree), self.leaves, strict=True):
            if jnp.issubdtype(kind.dtype, jnp.floating):
                floats.append(jnp.asarray(leaf, float).ravel())
            else:
                words.append(_to_words(jnp.asarray(leaf)).ravel())
        return jnp.concatenate(floats), jnp.concatenate(words)

    def unpack(self, packed: Packed) -> Any:
        starts, leaves = [0, 0], []
        for kind in self.leaves:
            part = int(not jnp.issubdtype(kind.dtype, jnp.floating))
            shape = jax.eval_shape(_to_words, kind).shape if part else kind.shape
            entries = packed[part][starts[part] : starts[part] + math.prod(shape)].reshape(shape)
            starts[part] += entries.size
            leaves.append(_from_words(entries, kind.dtype) if part else entries.astype(kind.dtype))
        return self.structure.unflatten(leaves)


def _to_words(leaf: Array) -> Array:
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(leaf)
    return leaf.astype(jnp.uint32) if leaf.dtype.itemsize < 4 else lax.bitcast_convert_type(leaf, jnp.uint32)


def _from_words(words: Array, dtype: Any) -> Array:
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(words)
    return words.astype(dtype) if dtype.itemsize < 4 else lax.bitcast_convert_type(words, dtype)
