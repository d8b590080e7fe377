"""`lags="auto"` against plants that SciPy simulates."""

import json

import control
import numpy as np
import pytest
import scipy.signal
from processes import PROCESSES

import sadp_jax as sadp
from sadp_jax.files.logs import Log

K = np.arange(300)
STEP, BACK = 1.0 * (K >= 15), 1.0 * (K >= 15) - (K >= 160)
TESTS = {
    "one step": STEP,
    "staircase": 1.0 * (K // 60),
    "sines": np.sin(K / 24) + np.sin(K / 7.5) + np.sin(K / 3),
    "chirp": np.sin(K / 30 + K**2 / 1000),
}


def lag(gain, taus, delay, u):
    """Lags in series behind a whole dead time."""
    for pole in np.exp(-1 / np.atleast_1d(taus)):
        u = scipy.signal.lfilter([1 - pole], [1, -pole], u)
    return gain * np.r_[np.zeros(delay + 1), u][: len(u)]


def noise(size, seed=0, rows=300):
    return size * np.random.default_rng(seed).normal(size=rows)


def identified(y, u, dt=None):
    y, u = np.c_[y] + 40, np.c_[u] + 30
    names = (tuple(f"{letter}{k}" for k in range(part.shape[1])) for letter, part in (("y", y), ("u", u)))
    return sadp.identify(Log(y, u, None, *names, (), dt), lags="auto")


def holds(interval, truth):
    return np.all((interval.low <= truth) & (truth <= interval.high))


def write_log(path, name, noise=0.01):
    rng = np.random.default_rng(0)
    us = np.repeat(rng.choice([-1.0, 1], 300), 4)
    ys = scipy.signal.lfilter(*PROCESSES[name], us) + noise * rng.normal(size=len(us))
    np.savetxt(path, np.c_[ys + 20, us + 50], delimiter=",", header="y,u", comments="")


def test_identify_finds_a_long_dead_time(sadp_command, tmp_path):
    write_log(tmp_path / "log.csv", "dead time of 12")
    columns = ("identify", "log.csv", "--states", "y", "--inputs", "u")
    assert "a dead time of 12 samples" in sadp_command(*columns)[2]
    status, output, _ = sadp_command(*columns, "--lags", "auto", "--json")
    found = json.loads(output)
    assert status == 0 and (found["structure"]["order"], found["structure"]["delay"]) == (1, [[12]])
    assert found["structure"]["gain"][0][0] == pytest.approx(1, abs=0.02) and found["free_run_rmse"][0] < 0.02
    assert "neither a whole number" in sadp_command(*columns, "--lags", "many")[2]


def test_one_early_step_in_a_short_log_gives_the_plant():
    u = 1.0 * (np.arange(60) >= 5)
    found = identified(scipy.signal.lfilter([0, 0.5], [1, -0.9], u) + noise(0.03, rows=60), u)
    np.testing.assert_allclose([found.model.A.item(), found.model.B.item()], [0.9, 0.5], rtol=0.02)
    assert not found.warnings and found.split == 1 and found.free_run_rmse < 0.04


@pytest.mark.parametrize("test", TESTS)
def test_what_is_reported_is_the_saved_model_and_is_right(test, tmp_path):
    found = identified(lag(-2, [12, 4], 7, TESTS[test]) + noise(0.03), TESTS[test], dt=2)
    found.model.save(tmp_path / "model.npz")
    system, answer = sadp.LinearModel.load(tmp_path / "model.npz").to_statespace(), found.response
    step = control.step_response(system, answer.time).outputs
    np.testing.assert_allclose(answer.step.value[:, 0, 0], step, atol=1e-9)
    np.testing.assert_allclose([answer.gain.value.item(), found.structure.gain.item()], system.dcgain(), rtol=1e-8)
    assert np.flatnonzero(step)[0] - 1 == found.structure.delay.item() // 1 <= found.model.lags
    assert np.abs(step - lag(-2, [12, 4], 7, np.ones(len(step)))).max() < 0.06 and not found.warnings
    assert answer.unit == "s" and answer.time_constants[0].value[0] == pytest.approx(24, rel=0.15)


def closed_loop(setpoints, pole=0.9, gains=(0.8, 0.08), load=0.0):
    y, integral, ys, us = 0.0, 0.0, [], [0.0] * 2
    for setpoint, (v, w) in zip(setpoints, np.random.default_rng(0).normal(size=(300, 2)), strict=True):
        ys.append(y + 0.02 * v)
        integral += gains[1] * (setpoint - ys[-1])
        us.append(gains[0] * (setpoint - ys[-1]) + integral)
        y = pole * y + 0.1 * us[-3] + load * w
    return np.array(ys), np.array(us[2:])


def test_setpoint_changes_under_a_pi_are_a_good_experiment():
    found = identified(*closed_loop(BACK))
    assert not found.warnings and found.structure.gain == pytest.approx(1, abs=0.02) and found.structure.delay == 2


@pytest.mark.parametrize("gains", [(0.8, 0), (0.8, 0.08)])
def test_feedback_without_excitation_is_called_that(gains):
    found = identified(*closed_loop(0 * K, gains=gains, load=0.05))
    assert "under feedback" in found.warnings[0] and found.pi is None and found.model.unexcited is not None
    assert (found.response.gain.low.item(), found.response.gain.high.item()) == (-np.inf, np.inf)


def test_an_unstable_plant_is_found_under_feedback():
    found = identified(*closed_loop(BACK, pole=1.05, gains=(2, 0.05)))
    assert np.linalg.eigvals(found.model.A).real.max() == pytest.approx(1.05, abs=0.002)
    assert "unstable" in found.warnings[0] and found.response.time_constants[0].value[0] < 0


def test_an_integrator_has_a_rate_and_no_gain():
    found = identified(np.cumsum(lag(0.1, 5, 3, BACK)) + noise(0.1), BACK, dt=0.5)
    assert found.structure.gain == np.inf and found.response.slope.value == pytest.approx(0.2, rel=0.03)
    assert "integrate" in found.warnings[0] and found.pi["kp"] > 0


@pytest.mark.parametrize("load", [K / 300, np.cumsum(noise(0.03, 1))], ids=["ramp", "random walk"])
def test_a_drifting_load_is_not_taken_for_the_plant(load):
    u = np.repeat(np.random.default_rng(2).choice([-1.0, 1], 20), 15)
    found = identified(lag(2, 10, 4, u) + load + noise(0.05), u)
    assert found.structure.gain == pytest.approx(2, rel=0.08) and holds(found.response.gain, 2)


def test_several_inputs_and_outputs():
    other = 1.0 * (K >= 80) - (K >= 230)
    ys = lag(12.8, 16.7, 1, BACK) + lag(-18.9, 21, 3, other), lag(6.6, 10.9, 7, BACK)
    found = identified(np.transpose(ys) + noise(0.1, rows=(300, 2)), np.c_[BACK, other])
    np.testing.assert_allclose(found.structure.gain, [[12.8, -18.9], [6.6, 0]], atol=0.1)
    np.testing.assert_allclose(found.structure.delay, [[1, 3], [7, np.nan]], atol=0.5)
    assert not found.warnings


def test_gaps_and_a_start_that_is_not_at_rest():
    u = np.repeat(np.random.default_rng(0).choice([-1.0, 1], 40), 10)
    y, u = lag(2, 15, 6, u)[100:] + noise(0.05), u[100:]
    y[[40, 41, 200]], u[120:140] = np.nan, np.nan
    found = identified(y, u)
    assert found.structure.gain == pytest.approx(2, rel=0.02) and found.structure.delay == pytest.approx(6, abs=0.3)


@pytest.mark.parametrize(
    ("y", "u", "warning"),
    [
        (lag(2, 600, 2, STEP) + noise(0.02), STEP, "uncertain|integrate"),
        (noise(1), BACK, "does not show the effect of 'u0'"),
        (noise(1), 0 * K, "never varies"),
        (lag(1, 9, 0, BACK) + noise(0.02), np.c_[BACK, 2 * BACK], "moves together"),
    ],
)
def test_an_effect_that_the_log_cannot_show_gets_a_warning_and_a_wide_interval(y, u, warning):
    found = identified(y, u)
    gain = found.response.gain
    assert any(word in " ".join(found.warnings) for word in warning.split("|")) and found.pi is None
    assert np.isinf(gain.value).all() or (gain.high - gain.low > 0.3 * np.abs(gain.value)).all()


@pytest.mark.parametrize(("plants", "least"), [(20, 0.8), pytest.param(200, 0.9, marks=pytest.mark.slow)])
def test_the_interval_of_the_gain_holds_the_truth_about_95_times_in_100(plants, least):
    held = []
    for seed in range(plants):
        rng, u = np.random.default_rng(1000 + seed), (STEP, BACK)[seed % 2]
        taus = rng.uniform(3, 25) * np.r_[1, rng.uniform(0.05, 1, 2)][: rng.integers(1, 4)]
        held.append(
            holds(
                identified(lag(1, taus, rng.integers(10), u) + noise(rng.uniform(0.01, 0.1), seed), u).response.gain, 1
            )
        )
    assert least <= np.mean(held) <= (0.99 if plants == 200 else 1)


def test_the_pi_is_skogestads_and_is_robust():
    found = identified(lag(2, 15, 4, BACK) + noise(0.01), BACK, dt=10)
    assert found.pi == pytest.approx({"kp": 15 / 2 / 9, "ki": 1 / 2 / 9 / 10, "dt": 10}, rel=0.08)
    loop = control.tf(found.model.to_statespace()) * control.tf(
        [found.pi["kp"] + 10 * found.pi["ki"], -found.pi["kp"]], [1, -1], 10
    )
    assert np.abs(1 / (1 + loop(np.exp(1j * np.linspace(0.01, 3, 500))))).max() <= 1.7


def test_as_a_prior_it_controls_at_once_and_can_learn_a_longer_dead_time():
    model = identified(lag(1, 10, 2, STEP) + noise(0.02), STEP).model
    for delay, settled in ((2, 20), (9, 500)):
        agent, y, us = sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 0.1), 27, 33, prior=model)), 0.0, [0.0] * delay
        for k, v in enumerate(noise(0.01, rows=600)):
            us.append(agent.act(40 + y + v, 41 - 2 * (k // 100 in (1, 3)) * (delay > 2), None if k else 30)[0] - 30)
            y = 0.905 * y + 0.095 * us[k]
            assert k < settled or abs(y - 1) < 0.05
        assert agent.structure.delay == delay


def test_the_command_crops_prints_and_draws(sadp_command, tmp_path, drawn):
    y = lag(2, 15, 4, BACK) + noise(0.02) + 5 * (K > 250)
    np.savetxt(tmp_path / "log.csv", np.c_[10 * K, y, BACK], delimiter=",", header="time [s],y,u", comments="")
    command = ("identify", "log.csv", "--states", "y", "--inputs", "u", "--time", "time", "--lags", "auto")
    status, printed, warnings = sadp_command(*command, "--from", 50, "--to", 2500, "--out", "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert status == 0 and "warning" not in warnings and summary["rows"] == summary["rows_fitted"] == 246
    assert summary["response"]["dead_time"]["value"] == [[40]] and f"sadp.pid(kp={summary['pi']['kp']}" in printed
    assert drawn["response.png"].axes[0].lines[0].get_ydata()[-1] == pytest.approx(2, abs=0.06)
    assert "times go from 0 to 2990" in sadp_command(*command, "--from", 9000)[2]


def test_a_path_in_place_of_a_log_is_explained():
    with pytest.raises(ValueError, match=r"identify takes a Log, got str: .*read_log\('tank.csv'"):
        sadp.identify("tank.csv")
