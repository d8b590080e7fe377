"""Output maps, dead time, loads and transfer functions, against python-control, SciPy and formulas."""

import re
import tomllib
from dataclasses import replace

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, A, B, studies_compiled, unit_cost

import sadp_jax as sadp
from sadp_jax import plants
from sadp_jax.files.results import write_experiment
from sadp_jax.plots import style
from sadp_jax.simulation import loop

STEPS = 30
SYSTEM = control.tf([-5, 1], [30, 13, 1])
CONTROLLER = sadp.paper_controller(unit_cost(1), "gd", window=1, beta=0.01)
TEXT = f"""runs = 4
steps = {STEPS}
plant = {{ num = [-5, 1], den = [30, 13, 1], dt = 1, delay = 3 }}
noise = {{ measurement = 0.01 }}
controllers = [{{ scheme = "gd", window = 1, beta = 0.01 }}]
reference = [{{ value = 1 }}]
load = [{{ step = 10, value = -0.5 }}]
"""
LOAD = np.repeat([0, -0.5], [10, STEPS - 10])
REFERENCE = np.ones((STEPS, 1))
PLANT = plants.from_system(SYSTEM, 1, delay=3, load=LOAD, measurement_noise=0.01)


def response(system, us):
    return control.forced_response(system, U=np.transpose(us), squeeze=False).outputs.T


def late(us, samples, before=0.0):
    return np.r_[np.full(samples, before), us][: len(us)]


@jax.jit
def open_loop(plant, us):
    def step(carry, u):
        return plants.plant.respond(plant, *carry, u, None), (plant.output or jnp.asarray)(carry[0])

    return jax.lax.scan(step, (plant.x0, plant.dead_time and plant.dead_time.start()), us)[1]


def test_closed_loop_follows_python_control_and_pays_for_its_outputs():
    run = sadp.simulate(replace(PLANT, load=PLANT.load[:11]), CONTROLLER, 0, STEPS, reference=1)
    expected = response(control.c2d(SYSTEM, 1), late(run.u[:, 0], 3) + LOAD)
    np.testing.assert_allclose(run.recorded["output"], expected, atol=1e-12)
    np.testing.assert_allclose(run.cost, ((expected - 1) ** 2 + run.u**2)[:, 0] / 2)
    assert run.x.shape == (STEPS, 2) and 0.005 < np.std(run.y - expected) < 0.02


def test_each_input_has_its_own_delay_and_a_disturbance_its_own_path():
    F, G, load = np.diag([0.9, 0.5]), np.array([[1, 0, 0.3], [0.2, 1, 0]]), np.sin(np.arange(STEPS))
    plant = plants.linear(F, G, output=lambda x: x[0] * x[1], delay=[0, 600], u0=[7, 2], load=load, n_disturbances=1)
    controller = sadp.paper_controller(unit_cost(1, 2), "gd", window=1, beta=0)
    assert not loop.is_small(loop.close_loop(plant, controller, STEPS, None, None, None, 1e9, ()))
    run = sadp.simulate(plant, controller, 0, STEPS)
    expected = response(control.ss(F, G, np.eye(2), 0, 1), np.c_[run.u[:, 0], np.full(STEPS, 2), load])
    np.testing.assert_allclose(run.y[:, 0], expected.prod(1), atol=1e-10)


def test_gradient_reaches_the_load_the_output_map_and_the_first_input():
    def total(size):
        plant = plants.linear(0.9, 0.1, output=size[0], delay=2, u0=size[1], load=size[2] * jnp.arange(3))
        return sadp.simulate(plant, sadp.paper_controller(unit_cost(1), "gd", window=1, beta=0), 0, 4).total_cost

    def by_hand(size):  # the controller holds u = 1
        x1 = 0.1 * size[1]
        x2 = 0.9 * x1 + 0.1 * (size[1] + size[2])
        x3 = 0.9 * x2 + 0.1 * (1 + 2 * size[2])
        return size[0] ** 2 * (x1**2 + x2**2 + x3**2) / 2

    size = jnp.array([2.0, 0.7, -0.4])
    np.testing.assert_allclose(jax.jit(jax.grad(total))(size), jax.jit(jax.grad(by_hand))(size))


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_transfer_matrix_with_a_delay_on_each_path(seed):
    rng = np.random.default_rng(seed)
    num = rng.normal(size=(2, 2, 2)) * 10 ** rng.uniform(-6, 6, (2, 1, 1))
    den = [[np.poly(-rng.uniform(0.05, 2, 2)) for _ in range(2)] for _ in range(2)]
    delay, us = np.array([[1, 3], [2, 0]]), rng.normal(size=(STEPS, 2))
    found = open_loop(plants.from_system(control.tf(num.tolist(), den), 0.5, delay=delay), us)
    for i in range(2):
        paths = [
            scipy.signal.lsim((num[i, j], den[i][j]), late(us[:, j], delay[i, j]), np.arange(STEPS) / 2, interp=False)
            for j in range(2)
        ]
        np.testing.assert_allclose(found[:, i], paths[0][1] + paths[1][1], atol=1e-8 * np.abs(num[i]).max())


