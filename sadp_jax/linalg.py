"""Small-matrix helpers.

For tiny matrices a library call costs far more than its arithmetic, and under `vmap` it is made once a run. These
helpers use multiply-and-sum and short loops, which XLA fuses, up to the sizes below, and the library beyond them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

SMALL_PRODUCT = 16
# LAPACK starts threads of its own, which on a busy machine slow a small solve a hundredfold.
SMALL = 96
TERMS = 8  # of a long sum, added in one pass over the result


def epsilon() -> float:
    """The rounding error of the caller's precision."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def divide(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, and 0 with a finite gradient where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def sqrt(value: Array) -> Array:
    """The square root, and 0 with a finite gradient where `value` is not positive."""
    none = value <= 0
    return jnp.where(none, 0, jnp.sqrt(jnp.where(none, 1, value)))


def dot(a: Array, b: Array) -> Array:
    """`a @ b` for vectors and matrices."""
    if b.ndim == 2 and min(*a.shape, b.shape[1]) > SMALL_PRODUCT:
        if len(b) > SMALL:
            return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)

        def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:  # vectorised, unlike XLA's reduction
            return total + pair[0][..., None] * pair[1], None

        return lax.scan(add, jnp.zeros((*a.shape[:-1], b.shape[1]), jnp.result_type(a, b)), (a.T, b))[0]
    return (a * b).sum(-1) if b.ndim == 1 else (a[..., None] * b).sum(-2)


def long_dot(a: Array, b: Array) -> Array:
    """`a @ b` for a tall matrix b. It needs no library, and is vectorised along the rows of b."""
    if a.ndim == 1:
        return long_dot(a[None], b)[0]

    def add(total: Array, pairs: tuple[Array, Array]) -> tuple[Array, None]:
        return sum((column[:, None] * row for column, row in zip(*pairs, strict=True)), total), None

    columns, rows = (
        jnp.pad(part, ((0, -len(b) % TERMS), (0, 0))).reshape(-1, TERMS, part.shape[1]) for part in (a.T, b)
    )
    return lax.scan(add, jnp.zeros((len(a), b.shape[1]), jnp.result_type(a, b)), (columns, rows))[0]


def outer_sum(a: Array, b: Array) -> Array:
    """aᵀb for a few long rows, as one pass over the result."""
    return sum((jnp.outer(*rows) for rows in zip(a, b, strict=True)), jnp.zeros(()))


def quadratic_form(matrix: Array, z: Array) -> Array:
    """zᵀ M z."""
    return dot(z, dot(matrix, z))


@jax.custom_jvp
def symmetric_form(matrix: Array, z: Array) -> Array:
    """½zᵀMz for a symmetric M, whose derivatives reuse Mz."""
    return dot(z, dot(z, matrix)) / 2


@partial(symmetric_form.defjvp, symbolic_zeros=True)
def _(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (matrix, z), (matrix_change, z_change) = primals, tangents
    slope, change = dot(z, matrix), jnp.zeros(())
    if not isinstance(z_change, SymbolicZero):
        change += dot(slope, z_change)
    if not isinstance(matrix_change, SymbolicZero):
        change += quadratic_form(matrix_change, z) / 2
    return dot(z, slope) / 2, change


def diagonal(matrix: Array) -> Array:
    """The main diagonal, without the gather whose gradient would be a scatter."""
    rows, columns = matrix.shape
    if rows > SMALL_PRODUCT:
        return lax.slice(matrix.ravel(), (0,), ((rows - 1) * (columns + 1) + 1,), (columns + 1,))
    return jnp.where(jnp.eye(rows, columns, dtype=bool), matrix, 0).sum(1)


def diagonal_matrix(entries: Array) -> Array:
    """The matrix with `entries` on its diagonal."""
    return jnp.where(jnp.eye(len(entries), dtype=bool), entries, 0)


def _line(matrix: Array, k: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(matrix, k, axis, keepdims=False, allow_negative_indices=False)


def inverse_positive(matrix: Array) -> Array:
    """The inverse of a symmetric positive definite matrix; it is exactly symmetric."""
    size = len(matrix)
    if size > SMALL:
        inverse = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), jnp.eye(size))
        return (inverse + inverse.T) / 2

    def sweep(k: Array, swept: Array) -> Array:
        here = jnp.arange(size) == k
        row = _line(swept, k)
        scale = 1 / _line(row, k)
        row = jnp.where(here, -1, row)  # so that one outer product updates the pivot, its row and the rest
        return jnp.where(here[:, None] | here, 0, swept) - jnp.outer(row, row) * scale

    return -lax.fori_loop(0, size, sweep, matrix)


def solve(matrix: Array, right: Array) -> Array:
    """Solve `matrix @ X = right` for X of shape (size, columns), with partial pivoting."""
    size = len(matrix)
    if size > SMALL:
        return jnp.linalg.solve(matrix, right)
    rows = jnp.arange(size)

    def eliminate(k: Array, table: Array) -> Array:
        column = _line(table, k, 1)
        best = rows == first_largest(jnp.where(rows >= k, jnp.abs(column), -1))
        pivot_row = jnp.where(best[:, None], table, 0).sum(0) * (1 / jnp.where(best, column, 0).sum())
        # Row k moves to the pivot's place in the same pass that eliminates.
        table, column = jnp.where(best[:, None], _line(table, k), table), jnp.where(best, _line(column, k), column)
        table -= jnp.outer(column, pivot_row)
        return lax.dynamic_update_index_in_dim(table, pivot_row, k, 0, allow_negative_indices=False)

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, right], 1))[:, size:]


