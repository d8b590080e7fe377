import csv
import json
import re
import shutil
import tomllib

import numpy as np
import pytest
from support import DATA, A, B, studies_compiled

import sadp_jax as sadp
from sadp_jax import capacity
from sadp_jax.files import output
from sadp_jax.plots import experiment as figures
from sadp_jax.simulation import chunks, monte_carlo

FILE = DATA / "experiment_v1.toml"
TEXT = FILE.read_text(encoding="utf-8")
NAME = "=A1 [b] $x_1"


def read_csv(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_run_writes_everything_and_repeats_exactly(sadp_command, tmp_path, drawn):
    status, printed, _ = sadp_command("run", FILE, "--out", "one")
    assert status == 0 and NAME in printed and "12 of 12" in printed
    names = {"summary.json", "experiment.toml", "runs.csv", "results.npz", *figures.RUN_FILES}
    assert {path.name for path in (tmp_path / "one").iterdir()} == names
    rows, results = read_csv("one/runs.csv"), sadp.load_results("one")
    assert rows[0]["controller"] == "'" + NAME and rows[-1]["diverged"] == "1"
    np.testing.assert_array_equal([float(row["total_cost"]) for row in rows[:12]], results[NAME].total_cost)

    reference = np.repeat([[0, 0], [0, 0.5]], [10, 20], 0)
    plant = sadp.plants.paper(0.1)
    direct = sadp.monte_carlo(plant, sadp.paper_controller(plant.cost, beta=0.01), 5, 12, 30, reference=reference)
    np.testing.assert_array_equal(direct.total_cost, results[NAME].total_cost)

    for file, signal, entry in (("states.png", "x", 1), ("inputs.png", "u", 0)):
        line = drawn[file].axes[entry].lines[0]
        median = np.median(direct.bands[signal].sample[..., entry], 0)
        np.testing.assert_allclose(line.get_xydata(), np.c_[range(30), median])
    states, totals = drawn["states.png"].axes, drawn["costs.png"].axes[1]
    assert [text.get_text().strip() for text in states[0].get_legend().texts] == [NAME, "_wild", "reference"]
    np.testing.assert_array_equal(states[1].lines[-1].get_ydata(), reference[:, 1])
    assert [label.xy[0] for label in totals.texts] == pytest.approx([np.median(direct.total_cost)])
    assert "12 of 12 diverged" in totals.get_yticklabels()[1].get_text()

    summary = json.loads(sadp_command("run", "one/experiment.toml", "--json")[1])
    assert read_csv(f"{summary['out']}/runs.csv") == rows
    assert summary["settings"]["controllers"][0]["alpha"] == 0.1 and "jax" in summary["versions"]
    assert summary["controllers"]["_wild"]["median"]["value"] is None


def test_version_1_files_open():
    stored, now = sadp.load_results(DATA / "results_v1.npz"), sadp.run_experiment(FILE)
    np.testing.assert_allclose(stored[NAME].total_cost, now[NAME].total_cost, rtol=1e-6)
    np.testing.assert_allclose(stored[NAME].bands["x"].quantile(0.5), now[NAME].bands["x"].quantile(0.5), atol=1e-6)
    assert stored["_wild"].diverged.all()
    model = sadp.LinearModel.load(DATA / "model_v1.npz")
    np.testing.assert_array_equal(np.c_[model.A, model.B, model.offset], np.c_[A, B, [0.5, -1]])
    assert (model.lags, model.to_statespace().dt) == (0, 0.1)


def test_results_are_never_overwritten_without_force(sadp_command, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/runs.csv").write_text("mine")
    status, _, error = sadp_command("run", FILE, "--out", "out")
    assert status == 1 and "--force" in error and (tmp_path / "out/runs.csv").read_text() == "mine"
    assert sadp_command("run", FILE, "--out", "out", "--force")[0] == 0 and len(read_csv("out/runs.csv")) == 24


def test_an_unwritable_folder_is_found_before_the_work(sadp_command, tmp_path, monkeypatch):
    monkeypatch.setattr(chunks.Workers, "run", lambda *_: pytest.fail("the work started"))
    (tmp_path / "file").touch()
    status, _, error = sadp_command("run", FILE, "--out", "file/out")
    assert status == 1 and error == "error: cannot write to the folder file/out: a file is in the way\n"


def test_ctrl_c_leaves_no_results_and_resume_finishes(sadp_command, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(figures, "draw_run", interrupt)
        assert sadp_command("run", FILE, "--out", "out")[0] == 130
    assert [path.name for path in (tmp_path / "out").iterdir()] == [".progress"]
    assert "--resume" in sadp_command("run", FILE, "--out", "out")[2]
    (tmp_path / "other.toml").write_text(TEXT.replace("seed = 5", "seed = 6"), encoding="utf-8")
    assert "differ in seed" in sadp_command("run", "other.toml", "--out", "out", "--resume")[2]
    with monkeypatch.context() as patch:
        patch.setattr(chunks.Workers, "_call", lambda *_: pytest.fail("finished runs ran again"))
        assert sadp_command("run", FILE, "--out", "out", "--resume")[0] == 0
    np.testing.assert_array_equal(sadp.load_results("out")[NAME].total_cost, sadp.run_experiment(FILE)[NAME].total_cost)
    assert not (tmp_path / "out/.progress").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("runs =", "rnus =", "rnus is not a known key; did you mean 'runs'"),
        ("beta = 10.0", "betta = 1", "controllers[2].betta is not a known key; did you mean 'beta'"),
        (
            "beta = 10.0",
            "u_max = 1",
            "controllers[2].u_max is a setting of the practical, pid, lqr and nonlinear schemes only",
        ),
        ("beta = 10.0", "beta = 'high'", "controllers[2].beta must be a number, got 'high'"),
        ("beta = 10.0", "horizon = 0", "controllers[2]: horizon must be between 1"),
        ("beta = 10.0", "steps = 5", "steps itself belongs above the first table"),
        ('"sadp-q"', '"sadpq"', "controllers[1].scheme must be one of"),
        ("runs = 12", "runs = 1.5", "runs must be a whole number"),
        ("runs = 12", "runs = 0", "runs must be greater than or equal to 1"),
        ("version = 1", "version = 2", "version 2 is newer"),
        ('"paper"', '"pendulm"', "did you mean 'pendulum'"),
        ('name = "paper"', "A = [[1, 2], [3]]\nB = 1", "plant.A must have rows of equal length"),
        ('name = "paper"', "A = [[1, 2], [3, 4]]\nB = [1, 2, 3]", "plant: B must be a matrix of shape (2, any)"),
        ('name = "paper"', "A = 1", "needs B"),
        ('name = "paper"', 'name = "paper"\ndt = 0.1', "takes no dt"),
        ('name = "paper"', 'function = "no.py:f"\nx0 = 1\nn_inputs = 1', "there is no file"),
        ("measurement = 0.1", "measurement = true", "noise.measurement must hold numbers"),
        ("measurement = 0.1", "measurement = [1, 2, 3]", "noise: measurement must be one number or 2"),
        ("[noise]", "[cost]\nQ = [1, 2, 3]\n[noise]", "cost: Q must be a number, 2 diagonal entries or 2×2"),
        ("[0.0, 0.5]", "[0.0]", "reference[1]: value must be a vector of length 2"),
        ("[[reference]]", "[reference]", "[[double brackets]]"),
        ('"_wild"', f'"{NAME}"', "is used twice"),
        ("seed = 5", "seed 5", "line 4"),
    ],
)
def test_mistakes_are_reported_with_their_place(old, new, message, sadp_command, tmp_path):
    (tmp_path / "bad.toml").write_text(TEXT.replace(old, new), encoding="utf-8")
    status, printed, error = sadp_command("run", "bad.toml")
    assert (
        (status, printed, error.count("\n")) == (1, "", 1)
        and error.startswith("error: bad.toml: ")
        and message in error
    )
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(("name", "encoding"), [("котёл", "cp1251"), ("锅炉", "gbk")])
def test_a_name_in_another_code_page_is_not_garbled_silently(name, encoding, tmp_path):
    (tmp_path / "e.toml").write_text(f"# {name}\n" + TEXT.replace("_wild", name), encoding=encoding)
    with pytest.warns(UserWarning, match=r"e\.toml is not UTF-8.* line 19 `name = .*save the file as UTF-8"):
        sadp.load_experiment(tmp_path / "e.toml")


@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_experiment_files_in_any_encoding(encoding, tmp_path):
    (tmp_path / "e.toml").write_text(TEXT.replace("_wild", "Kühler"), encoding=encoding, newline="\r\n")
    assert list(sadp.load_experiment(tmp_path / "e.toml").controllers) == [NAME, "Kühler"]


def test_own_files_come_along_as_they_were_when_the_study_began(sadp_command, tmp_path, monkeypatch):
    files = {
        "parts/constants.py": "RATE = -0.5",
        "my.py": "from parts.constants import RATE\ndef slope(x, u): return RATE * x + u",
        "elsewhere/cost.py": "def r(x, u): return x @ x",
        "e.toml": """runs = 1
steps = 9
plant = { function = "my.py:slope", dt = 0.1, x0 = [4], n_inputs = 1 }
cost = { function = "elsewhere/cost.py:r" }
controllers = [{ scheme = "gd", window = 1, beta = 0 }]""",
    }
    for name, text in files.items():
        (tmp_path / "own" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "own" / name).write_text(text)
    run = chunks.Workers.run
    with monkeypatch.context() as patch:
        patch.setattr(chunks.Workers, "run", lambda *arguments: shutil.rmtree("own") or run(*arguments))
        assert sadp_command("run", "own/e.toml", "--out", "out")[0] == 0
    expected = np.sum((2 + 2 * np.exp(-0.05 * np.arange(9))) ** 2)
    assert sadp.run_experiment("out/experiment.toml")["gd"].total_cost == pytest.approx([expected])


def test_force_spares_the_experiment_itself_and_mixes_no_studies(sadp_command, tmp_path):
    (tmp_path / "experiment.toml").write_text(TEXT, encoding="utf-8")
    assert "itself" in sadp_command("run", "experiment.toml", "--out", ".", "--force")[2]
    assert sadp_command("run", FILE, "--out", "out")[0] == 0
    (tmp_path / "out/notes.txt").touch()
    assert sadp_command("sweep", FILE, "--set", "seed=1", "--out", "out", "--force")[0] == 0
    assert (tmp_path / "out/notes.txt").exists() and not (tmp_path / "out/results.npz").exists()


def test_one_command_at_a_time_uses_a_folder(sadp_command, tmp_path):
    with output.results_folder(tmp_path / "out", [], force=False) as staging:
        assert "in use" in sadp_command("run", FILE, "--out", "out", "--force")[2] and staging.exists()


def test_init_writes_a_file_that_runs(sadp_command):
    assert sadp_command("init")[0] == 0 and "--force" in sadp_command("init")[2]
    status, printed, _ = sadp_command("run", "experiment.toml", "--json")
    assert status == 0 and all(row["diverged"] == 0 for row in json.loads(printed)["controllers"].values())
    lagged, pi = sadp.load_results("results/experiment").values()
    np.testing.assert_allclose(lagged.bands["output"].mean[-1], [2], atol=0.01)
    np.testing.assert_allclose(lagged.bands["u"].mean[-10:].mean(), 2.5, atol=0.05)  # the load is -0.5, the gain 1
    late = [np.abs(result.bands["output"].mean[-80:] - 2).mean() for result in (lagged, pi)]
    assert late[0] < late[1] < 0.1


@pytest.mark.filterwarnings("ignore:the sweep overrides")
@pytest.mark.parametrize("grid", [["beta=1e-3,.01,10"], ["beta=1e-3,.01,10", "noise.measurement=0,0.1"]])
def test_sweep_compiles_once_and_writes_tidy_tables(grid, sadp_command, tmp_path, drawn):
    sadp.sweep(FILE, {"seed": [0]})
    compiled = studies_compiled()
    assert sadp_command("sweep", FILE, *(f"--set={entry}" for entry in grid), "--out", "out")[0] == 0
    assert studies_compiled() == compiled
    rows = read_csv("out/sweep.csv")
    assert len(rows) == 6 * len(grid) and len(read_csv("out/runs.csv")) == 12 * len(rows)
    assert [row["divergence_rate"] for row in rows if row["beta"] == "10"] == ["1.0"] * 2 * len(grid)
    row = [row for row in rows if row["beta"] == "0.01"][-1]
    assert float(row["median_cost"]) == pytest.approx(np.median(sadp.run_experiment(FILE)[NAME].total_cost))
    assert all((tmp_path / "out" / name).stat().st_size > 5000 for name in figures.SWEEP_FILES)
    for file, column, scale in (("cost.png", "median_cost", 1), ("divergence.png", "divergence_rate", 100)):
        panel = drawn[file].axes[0]
        shown = panel.images[0].get_array().T.filled(np.nan) if panel.images else panel.lines[0].get_ydata()
        expected = np.array([scale * float(row[column]) for row in rows[::2]])
        np.testing.assert_allclose(np.ravel(shown), np.where(np.isinf(expected), np.nan, expected))


def test_a_sweep_that_makes_two_controllers_one_says_so(recwarn):
    with pytest.warns(UserWarning, match="overrides all that tells the controllers .* and '_wild' apart"):
        sadp.sweep(FILE, {"beta": [0.01]})
    sadp.sweep(FILE, {"controllers._wild.beta": [0.01, 0.02]})
    sadp.sweep(FILE, {"alpha": [0.2]})
    assert not recwarn.list


@pytest.mark.parametrize("memory", [2**30, 2**40])
def test_too_many_runs_are_refused_with_a_number_that_is_accepted(memory, sadp_command, tmp_path, monkeypatch):
    def attempt(runs, command, *options):
        (tmp_path / "e.toml").write_text(TEXT.replace("runs = 12", f"runs = {runs}"), encoding="utf-8")
        return sadp_command(command, "e.toml", *options)[2]

    def accepted(*_):
        raise ValueError("accepted")

    monkeypatch.setattr(capacity, "_memory_bytes", lambda: memory)
    monkeypatch.setattr(monte_carlo, "Tally", accepted)
    for command in [["run"], ["sweep", "--set=seed=1"]][: 1 + (memory > capacity.ARCHIVE_BYTES)]:
        most = re.search(r"700,000,000 runs need .* at most ([\d,]+) runs, or share", attempt(700_000_000, *command))[1]
        assert attempt(most.replace(",", ""), *command) == "error: accepted\n" and len(most) >= len("10,000,000")


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"bta": [1]}, "did you mean 'beta'"),
        ({"beta": [1, -1]}, "at least 0"),
        ({"beta": []}, "grid points"),
        ({"beta": 1}, "a list"),
    ],
)
def test_a_bad_grid_is_refused_before_anything_runs(grid, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        sadp.sweep(FILE, grid, progress=lambda _: pytest.fail("it ran"))


def test_tuning_cuts_the_cost_tenfold_on_unseen_seeds(sadp_command, tmp_path, drawn):
    text = 'runs = 32\nsteps = 400\n[plant]\nname = "paper"\n[noise]\nmeasurement = 0.01\n'
    text += '[[controllers]]\nscheme = "sadp-q"\n'
    (tmp_path / "e.toml").write_text(text)
    status, printed, _ = sadp_command("tune", "e.toml", "--iterations", 8, "--runs", 8, "--out", "out", "--json")
    summary = json.loads(printed)
    assert status == 0 and summary["after"]["mean"]["value"] < summary["before"]["mean"]["value"] / 10
    np.testing.assert_allclose(drawn["tuning.png"].axes[0].lines[0].get_ydata(), summary["search"]["history"])
    tuned = tomllib.loads((tmp_path / "out/tuned.toml").read_text())["controllers"][0]
    assert tuned["beta"] == summary["tuned"]["beta"] and tuned["filter_drift"] > 0
    assert sadp.run_experiment("out/tuned.toml", points=2)["sadp-q"].total_cost.mean() == pytest.approx(
        summary["after"]["mean"]["value"]
    )
    assert "did you mean 'beta'" in sadp_command("tune", "e.toml", "--setting", "bta")[2]


def test_likely_slips_get_a_one_line_warning(sadp_command, tmp_path):
    (tmp_path / "e.toml").write_text(
        f"steps = 5\n[plant]\nname = 'pendulum'\n[[controllers]]\nprior = '{DATA / 'model_v1.npz'}'\n"
        "[[reference]]\nstep = 5\nvalue = [1, 0]\n"
    )
    period, schedule, _ = sadp_command("tune", "e.toml", "--controller", "none")[2].splitlines()
    assert period.startswith("warning: the prior") and period.endswith("dt = 0.1, but the plant has dt = 0.05")
    assert schedule == "warning: reference[1] starts after the last of the 5 steps"