@pytest.mark.parametrize("time", [1e-4, 1, 1e4])
def test_system_starts_at_rest_with_states_as_large_as_its_output(time):
    plant = plants.from_system(scipy.signal.lti([], [-1 / time] * 3, 2 / time**3), time / 2, delay=2, u0=30)
    np.testing.assert_allclose(open_loop(plant, np.full((STEPS, 1), 30.0)), 60)
    assert 6 < np.abs(plant.x0).max() < 600


def test_built_in_plants_have_their_published_step_responses():
    t, ones = np.arange(STEPS), np.ones((STEPS, 1))

    def lag(gain, tau, delay):
        return gain * (1 - np.exp(-np.maximum(t - delay, 0) / tau))

    column = [lag(12.8, 16.7, 1) + 2 * lag(-18.9, 21, 3), lag(6.6, 10.9, 7) + 2 * lag(-19.4, 14.4, 3)]
    for plant, us, expected in (
        (plants.delayed_lag(), ones, lag(1, 10, 5)[:, None]),
        (plants.wood_berry(), ones * [1, 2], np.transpose(column)),
        (plants.inverse_response(), ones, response(control.c2d(SYSTEM, 1), ones)),
        (plants.two_mass(), ones, response(control.c2d(control.tf([0.02, 1], [1, 0.04, 2, 0, 0]), 0.3), ones)),
    ):
        np.testing.assert_allclose(open_loop(plant, us), expected, atol=1e-7)


def test_quadruple_tank_follows_johansson():
    def slope(_, h, v1, v2):
        q = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981 * h)
        fed = [q[2] + 0.43 * 3.14 * v1, q[3] + 0.34 * 3.29 * v2, 0.66 * 3.29 * v2, 0.57 * 3.14 * v1]
        return (fed - q) / [28, 32, 28, 32]

    plant = plants.quadruple_tank()
    np.testing.assert_allclose(slope(0, np.asarray(plant.x0), 3.15, 3.15), 0, atol=1e-12)
    times = 10 * np.arange(STEPS)
    expected = scipy.integrate.solve_ivp(slope, (0, times[-1]), plant.x0, t_eval=times, args=(4, 2), rtol=1e-10).y
    np.testing.assert_allclose(open_loop(plant, np.tile([4.0, 2], (STEPS, 1))), expected[:2].T, atol=1e-4)


def test_experiment_stores_draws_and_repeats_the_outputs(sadp_command, tmp_path, monkeypatch):
    (tmp_path / "e.toml").write_text(TEXT)
    drawn, legend = [], style.legend
    monkeypatch.setattr(style, "legend", lambda axes, *more: drawn.append(axes) or legend(axes, *more))
    assert sadp_command("run", "e.toml", "--out", "out")[0] == 0 and (tmp_path / "out/outputs.png").exists()
    direct = sadp.monte_carlo(PLANT, CONTROLLER, 0, 4, STEPS, reference=REFERENCE).bands["output"]
    for results in (sadp.load_results("out"), sadp.run_experiment("out/experiment.toml")):
        np.testing.assert_array_equal(results["gd"].bands["output"].sample, direct.sample)
    lines = {axes.get_ylabel(): {line.get_label(): line for line in axes.lines} for axes in drawn}
    np.testing.assert_allclose(lines["y1"]["gd"].get_ydata(), np.median(direct.sample[..., 0], 0))
    assert "reference" in lines["y1"] and "reference" not in lines["x1"]
    assert lines["y1"]["load changes"].get_xdata()[0] == 10


def test_sweep_over_gains_and_loads_compiles_once_and_checkpoints_know_the_load(tmp_path):
    experiment = sadp.load_experiment(tomllib.loads(TEXT))
    sadp.run_experiment(experiment, checkpoints=tmp_path / "c")
    compiled = studies_compiled()
    changes = [{"plant.num": [-4, 2]}, {"load": [{"step": 5, "value": 1}]}, {"plant.u0": 1}]
    costs = {sadp.run_experiment(experiment.with_settings(change))["gd"].total_cost[0] for change in changes}
    assert len(costs) == 3 and studies_compiled() == compiled
    with pytest.raises(ValueError, match="differ in the plant"):
        sadp.run_experiment(experiment.with_settings(changes[1]), checkpoints=tmp_path / "c")


