"""The exported C against an agent that runs on XLA, each in a closed loop of its own."""

import json
import re
import shutil
import subprocess
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import DATA, A, B, unit_cost

import sadp_jax as sadp
from sadp_jax.compiler import toolchain

STRICT = ["cc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
SANITISED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
SIGNALS = ("y", "reference", "applied", "disturbance")
needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")


@pytest.fixture(autouse=True)
def agents_run_on_xla(monkeypatch):
    monkeypatch.setenv(toolchain.SWITCH, "0")


@contextmanager
def running(folder):
    """The export in `folder` as a function like `Agent.act`, which also returns the names of the flags."""
    subprocess.run([*STRICT, *SANITISED, "-I.", DATA / "driver.c", "sadp.c", "-lm"], cwd=folder, check=True)
    bits = re.findall(r"#define SADP_(\w+) (\d+)u", (folder / "sadp.h").read_text())
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([folder / "a.out"], env={"ASAN_OPTIONS": "detect_leaks=0"}, **pipes) as process:

        def act(**given):
            signals = [np.ravel(given.get(name, [])).tolist() for name in SIGNALS]
            print(*(word for signal in signals for word in (len(signal), *signal)), file=process.stdin, flush=True)
            flags, *u = process.stdout.readline().split()
            return np.array(u, float), {name.lower() for name, bit in bits if int(flags) & int(bit)}

        yield act
    assert process.returncode == 0


def with_flags(agent):
    def act(**given):
        return agent.act(**given), {name for name in sadp.control.report.FLAGS if getattr(agent.info, name)}

    return act


def close_loop(act, steps=1000, rough=False, preview=0, disturbed=False, A=A):
    """Rough means lost samples, an actuator that sticks, new references and a load."""
    rng, x, actions, flags, extra = np.random.default_rng(0), np.array([1.0, 0]), [], [], {}
    references = np.outer(np.where(np.arange(steps + preview) < 600, 1.0, -2.0), [1, 0])
    for k in range(steps):
        lost, load = rough & (rng.random(3) < 0.03), 0.2 * rough * np.sign(np.sin(k / 40))
        extra |= {"reference": references[k : k + 1 + k % (preview + 1)]} if rough and k > 300 else {}
        extra |= {"disturbance": [np.nan if lost[2] else load]} if disturbed else {}
        u, raised = act(y=np.where(lost[:2], np.nan, x + 0.01 * rng.normal(size=2)), **extra)
        actions.append(u), flags.append(raised)
        extra = {"applied": u / 2} if rough and k % 97 == 96 else {}
        x = A @ x + B @ (extra.get("applied", u) + load) + 0.02 * rng.normal(size=2)
    return np.array(actions), flags


def compare(agent, folder, **loop):
    with running(folder) as act:
        found, raised = close_loop(act, **loop)
    expected, flags = close_loop(with_flags(agent), **loop)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)
    assert raised == flags
    return set().union(*flags)


def own_cost(x, u):
    return jnp.log(jnp.cosh(x[0])) + x @ jnp.array([[1.0, 0.2], [0.2, 0.5]]) @ x + 0.1 * u[0] ** 2


@needs_cc
@pytest.mark.slow
def test_the_practical_controller_goes_on_as_the_agent_does(tmp_path):
    limits = {"u_min": -0.9, "u_max": 0.9, "y_min": [-1.5, -np.inf], "du_max": 0.5}
    others = {"horizon": 3, "preview": 2, "n_disturbances": 1, "backup": sadp.pid([[0.8, 0.3]], [[0.02, 0]])}
    agent = sadp.Agent(sadp.controller(unit_cost(), **limits, **others), seed=3)
    close_loop(with_flags(agent), steps=3, disturbed=True)
    agent.export(tmp_path)
    flags = compare(agent, tmp_path, rough=True, preview=2, disturbed=True)
    assert flags >= {"probing", "saturated", "missing", "limited", "backup"}
    code = (tmp_path / "sadp.c").read_text()
    assert set(re.findall(r"#include (\S+)", code)) == {'"sadp.h"', "<math.h>"}
    assert "const float " not in code  # a number in single precision would be rounded otherwise than by XLA
    loops = re.findall(r"\b(?:for|while|do|goto)\b.*", code)
    assert len(loops) > 100 and all(
        re.match(r"for \(int (\w+) = 0; \1 < [\d +]+( && \w+)?; \1\+\+\)", line) for line in loops
    )


