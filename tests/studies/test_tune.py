import json
import tomllib

import numpy as np
import pytest

import sadp_jax as sadp


@pytest.mark.slow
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


def test_tuning_says_what_it_does_and_when_there_is_nothing_to_gain(sadp_command, tmp_path):
    # The optimal gain of x⁺ = x + u at Q = R is the golden ratio less one.
    text = "runs = 2\nsteps = 30\n[plant]\nA = [[1.0]]\nB = [[1.0]]\nx0 = [1.0]\n"
    (tmp_path / "e.toml").write_text(text + '[[controllers]]\nscheme = "pid"\nkp = 0.618\n')
    status, printed, notes = sadp_command("tune", "e.toml", "--runs", 2, "--patience", 2)
    assert status == 0 and "nothing to gain" in printed and "Tuning kp" in notes and "after 2 iterations" in notes
    tuning = sadp.tune(sadp.load_experiment("e.toml").with_settings({"kp": 0.1}), iterations=10, runs=2)
    assert tuning.improved and tuning.settings["kp"] == pytest.approx(0.618, abs=0.02)
