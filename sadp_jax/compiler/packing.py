"""Hold a pytree in one flat array, because every leaf adds to the time that a jitted call takes to start."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sadp_jax.pytree import Layout, is_key


def pack(tree: Any) -> Array:
    """All entries as floating-point numbers, without loss."""
    return jnp.concatenate([_to_floats(jnp.asarray(leaf)).ravel() for leaf in jax.tree.leaves(tree)])


def unpack(layout: Layout, packed: Array) -> Any:
    """Undo `pack`."""
    start, leaves = 0, []
    for kind in layout.leaves:
        shape = jax.eval_shape(_to_floats, kind).shape
        leaves.append(_from_floats(packed[start : (start := start + math.prod(shape))].reshape(shape), kind.dtype))
    return layout.structure.unflatten(leaves)


def _fits(dtype: Any) -> bool:
    return not is_key(dtype) and (jnp.issubdtype(dtype, jnp.floating) or dtype.itemsize < 4)


def _to_floats(leaf: Array) -> Array:
    if _fits(leaf.dtype):
        return leaf.astype(float)
    words = jax.random.key_data(leaf) if is_key(leaf.dtype) else lax.bitcast_convert_type(leaf, jnp.uint32)
    return jnp.stack([words >> 16, words & 0xFFFF]).astype(float)  # halves are exact in single precision too


def _from_floats(floats: Array, dtype: Any) -> Array:
    if _fits(dtype):
        return floats.astype(dtype)
    words = floats[0].astype(jnp.uint32) << 16 | floats[1].astype(jnp.uint32)
    return jax.random.wrap_key_data(words) if is_key(dtype) else lax.bitcast_convert_type(words, dtype)
