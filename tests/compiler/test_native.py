"""Agents and studies that run as C: their results, their cache, and what happens when either is of no use."""

import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import A, B, unit_cost

import sadp_jax as sadp
from sadp_jax import fallback
from sadp_jax.agent import programs
from sadp_jax.compiler import cache, naming, native, toolchain
from sadp_jax.control.estimators.arx import level
from sadp_jax.pytree import Layout
from sadp_jax.simulation import chunks

pytestmark = pytest.mark.skipif(toolchain.find() is None, reason="no C compiler")
PID = sadp.pid(2.0, n_states=1, n_inputs=1)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: str(tmp_path / "cache"))
    return tmp_path / "cache"


def first_action(controller=PID):
    """As a new process would find it."""
    programs.programs.cache_clear()
    return sadp.Agent(controller).act([1.5])[0]


def forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail(f"{name} was called"))


def test_the_second_process_neither_traces_nor_compiles(folder, monkeypatch):
    assert first_action() == -3
    forbid(monkeypatch, jax, "make_jaxpr")
    assert first_action(sadp.pid(4.0, n_states=1, n_inputs=1)) == -6


def test_a_users_function_is_known_by_what_it_computes(folder):
    def descent(weight):  # one function with one name, but another closure
        return sadp.paper_controller(lambda x, u: weight * u @ u, "mpc", 1, beta=0.1, n_states=1, n_inputs=1)

    assert naming.name(Layout.of(descent(1))) is None
    assert [first_action(descent(weight)) for weight in (1, 2, 1)] == pytest.approx([0.8, 0.6, 0.8])


def both_costs(plant, controller):
    return [sadp.simulate(plant, controller, 0, 2).total_cost, *sadp.monte_carlo(plant, controller, 0, 1, 2).total_cost]


def test_a_plant_is_known_by_what_it_closes_over(folder):
    def costs(pole):
        plant = sadp.plants.from_function(lambda x, u: pole * x, [1.0], 1)
        return both_costs(plant, sadp.pid(0.0, cost=unit_cost(1)))

    for pole, cost in ((2, 2.5), (np.array([3.0]), 5), (np.array([1.0]), 1), (2, 2.5)):
        assert costs(pole) == pytest.approx([cost, cost])
    assert len(list(folder.glob("*.native"))) == 6


def test_other_numbers_compile_nothing(monkeypatch):
    def results(gain, limit):
        controller = sadp.pid(gain, u_min=-limit, u_max=limit, du_max=limit, cost=unit_cost(1))
        return [*sadp.Agent(controller).act([1.0]), *both_costs(sadp.plants.linear(gain, 1, x0=[1]), controller)]

    results(1.0, 5.0)
    forbid(monkeypatch, native, "source")
    assert results(0.5, 0.25) == pytest.approx([-0.25, 0.5703125, 0.5703125])


def test_a_name_changes_with_all_that_a_program_depends_on(monkeypatch):
    controller = sadp.controller(unit_cost())
    others = [
        replace(controller, preview=1),
        sadp.controller(unit_cost(), objective="stacked"),
        sadp.controller(unit_cost(3)),
        replace(controller, actor=replace(controller.actor, radius=2.0)),
        replace(controller, estimator=replace(controller.estimator, drifting=level.Tuning(drift=0.1))),
        replace(controller, rules=controller.rules[:-1]),
    ]
    names = [naming.name(Layout.of(one)) for one in (controller, *others)]
    for owner, name, value in ((sadp, "__version__", "9"), (jax, "__version__", "9")):
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, value)
            names.append(naming.name(Layout.of(controller)))
    assert None not in names and len(set(names)) == len(names)
    assert naming.name(Layout.of(sadp.controller(unit_cost(), -1, 1))) == names[0]


