"""Primitives that are written in terms of simpler ones, in JAX itself."""

from collections.abc import Callable
from functools import partial
from typing import Any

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
    adding: bool, x: Array, indices: Array, updates: Array, dimension_numbers: Any, mode: Any, **_: Any
) -> Array:
    """Every entry looks through all updates for its own. That is slow for large arrays, but a cost has small ones."""
    windows, inserted, starts, *batching = dimension_numbers
    lengths = iter(updates.shape[axis] for axis in windows)
    sizes = [1 if axis in (*inserted, *batching[0]) else next(lengths) for axis in range(x.ndim)]
    serial, numbers = (
        np.arange(x.size, dtype=np.int32),
        lax.GatherDimensionNumbers(windows, inserted, starts, *batching),
    )
    places = lax.gather(serial.reshape(x.shape), indices, numbers, sizes, mode=mode, fill_value=-1)
    own = places.ravel() == serial[:, None]
    total = jnp.where(own, updates.ravel(), 0).sum(1, x.dtype).reshape(x.shape)
    if adding:
        return x + total
    last = jnp.where(own, jnp.arange(updates.size), -1).max(1).reshape(x.shape)
    return jnp.where(last >= 0, updates.ravel()[last], x)


def _sign(x: Array) -> Array:
    return jnp.where(x > 0, 1, jnp.where(x < 0, ~np.zeros((), x.dtype) if x.dtype.kind != "f" else -1, x))


def regroup_bits(dtype: Any, x: Array) -> Array:
    """`bitcast_convert_type` between integers of different widths. The lowest bits come first."""
    narrow, wide = sorted((x.dtype.itemsize, np.dtype(dtype).itemsize))
    shifts = 8 * np.arange(0, wide, narrow, dtype=f"u{wide}")
    words = x.astype(f"u{x.dtype.itemsize}").astype(shifts.dtype)
    return (words[..., None] >> shifts if x.dtype.itemsize == wide else (words << shifts).sum(-1)).astype(dtype)


def random_bits(words: Array, bit_width: int, shape: tuple[int, ...]) -> Array:
    """`jax.random.bits` for the two words of a Threefry key."""
    from jax.extend.random import threefry_prng_impl

    return threefry_prng_impl.random_bits(words, bit_width, shape)


def _counters(shape: tuple[int, ...]) -> list[Array]:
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
    "rsqrt": lambda x, **_: 1 / jnp.sqrt(x),
    "scatter": partial(_scatter, False),
    "scatter-add": partial(_scatter, True),
    "sign": _sign,
    "threefry2x32": threefry.by_arithmetic,
}
