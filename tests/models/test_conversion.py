"""Priors from python-control and SciPy, against those libraries' own responses."""

from dataclasses import replace

import control
import jax
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from support import A, B, unit_cost

import sadp_jax as sadp
from sadp_jax.models.conversion import padded_rows, read_prior

LAG = control.tf([5], [10, 1])
INVERSE = ([-5, 1], [30, 13, 1])


def assert_predicts(prior, truth, more_lags=0):
    """The prior, fed its own outputs, follows the discrete system `truth`."""
    n, m, lags = prior.n, prior.m, prior.lags + more_lags
    rows, us = np.asarray(padded_rows(prior, lags)), np.random.default_rng(0).normal(size=(40, m))
    expected = control.forced_response(truth, U=us.T, squeeze=False).outputs.T
    ys, past = np.zeros((lags + 1, n)), np.zeros((lags, m))
    for u, wanted in zip(us[:-1], expected[1:], strict=True):
        y = rows @ np.r_[ys.ravel(), past.ravel(), u, 1]
        np.testing.assert_array_less(np.abs(y - wanted), 1e-7 * np.abs(expected).max(0))
        ys, past = np.vstack([y, ys[:-1]]), np.vstack([u, past])[:lags]


def test_prior_is_a_model_of_the_measured_output():
    model = jax.jit(sadp.Controller.init)(sadp.controller(unit_cost(1), prior=control.ss(LAG), dt=1), 0).model
    np.testing.assert_allclose([model.A[0, 0], model.B[0, 0]], [np.exp(-0.1), 5 * (1 - np.exp(-0.1))])


