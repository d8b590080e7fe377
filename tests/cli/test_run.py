import json
import re
import shutil

import numpy as np
import pytest
from experiments import FILE, NAME, TEXT, read_csv

import sadp_jax as sadp
from sadp_jax import capacity
from sadp_jax.files import output
from sadp_jax.plots import experiment as figures
from sadp_jax.simulation import chunks, monte_carlo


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


@pytest.mark.slow
def test_init_writes_a_file_that_runs(sadp_command):
    assert sadp_command("init")[0] == 0 and "--force" in sadp_command("init")[2]
    status, printed, _ = sadp_command("run", "experiment.toml", "--json")
    assert status == 0 and all(row["diverged"] == 0 for row in json.loads(printed)["controllers"].values())
    lagged, pi = sadp.load_results("results/experiment").values()
    np.testing.assert_allclose(lagged.bands["output"].mean[-1], [2], atol=0.01)
    np.testing.assert_allclose(lagged.bands["u"].mean[-10:].mean(), 2.5, atol=0.05)  # the load is -0.5, the gain 1
    late = [np.abs(result.bands["output"].mean[-80:] - 2).mean() for result in (lagged, pi)]
    assert late[0] < late[1] < 0.1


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


def test_the_cost_of_learning_is_shown_and_stored_beside_the_cost_after_it(sadp_command, tmp_path):
    (tmp_path / "e.toml").write_text("score_from = 10\n" + TEXT, encoding="utf-8")
    status, printed, _ = sadp_command("run", "e.toml", "--out", "split")
    assert status == 0 and "while learning (steps 0 to 9) and after it (steps 10 to 29)" in printed
    split, whole = sadp.load_results("split")[NAME], sadp.run_experiment(FILE)[NAME]
    np.testing.assert_allclose(split.learning_cost + split.total_cost, whole.total_cost)
    assert whole.learning_cost is None
    assert [float(row["learning_cost"]) for row in read_csv("split/runs.csv")[:12]] == split.learning_cost.tolist()
    with pytest.warns(UserWarning, match="score_from is after the last"):
        assert sadp.load_experiment("e.toml").with_settings({"steps": 10, "reference": []}).settings["score_from"] == 0
