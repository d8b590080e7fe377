"""What an engineer takes to a rig: a PID, a backup and measured disturbances, on a plant with dead time."""

import json

import control
import numpy as np
import pytest
import scipy.signal
from support import DATA, A, B, drive, lqr, unit_cost

import sadp_jax as sadp

COST = sadp.quadratic_cost(100, 1)


def pi():
    return sadp.pid(0.8, 0.08, u_min=-3, u_max=3)


def test_the_pid_has_the_textbook_transfer_function():
    agent, (kp, ki, kd, dt, lag) = sadp.Agent(sadp.pid(2, 0.5, 3, dt=0.1, derivative_filter=0.4)), (2, 0.5, 3, 0.1, 0.4)
    ys, references = np.r_[np.zeros((1, 2)), np.random.default_rng(0).normal(size=(50, 2))].T
    derivative = scipy.signal.lfilter([1, -1], [lag + dt, -lag], ys)
    expected = kp * (references - ys) + ki * dt * np.cumsum(references - ys) - kd * derivative
    np.testing.assert_allclose([agent.act(y, r)[0] for y, r in zip(ys, references, strict=True)], expected, atol=1e-12)


def test_the_pid_starts_without_a_bump_and_does_not_wind_up():
    agent = sadp.Agent(pi())
    assert agent.act(5, 5, applied=2) == 2
    assert all(agent.act(0, 10) == 3 for _ in range(500)) and agent.info.saturated
    assert agent.act(0, -0.1) < 2.95


def test_the_pid_holds_through_a_gap_and_then_goes_to_u0():
    agent = sadp.Agent(sadp.pid(1, 0.1, u0=0.25))
    held = agent.act(0, 1)[0]
    assert [agent.act(np.nan, 1)[0] for _ in range(12)] == [held] * 10 + [0.25] * 2 and agent.info.blind
    assert np.isfinite(agent.act(0, 1)) and not agent.info.blind
    with pytest.raises(ValueError, match="learn no model"):
        _ = agent.model


def test_a_pid_can_pair_any_measurement_with_any_input():
    assert sadp.Agent(sadp.pid([[0, -2]])).act([5, 1], [0, 2]) == -2
    with pytest.raises(ValueError, match=r"ki must be a matrix of shape \(1, 2\)"):
        sadp.pid([[0, 1]], ki=0.1)


def test_the_lqr_is_scipys_and_reaches_a_reference():
    agent, gain = (
        sadp.Agent(sadp.lqr(unit_cost(), (A, B, [0.3, 0]))),
        np.linalg.solve(np.eye(2) - A, np.c_[B, [0.3, 0]]),
    )
    target = gain @ [2, 1]
    np.testing.assert_allclose(agent.act(target + [1, -1], target), 2 - lqr(A, B)[0] @ [1, -1], atol=1e-7)  # noqa: RUF005
    with pytest.raises(ValueError, match="no feedback gives this model a finite cost"):
        sadp.lqr(unit_cost(), (A, 0 * B))
    with pytest.raises(ValueError, match="the model has 1 states"):
        sadp.lqr(unit_cost(), (1, 1))


def test_the_lqr_of_a_transfer_function_acts_like_one_that_sees_the_state():
    system = control.ss(A, B, [1, 0], 0, 1)
    xs, us, _ = drive(
        sadp.Agent(sadp.lqr(unit_cost(1), control.tf(system))),
        lambda x, u: A @ x + B @ u,
        [1, 1],
        9,
        None,
        lambda x: x[0],
    )
    np.testing.assert_allclose(us[1:], -xs[1:-1] @ lqr(A, B, np.diag([1.0, 0]))[0].T, atol=1e-6)