def first_largest(values: Array) -> Array:
    """`argmax`, as two plain reductions."""
    return jnp.where(values == values.max(), jnp.arange(len(values)), len(values)).min()


def triangularise(table: Array, size: int) -> tuple[Array, Array]:
    """Compress the least-squares problem [M | Y], where M has `size` columns, to [R | Z] with R upper triangular.

    RᵀR = MᵀM and RᵀZ = MᵀY. The second result is the sum of squared residuals for each column of Y. This is modified
    Gram-Schmidt: unlike a library's QR, it gives a column of zeros a row of zeros and a finite gradient.
    """
    columns = jnp.arange(table.shape[1])

    def project_out(rest: Array, k: Array) -> tuple[Array, Array]:
        column = _line(rest, k, 1)
        unit = column * divide(1, sqrt(dot(column, column)))
        row = jnp.where(columns >= k, dot(unit, rest), 0)
        return rest - jnp.outer(unit, row), row

    rest, factor = lax.scan(project_out, table, jnp.arange(size))
    return factor, (rest[:, size:] ** 2).sum(0)


def add_rows(factor: Array, rows: Array) -> tuple[Array, Array]:
    """`triangularise` for a triangular [R | Z] with further rows below it, by Householder reflections."""
    factor, rest = reflect_into(factor, rows)
    return factor, (rest**2).sum(0)


def reflect_into(factor: Array, rows: Array, product: Callable[[Array, Array], Array] = dot) -> tuple[Array, Array]:
    """The new [R | Z] of `add_rows`, and what is left of the rows below Z."""
    columns = jnp.arange(factor.shape[1])

    def reflect(rest: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
        k, row = line
        pivot, column = _line(row, k), _line(rest, k, 1)
        length = sqrt(pivot**2 + dot(column, column))
        new = jnp.where(length > 0, divide(pivot, length) * row + product(divide(column, length), rest), row)
        new = jnp.where(columns >= k, new, 0)
        return rest - jnp.outer(divide(column, pivot + length), row + new), new

    rest, factor = lax.scan(reflect, rows, (jnp.arange(len(factor)), factor))
    return factor, rest[:, len(factor) :]


def cholesky(table: Array) -> Array:
    """Turn [H | G] into [R | Z] with RᵀR = H and RᵀZ = G. A pivot that is not positive gives a row of zeros."""
    columns = jnp.arange(table.shape[1])

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        row = _line(rest, k)
        row = jnp.where(columns >= k, row * divide(1, sqrt(_line(row, k))), 0)
        return rest - jnp.outer(row[: len(table)], row), row

    return lax.scan(eliminate, table, jnp.arange(len(table)))[1]


def convexify(curvature: Array) -> Array:
    """A symmetric matrix as it is if it is positive semidefinite, and otherwise made diagonally dominant."""
    entries = diagonal(curvature)
    padded = curvature + diagonal_matrix(jnp.abs(entries) * 64 * epsilon())
    rows = jnp.abs(curvature).sum(1)
    convex = jnp.all((diagonal(cholesky(padded)) > 0) | (rows == 0))
    return curvature + diagonal_matrix(jnp.where(convex, 0, rows - entries))


def back_substitute(table: Array) -> Array:
    """Solve R X = Z, given [R | Z] with R upper triangular. An unknown whose pivot is 0 is set to 0."""
    size = len(table)

    def substitute(right: Array, line: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        k, column, scale = line
        row = _line(right, k) * scale
        return right - jnp.outer(column, row), row

    lines = (jnp.arange(size), table[:, :size].T, divide(1, diagonal(table)))
    return lax.scan(substitute, table[:, size:], lines, reverse=True)[1]


def zero_order_hold(A: Array, B: Array, dt: Array) -> tuple[Array, Array]:
    """The exact discrete matrices of ẋ = Ax + Bu with u held for `dt`."""
    n, m = B.shape
    joint = jax.scipy.linalg.expm(jnp.block([[A, B], [jnp.zeros((m, n + m))]]) * dt, max_squarings=64)
    return joint[:n, :n], joint[:n, n:]


@jax.custom_jvp
def with_derivative_of(value: Array, twin: Array) -> Array:
    """`value`, with the derivative of `twin`. Unless a derivative is taken, XLA never computes `twin`."""
    return value


@with_derivative_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivative_of(*primals), tangents[1]


def repeat(step: Callable[[Array], Array], start: Array, count: Array, most: int) -> Array:
    """`step`, applied `count` times. Unlike a loop of JAX's whose length is traced, it has a gradient."""

    def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] + 1, lax.stop_gradient(step(carry[1]))

    def masked(k: Array, value: Array) -> Array:
        return lax.cond(k < count, step, lambda same: same, value)

    first = jnp.int32(0), lax.stop_gradient(start)
    _, end = lax.while_loop(lambda carry: (carry[0] < count) & (carry[0] < most), advance, first)
    return with_derivative_of(end, lax.fori_loop(0, most, masked, start))
