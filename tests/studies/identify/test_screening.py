"""A log that would give a wrong model gives the right one, or says why it cannot."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from support import DATA

import sadp_jax as sadp
from sadp_jax.files.logs import Log

ROWS = 400


def random(seed=0, rows=ROWS):
    return np.random.default_rng(seed).normal(size=rows)


def respond(u, noise=0.01, pole=0.9):
    return lfilter([0, 1], [1, -pole], 0.5 * u + noise * random(99, len(u)))


def fit(y, *inputs, time=None, lags=0):
    names = ("u", "v", "w")[: len(inputs)]
    return sadp.identify(Log(y[:, None], np.column_stack(inputs), time, ("y",), names, ()), lags)


def assert_right(result, atol=0.01):
    assert_allclose([result.model.A[0, 0], result.model.B[0, 0]], [0.9, 0.5], atol=atol)


def said(result, words):
    return [warning for warning in result.warnings if words in warning]


def closed_loop(gain=0.8, integral=0.0, dither=0.0, set_point=0.0):
    y, u, total = np.zeros(ROWS + 1), np.zeros(ROWS), 0.0
    for k, (noise, push, wanted) in enumerate(zip(random(1), random(2), set_point + np.zeros(ROWS), strict=True)):
        total += wanted - y[k]
        u[k] = gain * (wanted - y[k]) + integral * total + dither * push
        y[k + 1] = 0.9 * y[k] + 0.5 * u[k] + 0.1 * noise
    return 50 + y[:-1], 30 + u


@pytest.mark.parametrize("lags", [0, 2])
def test_feedback_is_named_and_marked_in_the_stored_model(lags, tmp_path):
    result = sadp.identify(sadp.read_log(DATA / "forms/closed_loop.csv", ["y"], ["u"], "t"), lags)
    (warning,) = said(result, "feedback")
    assert "70 - 0.8*'y'" in warning and "random steps" in warning
    result.model.save(tmp_path / "model.npz")
    model = sadp.LinearModel.load(tmp_path / "model.npz")
    inputs = np.roll(np.eye(lags + 1), -1, axis=1)  # The present input comes last.
    assert_allclose(model.unexcited, np.c_[0.8 * np.eye(lags + 1), inputs], atol=1e-3)
    assert_allclose([model.A[0, 0], model.B[0, 0]], [0.5, 0], atol=0.05)


def test_an_older_model_file_has_no_unexcited_directions():
    assert sadp.LinearModel.load(DATA / "model_v1.npz").unexcited is None


def test_a_controller_with_memory_is_found():
    y, u = closed_loop(integral=0.2)
    assert said(fit(y, u), "feedback")
    assert_allclose(fit(y, u, lags=1).model.unexcited, [[1, -0.8, -1, 1]], atol=1e-6)


def test_tied_and_constant_inputs():
    u = random()
    result = fit(respond(u), u, (3 - 2 * u).round(3), np.full(ROWS, 0.1))
    assert_allclose(result.model.unexcited, [[0, 2, 1, 0], [0, 0, 0, 1]], atol=1e-4)
    assert said(result, "'v' moves together with other inputs: it stays near 3 - 2*'u'") and said(result, "'w' never")
    assert said(fit(respond(u), u, 24 + 1e-3 * random(5)), "'v' hardly varies")
    assert_right(result)


STEP, PULSE = (np.arange(ROWS) > 100) * 1.0, (np.abs(np.arange(ROWS) - 100) < 2) * 100.0
GOOD_INPUTS = {
    "one step": STEP,
    "a pulse": PULSE,
    "a pulse over dither": PULSE + 0.1 * random(),
    "full scale": 65535 * STEP,
    "a switch": np.repeat(random(3, ROWS // 4) > 1, 4) * 999.0,
    "heavy tails": random() ** 5,
}


@pytest.mark.parametrize("u", GOOD_INPUTS.values(), ids=GOOD_INPUTS)
@pytest.mark.parametrize(("pole", "delay"), [(0.9, 0), (0.0, 0), (0.2, 3)])
def test_real_moves_are_kept(u, pole, delay):
    for lags in (0, 3):
        result = fit(respond(np.r_[np.zeros(delay), u][:ROWS], pole=pole), u, lags=lags)
        assert result.model.unexcited is None and not said(result, "left out") + said(result, "stays near")


@pytest.mark.parametrize("excitation", [{"dither": 0.3}, {"set_point": 3 * np.repeat(random(4, 10), 40)}])
def test_an_excited_loop_is_trusted(excitation):
    result = fit(*closed_loop(**excitation))
    assert result.model.unexcited is None
    assert_right(result, 0.05)


@pytest.mark.parametrize(("file", "place"), [("two_bad_readings", "rows 21-22"), ("bad_input", "row 21")])
def test_error_codes_are_left_out_and_named(file, place):
    result = sadp.identify(sadp.read_log(DATA / f"forms/{file}.csv", ["y"], ["u"]))
    assert f"-9999 and back in {place} of the data" in result.warnings[0]
    assert_right(result, 1e-3)


@pytest.mark.parametrize("signal", [0, 1])
@pytest.mark.parametrize("value", [0, 850, -127, 9.9e37])
@pytest.mark.parametrize("rows", [[0], [40], [40, 41, 42], list(range(40, 70)), list(range(5, 390, 17)), [350, 351]])
def test_bad_readings_of_any_value(signal, value, rows):
    u = random()
    signals = [50 + respond(u), 30 + u]
    signals[signal][rows] = value
    result = fit(*signals)
    assert_right(result)
    assert said(result, f"{'yu'[signal]!r} jumps to {value:g}") and result.free_run_rmse[0] < 0.1


@pytest.mark.parametrize("lags", [0, 2])
@pytest.mark.parametrize(("jump", "warning"), [(-15, "the clock goes back"), (3600, "the clock steps by")])
def test_nothing_is_learnt_across_a_reset_or_a_gap(jump, warning, lags):
    u, time = random(), 0.1 * np.arange(ROWS)
    y = respond(u, noise=0)
    for row in (150, 330):
        y[row:], time[row:] = 40 * 0.9 ** np.arange(ROWS - row) + respond(u[row:], noise=0), time[row:] + jump
    result = fit(y, u, time=time, lags=lags)
    assert "rows 151, 331" in said(result, warning)[0] and result.model.dt == 0.1
    assert result.free_run_rmse[0] < 1e-6
    assert_array_equal(np.flatnonzero(np.isnan(result.one_step)) + result.split, 330 + np.arange(lags + 1))


@pytest.mark.parametrize("period", [0.02, 0.1, 0.3, 0.7, 1.2, 1.5, 2.5])
def test_the_period_of_a_clock_that_shows_whole_seconds(period):
    u = random()
    result = fit(respond(u), u, time=np.floor(0.45 + period * np.arange(ROWS) + 100 * (np.arange(ROWS) > 200)))
    assert_allclose(result.model.dt, period, rtol=0.01)
    assert np.isfinite(result.one_step).all() and "in row 202 " in said(result, "the clock steps by")[0]
