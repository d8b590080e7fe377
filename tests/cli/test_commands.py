import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from sadp_jax import cli
from sadp_jax.cli import runtime, terminal
from sadp_jax.plots import paper as figures
from sadp_jax.studies import paper, statistics


def test_help_does_not_import_jax():
    code = """
import sys
from sadp_jax.cli import app, main
for command in app.registered_commands:
    assert main([command.callback.__name__, "--help"]) == 0
assert main([]) == 0 and "jax" not in sys.modules and "matplotlib" not in sys.modules
"""
    assert "--resume" in subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["paper", "--runs", "0"], 2, "--runs"),
        (["paper", "--noise", "inf"], 1, "--noise must be finite"),
        (["paper", "--precision", "16"], 2, "--precision"),
        (["papr"], 2, "No such command"),
        (["run", "missing.toml"], 1, "missing.toml"),
        (["run", "e.toml", "--processes", "2"], 1, "go together"),
        (["sweep", "e.toml", "--set", "beta"], 1, "KEY=VALUE"),
    ],
)
def test_errors_take_one_line(arguments, status, message, sadp_command):
    found, output, error = sadp_command(*arguments)
    assert (found, output, error.count("\n")) == (status, "", 1) and message in error


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_a_missing_gpu_gives_the_install_hint(sadp_command):
    status, _, error = sadp_command("paper", "--device", "gpu")
    assert status == 1 and ".[cuda]" in error


def test_plants(sadp_command):
    listed = {
        plant["name"]: (plant["states"], plant["inputs"]) for plant in json.loads(sadp_command("plants", "--json")[1])
    }
    assert len(listed) == 14 and listed["boeing747"] == (4, 2)


@pytest.mark.slow
def test_paper(sadp_command, tmp_path, drawn):
    status, output, _ = sadp_command("paper", "--runs", 32, "--out", "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert status == 0 and "sADP-Q beats MPC" in output and "optimum" in output
    assert all((tmp_path / "out" / name).read_bytes().startswith(b"\x89PNG") for name in figures.FILES)
    assert summary["yardsticks"] == pytest.approx({"no_control": 1.757, "optimum": 1.584}, abs=1e-3)
    medians = {row["scheme"]: row["median"]["value"] for row in summary["costs"] if row["noise"] == 0.01}
    assert medians == pytest.approx({"gd": 3730, "mpc": 3028, "adp-q": 277, "sadp-q": 178}, rel=0.01)
    assert [claim["verdict"] for claim in summary["claims"] if claim["noise"] == 0.01] == ["holds"] * 7
    states, costs = drawn["fig2_states.png"].axes[0], drawn["total_costs.png"].axes[1]
    assert states.get_legend_handles_labels()[1] == ["GD", "MPC", "ADP-Q", "sADP-Q"] and costs.get_title() == "σ = 0.01"
    assert [label.xy[0] for label in costs.texts] == pytest.approx(list(medians.values()))


@pytest.mark.parametrize(
    ("low", "high", "verdict"),
    [(7, 9, "holds"), (1, 3, "does not hold"), (5, 8, "not shown"), (-np.inf, np.inf, "not shown")],
)
def test_verdicts_follow_the_interval(low, high, verdict):
    assert paper._verdict(statistics.Interval(low, low, high), 6, 10) == verdict


@pytest.mark.parametrize(
    ("interval", "text"),
    [
        ((178.6712, 178.6581, 178.6843), "178.67 [178.66, 178.68]"),
        ((-123456.78, -123456.9, -123456.66), "-123456.8 [-123456.9, -123456.7]"),
        ((2.00001e9, 2e9, 2.00003e9), "2.00001e+09 [2e+09, 2.00003e+09]"),
        ((12345.6, 1.23456, np.inf), "12346 [1.235, inf]"),
        ((1.23456, 1.0, 2.0), "1.235 [1, 2]"),
        ((0.3, 0.3, 0.1 + 0.2), "0.3 [±0]"),
        ((0.0, 0.0, 0.0), "0 [±0]"),
        ((np.inf, -np.inf, np.inf), "inf"),
    ],
)
def test_an_interval_has_the_digits_that_tell_its_ends_apart(interval, text):
    assert terminal.number(statistics.Interval(*interval)) == text


def test_a_truncated_entry_of_the_cache_is_repaired(sadp_command, monkeypatch):
    def command(*_, **__):
        def program_to_damage(x):
            return x + 1

        runtime.start()
        assert jax.jit(program_to_damage)(1) == 2

    monkeypatch.setattr(cli, "app", command)
    assert sadp_command() == (0, "", "")
    (entry,) = Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).glob("*program_to_damage*")
    entry.write_bytes(entry.read_bytes()[:100])
    status, _, warning = sadp_command()
    assert status == 0 and warning.count("\n") == 1 and "had a damaged entry" in warning
    assert entry.stat().st_size > 100 and sadp_command() == (0, "", "")
