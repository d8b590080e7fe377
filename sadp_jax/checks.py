"""Turn forgiving input into arrays, or raise an error that names the argument.

Shapes are always checked. Values are checked when they are known, which they are not under `jit` or `grad`.
"""

import difflib
import numbers
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax.pytree import is_key


def is_traced(value: Any) -> bool:
    """Whether any part of `value` is being traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is traced, and otherwise NumPy, which does not compile each operation first."""
    return jnp if is_traced(values) else np


def real(name: str, value: Any) -> Any:
    """`value` as a float array in NumPy, or in JAX if it is traced. A masked entry becomes NaN."""
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        found = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length") from None
    if found.dtype.kind not in "iuf":
        raise ValueError(f"{name} must hold real numbers, got {value!r:.60}")
    return np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else found.astype(float)


def _checked(name: str, value: Any, least: float | None = None, infinite: bool = False) -> Array:
    if not is_traced(value):
        usable = ~np.isnan(value) if infinite else np.abs(value) <= jnp.finfo(jnp.result_type(float)).max
        if not usable.all():
            raise ValueError(f"{name} must be {'a number' if infinite else 'finite'}, got {value[~usable].flat[0]}")
        if least is not None and (value < least).any():
            raise ValueError(f"{name} must be at least {least:g}, got {value.min():g}")
        value = value.astype(jnp.result_type(float))
    return jnp.asarray(value)


def scalar(name: str, value: Any, *, least: float | None = None, most: float = np.inf, positive: bool = False) -> Array:
    """A finite number."""
    value = real(name, value)
    if value.size != 1:
        raise ValueError(f"{name} must be one number, got shape {value.shape}")
    if positive and not is_traced(value) and value <= 0:
        raise ValueError(f"{name} must be positive, got {value.item():g}")
    if not is_traced(value) and value > most:
        raise ValueError(f"{name} must be at most {most:g}, got {value.item():g}")
    return _checked(name, value.reshape(()), least)


def flat(name: str, value: Any, size: int | None = None) -> Any:
    """A row, a column or a number as shape (size,), whatever its values."""
    value = real(name, value)
    if value.size not in (1, *value.shape) or value.size == 0 or size not in (None, value.size):
        wanted = "a vector" if size is None else f"a vector of length {size}"
        raise ValueError(f"{name} must be {wanted}, got shape {value.shape}")
    return value.reshape(-1)


def vector(name: str, value: Any, size: int | None = None) -> Array:
    """A finite vector."""
    return _checked(name, flat(name, value, size))


def rows_ahead(name: str, value: Any, size: int, preview: int) -> Any:
    """Up to preview + 1 rows of `size` numbers, whatever their values, with the last repeated to make that many."""
    value = real(name, value)
    given = value.shape
    if value.size == size and size in (1, *given):
        value = value.reshape(1, size)
    elif value.ndim == 1 and size == 1:
        value = value[:, None]
    if value.shape[1:] != (size,) or not 1 <= len(value) <= preview + 1:
        wanted = f" or up to {preview + 1} rows of them (preview={preview})" if preview else ""
        hint = "; more rows need a larger preview" if value.shape[1:] == (size,) and len(value) else ""
        raise ValueError(f"{name} must be a vector of length {size}{wanted}, got shape {given}{hint}")
    return value[np.minimum(np.arange(preview + 1), len(value) - 1)] if len(value) <= preview else value


def per_channel(
    name: str, value: Any, size: int | None, *, least: float | None = None, infinite: bool = False
) -> Array:
    """One number for all channels, or one for each. With `size` unknown, a single number has shape (1,)."""
    value = flat(name, value)
    if size is not None and value.size != size:
        if value.size != 1:
            raise ValueError(f"{name} must be one number or {size} of them, got {value.size}")
        value = value.repeat(size)
    return _checked(name, value, least, infinite)


def matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Array:
    """A finite matrix. A number is 1×1, and a vector is a column, or a row if `rows` is 1."""
    value = real(name, value)
    given = value.shape
    if value.ndim < 2:
        value = value.reshape((1, -1) if rows == 1 else (-1, 1))
    if value.ndim != 2 or value.size == 0 or rows not in (None, len(value)) or columns not in (None, value.shape[1]):
        raise ValueError(f"{name} must be a matrix of shape ({rows or 'any'}, {columns or 'any'}), got shape {given}")
    return _checked(name, value)


def square(name: str, value: Any) -> Array:
    """A finite square matrix."""
    found = matrix(name, value)
    if found.shape[0] != found.shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {np.shape(value)}")
    return found


def weight_matrix(name: str, value: Any, *, definite: bool = False) -> Array:
    """A symmetric positive semidefinite matrix; asymmetry from rounding is removed."""
    found = square(name, value)
    if is_traced(value):
        return (found + found.T) / 2
    known = real(name, value).reshape(found.shape)
    # Judge on a unit diagonal, so that the verdict does not depend on the units of the states.
    scale = np.sqrt(np.abs(np.diag(known)))
    scale[scale == 0] = scale.max() or 1.0
    unit = known / np.outer(scale, scale)
    if np.abs(unit - unit.T).max() > 1e-5:
        raise ValueError(f"{name} must be symmetric")
    lowest = np.linalg.eigvalsh(unit + unit.T)[0] / 2
    if lowest < (1e-12 if definite else -1e-6):
        raise ValueError(
            f"{name} must be positive {'' if definite else 'semi'}definite, "
            f"but its lowest eigenvalue is {np.linalg.eigvalsh(known)[0]:.3g}"
        )
    return _checked(name, (known + known.T) / 2)


def count(name: str, value: Any, *, least: int = 1, most: int) -> int:
    """A whole number within limits."""
    whole = np.ndim(value) == 0 and not is_traced(value) and np.asarray(value).dtype.kind in "iuf"
    if isinstance(value, bool) or not (isinstance(value, numbers.Integral) or (whole and float(value).is_integer())):
        raise ValueError(f"{name} must be a whole number, got {value!r:.60}")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be between {least} and {most:,}, got {int(value):,}")
    return int(value)


def switch(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r:.60}")
    return bool(value)


def nearest(word: Any, options: Collection[str]) -> str:
    """The option that a mistyped word most likely means."""
    lowered = {option.lower(): option for option in options}
    return lowered[difflib.get_close_matches(str(word).lower(), lowered, n=1, cutoff=0)[0]]


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"{name} must be one of {', '.join(options)}, got {value!r}; did you mean {nearest(value, options)!r}?"
        )
    return value


def output_shape(
    name: str, function: Callable[..., Any], *sizes: int, letters: Sequence[str] = "xu"
) -> tuple[int, ...]:
    """The shape of `function(x, u)` or `function(x)` for vectors of these sizes, found without running it."""
    vectors = (jax.ShapeDtypeStruct((size,), jnp.result_type(float)) for size in sizes)
    try:
        return jax.eval_shape(lambda *vectors: jnp.asarray(function(*vectors)), *vectors).shape
    except (TypeError, ValueError, IndexError) as error:
        wanted = " and ".join(f"{letter} with shape ({size},)" for letter, size in zip(letters, sizes, strict=False))
        raise ValueError(
            f"{name} must be a JAX function of {wanted}, "
            f"but calling it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        ) from error


def random_key(name: str, value: Any) -> Array:
    """A JAX key, from a key of either style or a whole-number seed."""
    dtype = getattr(value, "dtype", None)
    if dtype is not None and is_key(dtype) and value.shape == ():
        return value
    if dtype == np.uint32 and np.shape(value) == (2,):
        return jax.random.wrap_key_data(jnp.asarray(value), impl="threefry2x32")
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be one JAX key or a whole-number seed, got shape {np.shape(value)}")
    return jax.random.key(value if is_traced(value) else np.uint32(count(name, value, least=0, most=2**32 - 1)))
