"""Call a C program that has lanes from inside a program of JAX's."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sadp_jax.compiler.library import Function
from sadp_jax.pytree import is_key


def _as_words(leaf: Any) -> Array:
    """JAX may call back on a thread whose precision is single, which would round any wider number."""
    leaf = jnp.asarray(leaf)
    leaf = jax.random.key_data(leaf) if is_key(leaf.dtype) else leaf
    return lax.bitcast_convert_type(leaf, jnp.uint32) if leaf.dtype.itemsize == 8 else leaf


def across(function: Function, shared: Sequence[Any], batches: Sequence[Array]) -> list[Array]:
    """`Function.across` under `jit` and `vmap`. It has no derivative."""
    rows, words = len(batches[0]), [_as_words(leaf) for leaf in (*shared, *batches)]
    ranks, dtypes = [word.ndim for word in words], [dtype for _, dtype in function.arguments]

    def on_host(*given: Any) -> list[np.ndarray]:
        depth = given[0].ndim - ranks[0]  # `vmap` adds an axis to each, of length 1 where it is not mapped
        outer = np.broadcast_shapes(*(array.shape[:depth] for array in given))
        arrays = [np.array(array, order="C") for array in given]
        arrays = [a.view(dtype)[..., 0] if dtype.itemsize == 8 else a for a, dtype in zip(arrays, dtypes, strict=True)]
        is_shared = all(array.shape[:depth] == (1,) * depth for array in arrays[: len(shared)])
        arrays = [np.broadcast_to(array, outer + array.shape[depth:]) for array in arrays]
        common, own = arrays[: len(shared)], arrays[len(shared) :]
        if is_shared:
            flat = [array.reshape(-1, *array.shape[depth + 1 :]) for array in own]
            results = function.across([array[(0,) * depth] for array in common], flat)
        else:
            each = (function.across([a[at] for a in common], [a[at] for a in own]) for at in np.ndindex(outer))
            results = [np.concatenate(parts) for parts in zip(*each, strict=True)]
        results = [np.ascontiguousarray(result).reshape(*outer, rows, *result.shape[1:]) for result in results]
        return [result[..., None].view(np.uint32) if result.itemsize == 8 else result for result in results]

    kinds = [jax.ShapeDtypeStruct((rows, *shape), dtype) for shape, dtype in function.results]
    results = jax.pure_callback(
        on_host, [jax.eval_shape(_as_words, k) for k in kinds], *words, vmap_method="expand_dims"
    )
    return [
        lax.bitcast_convert_type(result, kind.dtype) if kind.dtype.itemsize == 8 else result
        for result, kind in zip(results, kinds, strict=True)
    ]
