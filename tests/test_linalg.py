import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sadp_jax import linalg

seeds = st.integers(0, 2**32 - 1)


solve, inverse = jax.jit(linalg.solve), jax.jit(linalg.inverse_positive)


triangularise = jax.jit(linalg.triangularise, static_argnums=1)


@pytest.mark.parametrize("size", [1, 5, linalg.SMALL + 1])
@given(seed=seeds)
def test_small_and_large_forms_agree_with_numpy(size, seed):
    rng = np.random.default_rng(seed)
    matrix, right = rng.normal(size=(size, size)), rng.normal(size=(size, size))
    matrix[0, 0] *= size == 1  # needs pivoting
    positive = matrix @ matrix.T + np.eye(size)
    np.testing.assert_allclose(matrix @ solve(matrix, right), right, atol=1e-8)
    np.testing.assert_allclose(inverse(positive), np.linalg.inv(positive), atol=1e-12)
    np.testing.assert_allclose(linalg.dot(matrix, right), matrix @ right, atol=1e-12)


@given(seed=seeds)
def test_triangularise_solves_least_squares_even_with_a_zero_column(seed):
    table = np.random.default_rng(seed).normal(size=(9, 6))
    table[:, 1] = 0
    factor, squares = triangularise(table, 4)
    expected = np.linalg.lstsq(table[:, :4], table[:, 4:])[0]
    np.testing.assert_allclose(jax.jit(linalg.back_substitute)(factor), expected, atol=1e-10)
    np.testing.assert_allclose(squares, ((table[:, :4] @ expected - table[:, 4:]) ** 2).sum(0))
