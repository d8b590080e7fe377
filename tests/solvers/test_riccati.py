import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

from sadp_jax.solvers import riccati

cost_to_go = jax.jit(riccati.cost_to_go)


def problem(seed):
    """Three states, often unstable, two inputs, and a cost with cross terms."""
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(7, 5))
    return rng.normal(size=(3, 5)), root.T @ root


def scipys(F, C):
    return solve_discrete_are(F[:, :3], F[:, 3:], C[:3, :3], C[3:, 3:], s=C[:3, 3:])


@given(st.integers(0, 10**6))
def test_the_value_is_scipys_and_a_fixed_point_of_the_backup(seed):
    F, C = problem(seed)
    V, converged = cost_to_go(F, C)
    assert converged
    np.testing.assert_allclose(V, scipys(F, C), rtol=1e-7, atol=1e-7)
    H = C + F.T @ V @ F
    np.testing.assert_allclose(H[:3, :3] - H[:3, 3:] @ np.linalg.solve(H[3:, 3:], H[3:, :3]), V, rtol=1e-7, atol=1e-7)


def test_the_derivative_is_that_of_scipys_solution():
    (F, C), (dF, dC), h = problem(0), problem(1), 1e-6
    slope = jax.jit(lambda F, C: jax.jvp(lambda F, C: riccati.cost_to_go(F, C)[0], (F, C), (dF, dC))[1])(F, C)
    np.testing.assert_allclose(slope, (scipys(F + h * dF, C + h * dC) - scipys(F - h * dF, C - h * dC)) / 2 / h, 1e-5)


def test_without_a_solution_it_says_so_and_gives_the_value_of_a_finite_horizon():
    V, converged = cost_to_go(np.array([[1.0, 0]]), np.eye(2))  # an integrator that no input moves
    assert not converged and V[0, 0] == pytest.approx(2**riccati.FALLBACK_DOUBLINGS)
