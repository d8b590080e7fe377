import jax
import jax.numpy as jnp
import numpy as np
from fields import basis

from sadp_jax.control.estimators.field import fit, stiffness
from sadp_jax.solvers import regression


def test_sample_by_sample_the_fit_is_ridge_regression():
    rng, first = np.random.default_rng(0), jax.jit(fit.start, static_argnums=0)(fit.Tuning(), basis(2, 1, (), 10))
    X, Y = rng.normal(size=(20, 10)), 0.01 * rng.normal(size=(20, 2))
    last, outliers = jax.lax.scan(
        lambda f, row: fit.absorb(fit.Tuning(), f, jnp.stack([row[0]] * 2), row[1], True), first, (X, Y)
    )
    covariance = np.linalg.inv(X.T @ X + np.diag(first.scales[0] ** 2))
    assert not np.any(outliers)
    np.testing.assert_allclose(last.weights, (covariance @ X.T @ Y).T, atol=1e-12)
    np.testing.assert_allclose(np.inner(last.root[1], last.root[1]), covariance, atol=1e-12)


def test_a_state_that_settles_within_a_sample_is_found():
    rng, features = np.random.default_rng(0), basis(2, 1, (), 4)
    X = np.c_[np.ones(30), rng.normal(size=(30, 3))]
    R = np.linalg.qr(np.c_[X, X[:, 1:3] * [0.1 - 1, 0.9 - 1] + 0.01 * rng.normal(size=(30, 2))], "r")
    data = regression.Data(R[:4], (R[4:, 4:] ** 2).sum(0), np.full(2, 30.0))
    assert jax.jit(stiffness.fast_states, static_argnums=0)(
        stiffness.Tuning(), data, features, np.zeros(2, bool)
    ).tolist() == [True, False]