def test_every_form_of_a_system_gives_the_same_prior():
    truth = control.c2d(control.tf(*INVERSE), 0.5)
    num, den = truth.num[0][0], truth.den[0][0]
    continuous, discrete = scipy.signal.lti(*INVERSE), scipy.signal.dlti(num, den, dt=0.5)
    forms = [control.tf(*INVERSE), control.zpk([0.2], [-0.1, -1 / 3], -1 / 6), truth, control.ss(truth)]
    forms += [control.tf(num, den, True), scipy.signal.dlti(num, den), scipy.signal.dlti(num, den, dt=None)]
    forms += [form for system in (continuous, discrete) for form in (system, system.to_zpk(), system.to_ss())]
    for system in forms:
        prior = read_prior(system, 0.5, 1, 1)
        np.testing.assert_allclose(prior.rows, [[-den[1], -den[2], num[1], num[0], 0]], atol=1e-12)


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 3), st.integers(1, 2))
def test_hidden_states_become_lags_in_any_units(seed, size, n, m):
    rng = np.random.default_rng(seed)
    F, G, H = rng.normal(size=(size, size)), rng.normal(size=(size, m)), rng.normal(size=(n, size))
    F *= rng.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(F)).max()
    states, outputs = 10 ** rng.uniform(-6, 6, (size, 1)), 10 ** rng.uniform(-6, 6, (n, 1))
    system = control.ss(states * F / states.T, states * G, outputs * H / states.T, 0, 1)
    prior = read_prior(system, None, n, m)
    assert prior.lags == -(-size // n) - 1
    assert_predicts(prior, system, more_lags=seed % 2)


@pytest.mark.parametrize("gain", [1e-20, 1, 1e12])
def test_dead_time_takes_as_many_lags_as_samples(gain):
    prior = read_prior(control.tf([gain], [1, -0.9] + [0] * 20, 1), None, None, None)
    np.testing.assert_allclose(prior.rows / np.r_[[1] * 21, [gain] * 22], [[0.9, *[0] * 39, 1, 0, 0]], atol=1e-12)


def test_transfer_matrix_loses_the_poles_that_its_entries_share():
    system = control.tf([[[1], [2]], [[3], [0]]], [[[1, 0], [5, 1]], [[1, 0], [1]]])
    truth = control.c2d(control.ss([[0, 0], [0, -0.2]], np.diag([1, 0.4]), [[1, 1], [3, 0]], 0), 1)
    prior = read_prior(system, 1, 2, 2)
    assert prior.lags == 0
    assert_predicts(prior, truth)
    column = scipy.signal.lti([[0, 1], [2, 1]], [1, 3, 2])
    assert_predicts(
        read_prior(column, 1, 2, 1), control.c2d(control.ss(*scipy.signal.tf2ss(column.num, column.den)), 1)
    )


def test_feedthrough_of_a_continuous_system_shows_the_last_input():
    truth = control.c2d(LAG, 1) + control.tf([2], [1, 0], 1)
    assert_predicts(read_prior(LAG + 2, 1, 1, 1), truth)


def test_learnt_model_keeps_its_rows_and_takes_more_lags():
    rows = [[0.5, 0.2, 3.0], [1, 0, 0], [0, 0, 0]]
    model = sadp.LinearModel(np.array(rows), np.array([[4.0], [0], [1]]), np.array([7.0, 0, 0]), 1, 10.0)
    for prior, c in ((model, 7), (model.to_statespace(), 0)):
        assert sadp.controller(unit_cost(1), prior=prior, dt=10).estimator.lags == 1
        np.testing.assert_array_equal(padded_rows(read_prior(prior, 10, 1, 1), 2), [[0.5, 0.2, 0, 3, 0, 4, c]])
    with pytest.raises(ValueError, match="needs lags=1 or more"):
        sadp.controller(unit_cost(1), prior=model, lags=0)
    with pytest.raises(ValueError, match="dt is 1, but the prior is sampled every 10"):
        sadp.controller(unit_cost(1), prior=model, dt=1)
    with pytest.warns(UserWarning, match="dt=1 does not resample"):
        model.to_statespace(dt=1)
    assert replace(model, dt=None).to_statespace(dt=1).dt == 1


def test_cost_on_the_whole_state_ignores_an_output_map():
    for n in (2, None):
        with pytest.warns(UserWarning, match="C and D are ignored"):
            np.testing.assert_array_equal(
                read_prior(control.ss(A, B, [1, 0], 0, 1), None, n, 1).rows[:, :3], np.c_[A, B]
            )


def test_no_timebase_is_not_taken_for_continuous_in_silence():
    with pytest.warns(UserWarning, match="no timebase"):
        read_prior(control.ss(0.9, 0.5, 1, 0, None), 1, 1, 1)


def test_gradient_reaches_the_matrices_of_a_prior():
    assert jax.grad(lambda b: padded_rows(read_prior((0.9, b), None, 1, 1), 1)[0, 3])(0.5) == 1


@pytest.mark.parametrize(
    ("system", "dt", "message"),
    [
        (control.ss(0.9, 0.5, 1, 0, None), None, "no timebase"),
        (LAG, None, "continuous: give dt"),
        (LAG, -1, "dt must be positive"),
        (control.tf([1, 0], [1, -0.5], 1), None, "direct feedthrough"),
        (control.tf([1, 0, 0], [1, 1]), 1, "improper"),
        (control.tf([0], [1, 1], 0), 1, "always zero"),
        (control.tf([1], [1, np.nan]), 1, "must be finite"),
        (control.tf([1], [1, -1]), 1e4, "grows beyond"),
        (control.tf([1], np.poly([-1] * 8)), 1e-3, "longer sample period"),
        (control.tf([1], [1] + [0] * 70, 1), None, "lags that the prior needs"),
        (control.tf([[[1], [1]]], [[[1, 1], [1, 2]]]), 1, "1 outputs and 2 inputs"),
        (control.frd(LAG, [1, 2]), 1, "got FrequencyResponseData"),
        ((0.9, 0.5), 1, "discrete already"),
    ],
)
def test_unusable_prior_is_refused_with_its_cause(system, dt, message):
    with pytest.raises(ValueError, match=message):
        sadp.controller(unit_cost(1), prior=system, dt=dt)
