"""LAPACK's routines for small matrices, unrolled in terms of simpler primitives. Larger ones are left to LAPACK."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

LARGEST = 12
NAMES = ("lu", "cholesky", "triangular_solve")


def _lu(a: Array) -> tuple[Array, Array, Array]:
    """With partial pivoting: the factors in one matrix, the pivots and the permutation."""
    rows = np.arange(len(a), dtype=np.int32)
    order, pivots = jnp.asarray(rows), []
    for k in range(len(a)):
        pivots.append(pivot := k + jnp.argmax(jnp.abs(a[k:, k])).astype(jnp.int32))
        swapped = jnp.where(rows == k, pivot, jnp.where(rows == pivot, k, rows))
        a, order = a[swapped], order[swapped]
        factors = (a[:, k] / jnp.where(a[k, k] == 0, 1, a[k, k]))[:, None]
        below = jnp.where(rows == k, factors, jnp.where(rows > k, a - factors * a[k], a))
        a = jnp.where(rows[:, None] > k, below, a)
    return a, jnp.stack(pivots), order


def _cholesky(a: Array) -> Array:
    """All NaN if the matrix is not positive definite."""
    rows, columns = np.arange(len(a)), []
    for k in range(len(a)):
        columns.append(jnp.where(rows >= k, a[:, k] / jnp.sqrt(a[k, k]), 0))
        a = a - jnp.outer(columns[-1], columns[-1])
    lower = jnp.stack(columns, 1)
    return jnp.where(jnp.stack([lower[k, k] > 0 for k in rows]).all(), lower, jnp.nan)


def _triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> Array:
    if transpose_a == left_side:
        a, lower = a.T, not lower
    b = b if left_side else b.T
    known: dict[int, Array] = {}
    for k in range(len(a))[:: 1 if lower else -1]:
        rest = b[k] - sum(a[k, j] * row for j, row in known.items())
        known[k] = rest if unit_diagonal else rest / a[k, k]
    return jnp.stack([known[k] for k in range(len(a))], int(not left_side))


def expansion(name: str, shape: tuple[int, ...], params: dict[str, Any]) -> Callable[..., Any] | None:
    """For a primitive whose first operand, which may be a batch, has this shape."""
    if len(shape) < 2 or not shape[-1] == shape[-2] <= LARGEST:
        return None
    function: Any
    function, signature = {
        "lu": (_lu, "(n,n)->(n,n),(n),(n)"),
        "cholesky": (_cholesky, "(n,n)->(n,n)"),
        "triangular_solve": (partial(_triangular_solve, **params), "(n,n),(i,j)->(i,j)"),
    }[name]
    return jnp.vectorize(function, signature=signature)