class Rig:
    """A lag behind a dead time of 3, which a measured disturbance reaches after 5 samples."""

    def __init__(self, seed=0, unit=1.0, **settings):
        options = {
            "lags": "auto",
            "max_lags": 7,
            "y_max": 1.5,
            "du_max": np.inf,
            "n_disturbances": 1,
            "backup": pi(),
        } | settings
        self.agent, self.rng = sadp.Agent(sadp.controller(COST, -3, 3, **options), seed), np.random.default_rng(seed)
        self.y, self.us, self.ds, self.gain, self.unit = 0.0, [0.0] * 3, [0.0] * 5, 1, unit

    def run(self, steps, reference=1.0, d=0.0, blind=False):
        """The outputs, the actions and whether the backup drove."""
        rows = []
        for _ in range(steps):
            reading = np.nan if blind else self.y + 0.005 * self.rng.normal()
            self.us.append(self.agent.act(reading, reference, disturbance=self.unit * d)[0]), self.ds.append(d)
            self.y = 0.9 * self.y + 0.1 * self.gain * self.us[-4] + 0.1 * self.ds[-6]
            rows.append((self.y, self.us[-1], self.agent.info.backup))
        return np.transpose(rows)


@pytest.mark.parametrize("seed", range(4))
def test_the_backup_drives_until_the_learner_takes_over_without_a_bump(seed):
    ys, us, backup = Rig(seed).run(250)
    handed = int(backup.sum())
    assert backup[:handed].all() and 30 < handed < 150 and ys.max() < 1.3 and abs(ys[-50:] - 1).max() < 0.03
    assert np.abs(np.diff(us[handed - 9 : handed + 10])).max() < 0.6  # which is one flip of the probe


@pytest.mark.parametrize("seed", range(4))
def test_a_slow_actuator_does_not_let_the_probe_outvote_the_backup(seed):
    ys, us, backup = Rig(seed, du_max=0.05).run(300)
    assert np.abs(np.diff(us)).max() < 0.05 + 1e-12 and np.abs(ys[80:] - 1).max() < 0.3 and not backup[-1]


def test_it_hands_back_when_blind_and_when_the_plant_changes():
    rig = Rig()
    rig.run(250)
    ys, us, backup = rig.run(120, blind=True)
    assert not backup[0] and backup[-1] and us[-1] == 0 and ys.max() < 1.1
    assert not rig.run(300)[2, -1]
    rig.gain = 2.5
    assert rig.run(100, 0.2)[2].any()
    ys, _, backup = rig.run(500, 0.2)
    assert not backup[-1] and abs(ys[-50:] - 0.2).max() < 0.03


@pytest.mark.parametrize("seed", range(4))
def test_a_limit_holds_behind_dead_time(seed):
    rig = Rig(seed)
    rig.run(250)
    ys = rig.run(200, 2)[0]
    assert ys.max() < 1.505 and ys[30:].min() > 1.43


@pytest.mark.parametrize(("u0", "safe"), [(None, 1), (0, 0), (-0.5, -0.5)])
def test_blind_it_goes_to_u0_or_without_one_to_the_first_input(u0, safe):
    rig = Rig(u0=u0)
    rig.agent.act(0, 1, applied=1, disturbance=0)
    rig.run(250)
    assert rig.run(150, blind=True)[1, -1] == safe and rig.agent.info.blind
    rig.agent.controller = Rig(u0=2).agent.controller
    assert rig.run(1, blind=True)[1] == 2


def test_the_backup_is_not_sent_beyond_a_limit():
    ys, _, backup = Rig().run(150, 3)
    assert backup[:30].all() and ys.max() < 1.75


@pytest.mark.parametrize("unit", [1, 1e-6, -1e6])
def test_a_measured_disturbance_is_learnt_and_cancelled_in_any_units(unit):
    rig = Rig(unit=unit)
    errors = [abs(rig.run(30, 0.5, d)[0] - 0.5).max() for d in np.random.default_rng(1).uniform(-1, 1, 20)]
    assert max(errors[10:]) < 0.08  # feedback alone leaves about 0.4 of a jump
    found = rig.agent.structure
    np.testing.assert_allclose(found.gain * [1, unit], [[1, 1]], rtol=0.1)
    assert found.delay.tolist() == [[3, 5]] and rig.agent.model.n_disturbances == 1


