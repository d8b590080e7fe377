"""The extended Kalman filter, against the textbook's formulas in the plant's own units."""

import jax
import numpy as np
import pytest
from fields import basis
from hypothesis import given
from hypothesis import strategies as st

import sadp_jax as sadp
from sadp_jax.control.estimators.field import belief

TUNING, NOISE, SPREAD = belief.Tuning(), np.array([0.01, 0.04]), 2.0
predict, correct = (jax.jit(step, static_argnums=0) for step in (belief.predict, belief.correct))


def drawn(seed):
    """A model whose first state is an angle, and a belief."""
    rng, root = np.random.default_rng(seed), 0.01 * np.tile(np.eye(5), (2, 1, 1))
    model = sadp.NonlinearModel(basis(2, 1, (0,), 5), 0.1 * rng.normal(size=(2, 5)), root, NOISE, np.zeros(2, bool))
    factor = 0.2 * rng.normal(size=(2, 3))
    return model, belief.Belief(rng.normal(size=2), factor @ factor.T)


@given(st.integers(0, 10**6))
def test_the_prediction_carries_the_covariance_through_the_models_slopes(seed):
    (model, before), u = drawn(seed), np.array([0.3])
    A = np.transpose([(model(before.x + h, u) - model(before.x - h, u)) / 2e-6 for h in 1e-6 * np.eye(2)])
    drift = TUNING.process * NOISE + (model.uncertainty(before.x, u) / SPREAD) ** 2
    after, _ = predict(TUNING, before, model, u)
    np.testing.assert_allclose(after.x, model(before.x, u), atol=1e-12)
    np.testing.assert_allclose(after.covariance, A @ before.covariance @ A.T + np.diag(drift), atol=1e-8)


@given(st.integers(0, 10**6), st.sampled_from([[0, 1], [0], [1], []]))
def test_the_correction_is_kalmans_with_the_entries_that_were_measured(seed, measured):
    (model, before), innovation = drawn(seed), np.array([0.2, -0.3])
    C, P = np.eye(2)[measured], SPREAD**2 * before.covariance
    gain = P @ C.T @ np.linalg.inv(C @ (P + SPREAD**2 * TUNING.sensor * np.diag(NOISE)) @ C.T)
    after = correct(TUNING, before, model, np.where(C.any(0), before.x + innovation, np.nan))
    np.testing.assert_allclose(after.x, before.x + gain @ C @ innovation, atol=1e-12)
    np.testing.assert_allclose(SPREAD**2 * after.covariance, P - gain @ C @ P, atol=1e-12)


def test_an_angle_follows_the_readings_turn_and_a_jump_is_believed():
    model, before = drawn(0)
    near, turned = (correct(TUNING, before, model, before.x + np.array([0.1 + a, 0])) for a in (0, 4 * np.pi))
    np.testing.assert_allclose(turned.x - near.x, [4 * np.pi, 0], atol=1e-12)
    sure = before._replace(covariance=1e-6 * np.eye(2))
    assert correct(TUNING, sure, model, sure.x + np.array([0, 10])).x[1] == pytest.approx(sure.x[1] + 10, abs=0.02)
