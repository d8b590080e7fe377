"""Primitives that are written in terms of simpler ones, in JAX itself."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sadp_jax import threefry


def _dot_general(a: Array, b: Array, dimension_numbers: Any, preferred_element_type: Any, **_: Any) -> Array:
    summed, batch = dimension_numbers
    a, b = (
        x.transpose([*shared, *(i for i in range(x.ndim) if i not in (*shared, *inner)), *inner])
        for x, shared, inner in zip((a, b), batch, summed, strict=True)
    )
    first, last = len(batch[0]), len(summed[0])
    free_a, free_b = a.ndim - first - last, b.ndim - first - last
    a = jnp.expand_dims(a, range(first + free_a, first + free_a + free_b)).astype(preferred_element_type or a.dtype)
    b = jnp.expand_dims(b, range(first, first + free_a)).astype(a.dtype)
    return (a * b).sum(range(a.ndim - last, a.ndim), a.dtype)


def _cumulative(combine: Callable[..., Array], x: Array, axis: int, reverse: bool) -> Array:
    def advance(total: Array, row: Array) -> tuple[Array, Array]:
        return (combine(total, row),) * 2

    rows = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
    totals = jnp.moveaxis(jnp.concatenate([rows[:1], lax.scan(advance, rows[0], rows[1:])[1]]), 0, axis)
    return jnp.flip(totals, axis) if reverse else totals


def _place_of(extreme: Callable[..., Array], x: Array, axes: tuple[int], index_dtype: Any) -> Array:
    found = (x == extreme(x, axes, keepdims=True)) | (x != x)
    return jnp.where(found, lax.broadcasted_iota(index_dtype, x.shape, axes[0]), x.shape[axes[0]]).min(axes)


def _scatter(
    x: Array, indices: Array, updates: Array, dimension_numbers: Any, mode: Any, update_jaxpr: Any, **params: Any
) -> Array:
    """One entry after another. Those that fall outside go to a spare place at the front."""
    mode = mode if mode == lax.GatherScatterMode.CLIP else lax.GatherScatterMode.FILL_OR_DROP  # even against a promise
    windows, inserted, starts, *batching = dimension_numbers
    lengths = iter(updates.shape[axis] for axis in windows)
    sizes = [1 if axis in (*inserted, *batching[0]) else next(lengths) for axis in range(x.ndim)]
    serial, numbers = (
        np.arange(x.size, dtype=np.int32),
        lax.GatherDimensionNumbers(windows, inserted, starts, *batching),
    )
    places = lax.gather(serial.reshape(x.shape), indices, numbers, sizes, mode=mode, fill_value=-1)

    def write(entries: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        place, value = pair
        if update_jaxpr is not None:
            old = lax.dynamic_index_in_dim(entries, place, keepdims=False, allow_negative_indices=False)
            (value,) = jax.core.eval_jaxpr(update_jaxpr, params["update_consts"], old, value)
        return lax.dynamic_update_index_in_dim(entries, value, place, 0, allow_negative_indices=False), None

    return lax.scan(write, jnp.pad(x.ravel(), (1, 0)), (places.ravel() + 1, updates.ravel()))[0][1:].reshape(x.shape)


def _sign(x: Array) -> Array:
    return jnp.where(x > 0, 1, jnp.where(x < 0, ~np.zeros((), x.dtype) if x.dtype.kind != "f" else -1, x))


def regroup_bits(dtype: Any, x: Array) -> Array:
    """`bitcast_convert_type` between integers of different widths. The lowest bits come first."""
    narrow, wide = sorted((x.dtype.itemsize, np.dtype(dtype).itemsize))
    shifts = 8 * np.arange(0, wide, narrow, dtype=f"u{wide}")
    words = x.astype(f"u{x.dtype.itemsize}").astype(shifts.dtype)
    return (words[..., None] >> shifts if x.dtype.itemsize == wide else (words << shifts).sum(-1)).astype(dtype)


def _for_each_key(method: str, words: Array, *arguments: Any) -> Array:
    """One of JAX's functions of a Threefry key, whose two words lie along the last axis."""
    from jax.extend.random import threefry_prng_impl

    if words.ndim > 1:
        return jax.vmap(lambda one: _for_each_key(method, one, *arguments))(words)
    return getattr(threefry_prng_impl, method)(words, *arguments)


def random_bits(bit_width: int, shape: tuple[int, ...], words: Array) -> Array:
    """`jax.random.bits`."""
    return _for_each_key("random_bits", words, bit_width, shape)


def random_split(shape: tuple[int, ...], words: Array) -> Array:
    """`jax.random.split`."""
    return _for_each_key("split", words, shape)


def random_fold_in(words: Array, number: Array) -> Array:
    """`jax.random.fold_in`."""
    return jnp.vectorize(partial(_for_each_key, "fold_in"), signature="(2),()->(2)")(words, number)


def random_seed(seed: Array) -> Array:
    """`jax.random.key`."""
    return jnp.stack([lax.shift_right_logical(seed, seed.dtype.type(32)), seed], -1).astype(jnp.uint32)


def _counters(shape: tuple[int, ...], **_: Any) -> list[Array]:
    """The high and the low word of each entry's serial number."""
    return [jnp.zeros(shape, jnp.uint32), jnp.arange(np.prod(shape), dtype=jnp.uint32).reshape(shape)]


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "argmax": partial(_place_of, jnp.max),
    "argmin": partial(_place_of, jnp.min),
    "clamp": lambda low, x, high: lax.min(lax.max(x, low), high),
    "cummax": partial(_cumulative, lax.max),
    "cummin": partial(_cumulative, lax.min),
    "cumprod": partial(_cumulative, lax.mul),
    "cumsum": partial(_cumulative, lax.add),
    "dot_general": _dot_general,
    "iota_2x32_shape": _counters,
    "le_to": lambda a, b: (a <= b) | (b != b),
    "logistic": lambda x, **_: 1 / (1 + jnp.exp(-x)),
    "lt_to": lambda a, b: (a < b) | ((b != b) & (a == a)),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "rsqrt": lambda x, **_: 1 / jnp.sqrt(x),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"), _scatter),
    "sign": _sign,
    "threefry2x32": threefry.by_arithmetic,
}