@needs_cc
def test_a_published_controller_with_its_own_cost_and_optimiser(tmp_path):
    agent = sadp.Agent(sadp.paper_controller(own_cost, optimizer=optax.adam, beta=0.01, n_states=2, n_inputs=1))
    agent.export(tmp_path)
    compare(agent, tmp_path, A=0.8 * A)


@needs_cc
@pytest.mark.slow
def test_the_nonlinear_controller_goes_on_as_the_agent_does(tmp_path):
    """Step by step on the same readings: its search has ties, which rounding breaks, so two loops would part."""
    agent = sadp.Agent(sadp.nonlinear_controller(unit_cost(), -2, 2, ranges=[(-3, 3)] * 2, horizon=5, max_features=6))
    agent.export(tmp_path)
    rng, x, flags = np.random.default_rng(0), np.array([1.0, 0]), set()
    with running(tmp_path) as act:
        for k in range(100):
            given = {"y": np.where([k % 30 == 29, False], np.nan, x + 0.01 * rng.normal(size=2))}
            given["applied"] = np.asarray(agent.state.action)
            (u, raised), (expected, wanted) = act(**given), with_flags(agent)(**given)
            assert u == pytest.approx(expected, abs=1e-6) and raised == wanted
            x, flags = A @ x + B @ u, flags | raised
    assert flags >= {"probing", "missing"} and np.abs(x).max() < 0.1


@needs_cc
def test_a_pid(tmp_path):
    agent = sadp.Agent(sadp.pid([[0.8, 0.3]], [[0.02, 0]], [[0.1, 0]], -0.9, 0.9, du_max=0.5))
    agent.export(tmp_path)
    assert compare(agent, tmp_path, rough=True) >= {"saturated", "missing"}


def small(cost=None, **settings):
    return sadp.Agent(sadp.paper_controller(cost or unit_cost(), "gd", window=1, n_states=2, n_inputs=1, **settings))


@needs_cc
def test_single_precision_and_a_refused_step_that_changes_nothing(tmp_path):
    agent = small(beta=0.01)
    agent.export(tmp_path, precision=32)
    assert "typedef float sadp_real" in (tmp_path / "sadp.h").read_text()
    with running(tmp_path) as act:
        for k in range(5):
            u, raised = act(y=[1, k])
            assert u == pytest.approx(agent.act([1, k]), rel=1e-5) and not raised
            for bad in ({"y": [np.inf, 0]}, {"y": [1, 1], "reference": [np.nan, 0]}, {}):
                assert act(**bad) == (u, {"refused"})


@needs_cc
def test_two_prefixes_share_a_program_with_the_example(tmp_path):
    left, right = small(beta=0.01), small(beta=0.2)
    left.export(tmp_path, prefix="left")
    assert [path.name for path in right.export(tmp_path, prefix="right")] == ["right.h", "right.c", "right.md"]
    subprocess.run([*STRICT, "-include", "right.h", "main.c", "left.c", "right.c", "-lm"], cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "a.out"], input="1 0\n1 2\n0 1\n", text=True)
    expected = [[*left.act(y), 0] for y in ([1, 0], [1, 2], [0, 1])]
    np.testing.assert_allclose(np.loadtxt(printed.splitlines()), expected, rtol=1e-12)


def halved_until_small(x):
    return jax.lax.while_loop(lambda size: size > 1, lambda size: size / 2, jax.lax.stop_gradient(x @ x))


