import jax
import numpy as np
import scipy.optimize
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from sadp_jax.solvers import bounded

seeds = st.integers(0, 2**32 - 1)


bounded_least_squares = jax.jit(bounded.bounded_least_squares)


@given(seed=seeds)
def test_bounded_least_squares_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    R, r = np.linalg.qr(rng.normal(size=(8, 8)) @ np.diag(rng.uniform(0.01, 3, 8)), "r"), 3 * rng.normal(size=8)
    lower = np.where(rng.random(8) < 0.2, -np.inf, rng.uniform(-1, 0.3, 8))
    upper = np.where(rng.random(8) < 0.2, np.inf, rng.uniform(0.4, 1, 8))
    expected = scipy.optimize.lsq_linear(R, r, (lower, upper), method="bvls", tol=1e-14, max_iter=500).x
    np.testing.assert_allclose(bounded_least_squares(np.c_[R, r], lower, upper), expected, atol=1e-8)


def test_newton_finds_the_bounded_minimum_of_rosenbrock_and_its_derivative():
    def rosenbrock(v):
        return (1 - v[0]) ** 2 + 100 * (v[1] - v[0] ** 2) ** 2

    def solution(bound):
        return bounded.minimise(
            rosenbrock, np.array([-1.2, 1.0]), np.full(2, -2.0), bound * np.array([1, 4]), quadratic=False
        )

    value, slope = jax.jit(lambda bound: jax.jvp(solution, (bound,), (1.0,)))(0.5)
    np.testing.assert_allclose(value, [0.5, 0.25], atol=1e-9)
    np.testing.assert_allclose(slope, [1, 1], atol=1e-6)  # (b, b²)