def test_a_disturbance_that_is_measured_now_and_then_is_held():
    rig = Rig()
    for d in np.random.default_rng(1).uniform(-1, 1, 30):
        rig.unit = 1
        rig.run(1, 0.5, d)
        rig.unit = np.nan
        rig.run(19, 0.5, d)
    np.testing.assert_allclose(rig.agent.structure.gain, [[1, 1]], rtol=0.1)


def test_a_version_2_agent_with_every_feature_stays_in_charge():
    rig, saved = Rig(), json.loads((DATA / "agent_v2.json").read_text())
    rig.agent.load(DATA / "agent_v2.npz")
    np.testing.assert_array_equal(rig.agent.model.A[0], saved["A"])
    rig.y, rig.us, rig.ds = saved["y"], saved["us"], saved["ds"]
    ys, _, backup = rig.run(100, d=0.3)
    assert not backup.any() and np.abs(ys[30:] - 1).max() < 0.03


def test_a_disturbance_must_be_given_and_may_be_missing():
    agent = Rig().agent
    for bad, message in (
        (None, "disturbance is needed"),
        ([1, 2], "disturbance must be a vector of length 1"),
        (np.inf, "disturbance must not hold infinity"),
    ):
        with pytest.raises(ValueError, match=message):
            agent.act(0, disturbance=bad)
    assert np.isfinite(agent.act(0, disturbance=np.nan)) and agent.info.missing


def test_learn_and_identify_take_disturbances(sadp_command, tmp_path):
    us, ds = np.random.default_rng(0).normal(size=(2, 200))
    ys = scipy.signal.lfilter([0, 1], [1, -0.9], 0.1 * us + 0.2 * ds)
    np.savetxt(tmp_path / "log.csv", np.c_[ys, ds, us], delimiter=",", header="y,wind,u", comments="")
    assert (
        sadp_command("identify", "log.csv", "--states", "y", "--inputs", "u", "--disturbances", "wind", "--out", "out")[
            0
        ]
        == 0
    )
    agent, model = sadp.Agent(sadp.controller(COST, n_disturbances=1)), sadp.LinearModel.load("out/model.npz")
    agent.learn(ys, us, ds)
    for found in (model, agent.model, sadp.Agent(sadp.controller(COST, prior=model, n_disturbances=1)).model):
        np.testing.assert_allclose(np.c_[found.A, found.B], [[0.9, 0.1, 0.2]], atol=1e-6)
    with pytest.raises(ValueError, match="n_disturbances must be 1, like the prior's"):
        sadp.controller(COST, prior=model)


def test_a_learnt_model_is_a_plant_that_starts_at_rest(tmp_path):
    us, ds = np.random.default_rng(0).normal(size=(2, 200)) + np.array([[40], [5]])
    ys = 20 + scipy.signal.lfilter([0, 0, 1], [1, -0.9], 0.1 * us + 0.2 * ds)
    model = sadp.LinearModel(
        *(np.array(part, float) for part in ([[0.9, 0, 0.1, 0.2], [1, 0, 0, 0], [0] * 4, [0] * 4], np.eye(4, 2, -2))),
        offset=np.array([2.0, 0, 0, 0]),
        lags=1,
        usual_input=np.array([40, 5.0]),
        n_disturbances=1,
    )
    plant = sadp.plants.from_model(model)
    assert (plant.n_outputs, plant.n_inputs) == (1, 1) and np.allclose(plant.x0, [70, 70, 40, 5]) and plant.load == 5
    x, found = sadp.plants.from_model(model, x0=[20, 20, 0, 0]).x0, []
    for inputs in np.c_[us, ds][:20]:
        found.append(plant.output(x)[0])
        x = plant.dynamics(x, inputs)
    np.testing.assert_allclose(found, ys[:20])
    assert sadp.plants.from_model(model, load=[[0.0], [9]]).x0[0] == pytest.approx(60)
    model.save(tmp_path / "model.npz")
    tables = {"plant": {"model": str(tmp_path / "model.npz")}, "load": [{"step": 2, "value": 7}], "controllers": [{}]}
    assert sadp.load_experiment(tables).plant.load[:4, 0].tolist() == [5, 5, 7, 7]
    assert sadp.Agent(sadp.lqr(COST, model)).act(70, 70, applied=40) == pytest.approx(40)
    with pytest.raises(ValueError, match="integrates u0"):
        sadp.plants.from_model(sadp.LinearModel(np.eye(1), np.eye(1), np.zeros(1)), u0=1)