def test_files_name_systems_and_output_functions(tmp_path):
    (tmp_path / "my.py").write_text(
        "import scipy.signal\nG = scipy.signal.lti([-5, 1], [30, 13, 1])\ndef h(x): return 2 * x[1]"
    )
    (tmp_path / "out").mkdir()
    for table, expected in (
        ('system = "my.py:G", dt = 1', PLANT.output(np.ones(2))),
        ('name = "pendulum", output = "my.py:h"', 2),
        ("A = [[1, 1], [0, 1]], B = [0, 1], output = [3, 1]", 4),
    ):
        (tmp_path / "e.toml").write_text(f'plant = {{ {table} }}\ncontrollers = [{{ scheme = "gd" }}]')
        write_experiment(tmp_path / "out/e.toml", sadp.load_experiment(tmp_path / "e.toml"), "")
        np.testing.assert_allclose(sadp.load_experiment(tmp_path / "out/e.toml").plant.output(np.ones(2)), expected)
    for table in ({"system": control.tf(2, [1, -0.5], 1)}, {"num": 2, "den": [1, -0.5], "discrete": True}):
        plant = sadp.load_experiment({"plant": table, "controllers": [{"scheme": "gd"}]}).plant
        np.testing.assert_allclose([plant.dynamics.A, plant.dynamics.B, plant.output.C], [[[0.5]], [[2]], [[1]]])


def test_the_manuals_file_loads():
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/experiments.md").read_text(encoding="utf-8"), re.S)[1]
    plant = sadp.load_experiment(tomllib.loads(text) | {"controllers": [{"scheme": "gd"}]}).plant
    gains = plant.output.C @ np.linalg.solve(np.eye(2) - plant.dynamics.A, plant.dynamics.B)
    np.testing.assert_allclose(gains, [[0.3, 1]])
    assert (plant.n_inputs, plant.dead_time.samples, plant.load[-1, 0]) == (1, (2,), -10)


def from_table(**table):
    return sadp.load_experiment({"plant": table, "controllers": [{}]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plants.linear(A, B, delay=1.5), "delay, in samples, must be a whole number"),
        (lambda: plants.linear(A, B, delay=-1), "must be between 0 and 10,000"),
        (lambda: plants.linear(A, B, delay=[1, 2]), "delay must be one number or 1"),
        (lambda: jax.grad(lambda d: plants.linear(A, B, delay=d))(1.0), "cannot be traced"),
        (lambda: plants.linear(A, B, output=[1, 0, 0]), "output must be a matrix of shape (1, 2)"),
        (lambda: plants.linear(A, B, output=lambda x, u: x), "output must be a JAX function of x with shape (2,), but"),
        (lambda: plants.linear(A, B, output=[1, 0], measurement_noise=[1, 1]), "must be one number or 1"),
        (lambda: plants.linear(A, B, load=np.ones((5, 2))), "load must be a matrix of shape (any, 1)"),
        (lambda: plants.linear(A, B, load=[0, np.nan]), "load must be finite"),
        (lambda: plants.linear(A, B, n_disturbances=1), "n_disturbances must be between 0 and 0"),
        (lambda: plants.from_system((1, [1, 1]), 1), "must be a transfer function or a StateSpace"),
        (lambda: plants.from_system(SYSTEM, 1, delay=[[1, 2]]), "a column for each input"),
        (lambda: plants.from_system(control.tf(1, [1, 0]), 1, u0=1), "cannot start at rest"),
        (lambda: plants.from_statespace(SYSTEM, 1), "from_system takes"),
        (lambda: sadp.simulate(PLANT, sadp.paper_controller(unit_cost()), 0), "the cost is on the outputs"),
        (lambda: from_table(num=[1], den=[1, 1]), "plant: a transfer function needs dt"),
        (lambda: from_table(num=[[1], [2]], den=[1, 1], dt=1), "num must be a list of coefficients"),
        (lambda: from_table(num=[[[1], [2]]], den=[1, 1], dt=1), "an entry for each input"),
        (lambda: from_table(A=1, B=1, C=1), "C is given as 'output'"),
    ],
)
def test_mistakes_name_their_cause(call, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        call()
