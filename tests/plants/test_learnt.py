import numpy as np
import pytest
import scipy.signal
from rigs import COST
from support import drive, lqr

import sadp_jax as sadp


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
    assert status == 0 and "violations.png" in drawn and "Limits broken" in printed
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