EXPERIMENT = """
runs = 4
steps = 120
plant = { model = "lag.npz", u0 = 0.0 }
noise = { measurement = 0.01 }
cost = { Q = 100.0, R = 1.0 }
reference = [{ step = 0, value = 2.0 }]
controllers = [
    { name = "PI", scheme = "pid", kp = 0.5, ki = 0.1 },
    { name = "optimum", scheme = "lqr" },
    { name = "learner", prior = "lag.npz", y_max = 1.9, preview = 2, backup = "PI", u_min = -9.0, u_max = 9.0 },
]
"""


@pytest.fixture
def experiment(tmp_path):
    sadp.LinearModel(np.array([[0.9]]), np.array([[0.1]]), np.array([0.1]), dt=2).save(tmp_path / "lag.npz")
    (tmp_path / "e.toml").write_text(EXPERIMENT)
    return tmp_path / "e.toml"


def test_an_experiment_on_a_learnt_model_shows_who_passes_a_limit(experiment, sadp_command, drawn):
    status, printed, _ = sadp_command("run", experiment, "--out", "out")
    assert status == 0 and "violations.png" in drawn and "Limits passed" in printed
    (experiment.parent / "lag.npz").unlink()
    again, stored = sadp.load_experiment("out/experiment.toml"), sadp.load_results("out")
    assert again.settings["controllers"][0]["dt"] == 2
    kept = sadp.monte_carlo(again.plant, again.controllers["PI"], 0, 4, 120, reference=2, y_max=1.9, keep=True)
    excess = np.maximum(kept.trajectories["x"] - 1.9, 0)
    np.testing.assert_allclose(stored["PI"].violation_peak, excess.max(1))
    np.testing.assert_allclose(stored["PI"].violation_share, (excess > 0).mean(1))
    assert stored["PI"].violation_share.min() > 0.7 and 1.8 < stored["learner"].bands["x"].mean[-1] < 1.9
    np.testing.assert_allclose(stored["optimum"].bands["x"].mean[-1], 2, atol=0.02)


def test_a_sweep_over_a_limit_tabulates_and_draws_how_often_it_is_passed(experiment, sadp_command, drawn):
    assert sadp_command("sweep", experiment, "--set", "y_max=1.9,9", "--out", "out")[0] == 0
    rows = np.genfromtxt("out/sweep.csv", delimiter=",", names=True)[::3]  # the PI's
    assert rows["violation_share"] == pytest.approx([0.9, 0], abs=0.03)
    assert rows["violation_peak"] == pytest.approx([0.24, 0], abs=0.01)
    np.testing.assert_allclose(drawn["violations.png"].axes[0].lines[0].get_ydata(), 100 * rows["violation_share"])


def test_tuning_improves_a_pid(experiment):
    tuning = sadp.tune(experiment, controller="PI", iterations=4, runs=4)
    assert tuning.settings.keys() == {"kp", "ki"} and tuning.after.mean() < 0.8 * tuning.before.mean()


def test_an_lqr_without_a_model_gets_the_plants_own_with_its_dead_time():
    made = sadp.load_experiment({"plant": {"name": "delayed_lag", "delay": 2}, "controllers": [{"scheme": "lqr"}]})
    (pole, zeros), agent = (np.exp(-0.1), [0.0, 0]), sadp.Agent(made.controllers["lqr"])
    A, B = np.array([[pole, 1 - pole, 0], [0, 0, 1], [0, 0, 0]]), np.eye(3, 1, -2)
    xs, us, _ = drive(agent, lambda x, u: A @ x + B @ u, [1, *zeros], 9, None, lambda x: x[0])
    np.testing.assert_allclose(us[3:], -xs[3:-1] @ lqr(A, B, np.diag([100.0, 0, 0]))[0].T, atol=1e-6)