@pytest.mark.filterwarnings("error")
def test_a_damaged_or_unwritable_cache_costs_only_time(folder, monkeypatch):
    first_action()
    contents = {entry: entry.read_bytes() for entry in folder.iterdir()}
    for damage in (
        lambda own: own[: len(own) // 2],
        lambda own: next(c for c in contents.values() if c[32:] != own[32:]),
    ):
        for entry, own in contents.items():
            entry.write_bytes(damage(own))
        assert first_action() == -3
        assert {entry: entry.read_bytes() for entry in folder.iterdir()} == contents
    monkeypatch.setattr(cache, "folder", lambda: str(next(folder.iterdir()) / "below a file"))
    assert first_action() == -3


def test_the_cache_can_be_turned_off_and_stays_small(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        cache.store("a", b"1")
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not folder.exists()
    for key in "abcd":
        cache.store(key, bytes(80))
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize(
    ("take_away", "warning"),
    [
        (lambda patch: patch.setenv(toolchain.SWITCH, "no-such-compiler"), "compiling C failed .*no-such-compiler"),
        (lambda patch: patch.setattr(native, "source", lambda *_: "not C"), "compiling C failed .*error"),
        (lambda patch: patch.setattr(native, "lower", None), "the translation to C failed"),
    ],
)
def test_xla_takes_over_from_c_that_fails(take_away, warning, folder, monkeypatch):
    take_away(monkeypatch)
    with pytest.warns(RuntimeWarning, match=warning):
        assert first_action() == -3


@pytest.mark.filterwarnings("error")
def test_xla_takes_over_quietly_where_c_is_not_wanted_or_cannot_do(folder, monkeypatch):
    def cost(x, u):
        return jnp.sort(jax.lax.stop_gradient(jnp.array([x[0], 1])))[0] * u @ u

    assert first_action(sadp.paper_controller(cost, "mpc", 1, beta=0.1, n_states=1, n_inputs=1)) == 1
    assert sadp.how_it_ran() == ("XLA", "the operation sort cannot be written in C")
    monkeypatch.setenv(fallback.SWITCH, "1")
    forbid(monkeypatch, toolchain, "_examine")
    assert first_action() == -3


@pytest.mark.parametrize("double", [True, False])
def test_runs_in_lanes_equal_runs_on_xla(double, monkeypatch):
    def study():
        plant = sadp.plants.linear(A, B, x0=[1, 0], process_noise=0.3, delay=1)
        controller = sadp.pid([[0.3, 0.1]], u_min=-0.4, u_max=0.4)
        return sadp.monte_carlo(plant, controller, 0, 37, 40, limit=3, y_max=1.0, points=7)

    with jax.enable_x64(double):
        found = study()
        assert sadp.how_it_ran() == ("C", "")
        monkeypatch.setenv(toolchain.SWITCH, "0")
        expected = study()
        assert sadp.how_it_ran().engine == "XLA" and "no C compiler" in sadp.how_it_ran().reason
    chunks._compile.cache_clear()
    assert 0 < found.diverged.sum() < 37
    for one, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9 if double else 1e-3, atol=1e-14 if double else 1e-5)


ENDLESS = """
import os, signal, threading, jax, sadp_jax as sadp
from sadp_jax.compiler import library
run = library.Function._run
def interrupted_soon(*arguments):
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    library.Function._run = run
    run(*arguments)
plant = sadp.plants.from_function(lambda x, u: jax.lax.while_loop(lambda x: x[0] < 2, lambda x: -x, x), [1.0], 1)
signal.signal(signal.SIGINT, signal.default_int_handler)
for study in (sadp.simulate, sadp.monte_carlo):
    library.Function._run = interrupted_soon
    try:
        study(plant, sadp.pid(1.0), 0, steps=5)
    except KeyboardInterrupt:
        print("stopped")
"""


def test_ctrl_c_stops_a_loop_that_never_ends():
    done = subprocess.run([sys.executable, "-c", ENDLESS], capture_output=True, text=True, timeout=120)
    assert done.stdout.split() == ["stopped"] * 2, done.stderr
