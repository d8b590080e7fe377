"""The solve under hard and soft limits, against SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import quadratic_programme

from sadp_jax.solvers import constrained

SIZE, ROWS = 6, 8
HARD = np.vstack([np.eye(SIZE), np.diff(np.eye(SIZE), axis=0)])


def solve(root, aim, bound, G, low, high, quadratic=True):
    soft = constrained.Soft(G[:, None], low[:, None], high[:, None], *jnp.zeros((2, ROWS, 1)))
    hard = constrained.Hard(HARD, -bound, bound)
    return constrained.minimise(
        lambda v: jnp.sum((root @ v - aim) ** 2) / 2, jnp.zeros(SIZE), hard, soft, quadratic=quadratic
    )


compiled = jax.jit(solve, static_argnames="quadratic")


def problem(seed, kind):
    rng = np.random.default_rng(seed)
    root, aim, G = (
        rng.normal(size=(SIZE, SIZE)) + 3 * np.eye(SIZE),
        6 * rng.normal(size=SIZE),
        rng.normal(size=(ROWS, SIZE)),
    )
    bound, low, high = rng.uniform(0.3, 2, len(HARD)), -rng.uniform(0.1, 2, ROWS), rng.uniform(0.1, 2, ROWS)
    if "degenerate" in kind:  # repeated, empty and pinned rows, and limits that meet in a corner
        G[1], G[2], G[3], low[1], high[1] = G[0], 0, HARD[-1], low[0], high[0]
        bound, high[3], low[4], high[4], low[5] = np.r_[np.ones(SIZE), np.full(SIZE - 1, 0.5)], 0.5, 0, 0, -np.inf
    if "infeasible" in kind:
        shift = 4 * rng.normal(size=ROWS) * (rng.random(ROWS) < 0.5)
        low, high = low + shift, high + shift
    return root, aim, bound, G, low, high


KINDS = ["plain", "degenerate", "infeasible", "degenerate and infeasible"]


@pytest.mark.parametrize("quadratic", [True, False])
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=40)
@given(seed=st.integers(0, 2**32 - 1))
def test_it_is_the_best_of_the_points_that_break_the_soft_limits_least(kind, quadratic, seed):
    root, aim, bound, G, low, high = arguments = problem(seed, kind)
    expected = quadratic_programme(root, aim, (HARD, -bound, bound), (G, low, high))
    np.testing.assert_allclose(compiled(*arguments, quadratic=quadratic), expected, atol=1e-6)


@pytest.mark.parametrize("kind", ["plain", "infeasible"])
def test_derivatives_match_finite_differences(kind):
    derivative = jax.jit(lambda at, along: jax.jvp(solve, at, along)[1])
    for seed in range(10):
        at, rng = problem(seed, kind), np.random.default_rng(seed)
        along = tuple(rng.normal(size=part.shape) for part in at)
        ends = [compiled(*(a + step * b for a, b in zip(at, along, strict=True))) for step in (1e-5, -1e-5)]
        np.testing.assert_allclose(derivative(at, along), (ends[0] - ends[1]) / 2e-5, rtol=1e-4, atol=1e-4)
