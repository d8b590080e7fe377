from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from sadp_jax.solvers import ilqr

HORIZON = 6
A, B = np.array([[1.05, 0.2], [0, 0.9]]), np.array([[0.1, 0.3], [0.5, -0.2]])
WEIGHTS = np.array([2, 0.5, 0.1, 0.2])


def advance(bend, x, u, xp=jnp):
    return A @ x + B @ u + bend * xp.sin(x[::-1])


@partial(jax.jit, static_argnums=3)
def solve(x, bend, bound, iterations):
    """From the stack that does nothing: the policy and its cost."""
    system = ilqr.System(
        advance=partial(advance, bend),
        linearise=jax.vmap(jax.jacfwd(lambda z: advance(bend, z[:2], z[2:])), 1),
        wrap=lambda difference: difference,
        stage=lambda s: WEIGHTS @ s**2,
        window=lambda before, bounds: bounds,
        start=jnp.pad(x, (0, 2)),
        lower=jnp.full((HORIZON, 2), -bound),
        upper=jnp.full((HORIZON, 2), bound),
        spread=jnp.array([1, 2, 0.5, 3]),
        scale=1.0,
    )
    idle = ilqr.Policy(jnp.zeros((1, HORIZON + 1, 4)), jnp.zeros((1, HORIZON, 2)), jnp.zeros((1, HORIZON, 2, 4)))
    return ilqr.pick(ilqr.refine(ilqr.Tuning(iterations), system, *ilqr.roll_out(system, idle)), 0)


def total(flat, x, bend):
    paid = 0
    for u in flat.reshape(-1, 2):
        x = advance(bend, x, u, np)
        paid += WEIGHTS @ np.r_[x, u] ** 2
    return paid


def test_a_linear_problem_gets_the_action_of_the_riccati_recursion():
    policy, cost = solve(x := np.array([1.0, -2]), 0.0, 1e3, 12)
    V, (Q, R) = np.zeros((2, 2)), map(np.diag, WEIGHTS.reshape(2, 2))
    for _ in range(HORIZON):
        K = np.linalg.solve(R + B.T @ (V + Q) @ B, B.T @ (V + Q) @ A)
        V = A.T @ (V + Q) @ (A - B @ K)
    np.testing.assert_allclose(policy.actions[0], -K @ x, atol=1e-6)
    np.testing.assert_allclose(cost, x @ V @ x, rtol=1e-10)


@given(st.integers(0, 10**6))
def test_a_bounded_nonlinear_problem_gets_scipys_optimum(seed):
    x = np.random.default_rng(seed).uniform(-2, 2, 2)
    policy, cost = solve(x, 0.1, 0.7, 12)
    best = scipy.optimize.minimize(
        total, np.zeros(2 * HORIZON), (x, 0.1), bounds=[(-0.7, 0.7)] * 2 * HORIZON, tol=1e-12
    )
    assert np.abs(policy.actions).max() <= 0.7
    np.testing.assert_allclose(cost, total(np.ravel(policy.actions), x, 0.1), rtol=1e-10)
    np.testing.assert_allclose(cost, best.fun, rtol=1e-4)