@pytest.mark.parametrize(
    ("factor", "cause"),
    [
        (lambda x: jnp.sort(jax.lax.stop_gradient(x))[0], "the operation sort"),
        (lambda x: jax.debug.print("{}", x) or 1, "the operation debug_"),
        (halved_until_small, "the operation while has no counter"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(factor, cause, tmp_path):
    with pytest.raises(ValueError, match=f"cannot be exported: {cause}"):
        small(lambda x, u: factor(x) * u @ u).export(tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_nothing_of_the_users_is_lost(tmp_path):
    agent = small()
    agent.export(tmp_path)
    (tmp_path / "main.c").write_text("edited")
    (tmp_path / "motor.c").write_text("mine")
    assert len(agent.export(tmp_path)) == 3
    for arguments, cause in (
        ({"prefix": "motor"}, "motor.c was not written by an export"),
        ({"prefix": "../x"}, "prefix must be a letter"),
        ({"prefix": "math"}, "a file of that name"),
        ({"precision": 16}, "precision must be 32 or 64"),
        ({"folder": tmp_path / "motor.c"}, "a file is in the way"),
    ):
        with pytest.raises(ValueError, match=cause):
            agent.export(**{"folder": tmp_path} | arguments)
    assert [(tmp_path / name).read_text() for name in ("main.c", "motor.c")] == ["edited", "mine"]
    assert not (tmp_path / "motor.h").exists()


def test_the_command_exports_a_saved_agent(sadp_command, tmp_path):
    (tmp_path / "study.toml").write_text(
        '[plant]\nname = "paper"\n[[controllers]]\nname = "a"\n[[controllers]]\nname = "*/ b"\nscheme = "gd"\n'
    )
    agent = sadp.Agent(sadp.load_experiment("study.toml").controllers["*/ b"])
    agent.learn([[1, 0], [2, 1], [0, 3]], [[1], [-1]])
    agent.save("agent.npz")
    agent.export("direct", precision=32)
    status, out, _ = sadp_command(
        "export", "study.toml", "--controller", "*/ b", "--agent", "agent.npz", "--precision", 32, "--json"
    )
    assert status == 0 and json.loads(out)["files"] == ["sadp.h", "sadp.c", "sadp.md", "main.c"]
    assert (tmp_path / "export/sadp.c").read_text() == (tmp_path / "direct/sadp.c").read_text()
    status, _, error = sadp_command("export", "study.toml", "--controller", "c")
    assert status == 1 and "--controller" in error


@needs_cc
@pytest.mark.skipif(shutil.which("c++") is None, reason="no C++ compiler")
def test_cpp_can_call_it_and_restores_only_its_own_state(tmp_path):
    for prefix, gain in (("one", 2), ("two", 3)):
        sadp.Agent(sadp.pid(gain, 1)).export(tmp_path, prefix=prefix)
    (tmp_path / "sketch.cpp").write_text("""
        #include <cstddef>
        #include <cstring>
        #include "one.h"
        #include "two.h"
        static one_state state, later;
        static two_state other;
        int main() {
          one_real y[1] = {0}, r[1] = {1}, u[1];
          one_inputs inputs = {y, r, NULL, NULL, 0};
          one_init(&state), one_step(&state, &inputs, u);
          two_learnt foreign;
          std::memcpy(&foreign, &state.learnt, sizeof foreign);
          if (two_restore(&other, &foreign) || !one_restore(&later, &state.learnt)) return 1;
          one_step(&later, &inputs, u);
          return u[0] != 4;
        }""")
    subprocess.run("cc -c one.c two.c && c++ sketch.cpp one.o two.o && ./a.out", shell=True, cwd=tmp_path, check=True)
    refused = subprocess.run(["c++", "-x", "c++", "-c", "one.c"], cwd=tmp_path, capture_output=True, text=True)
    assert refused.returncode and refused.stderr.count("error:") == 1 and "C compiler" in refused.stderr
