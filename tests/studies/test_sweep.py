import re

import numpy as np
import pytest
from experiments import FILE, NAME, read_csv
from support import studies_compiled

import sadp_jax as sadp
from sadp_jax.plots import experiment as figures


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
