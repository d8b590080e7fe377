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
