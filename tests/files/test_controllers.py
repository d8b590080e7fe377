"""The nonlinear controller in an experiment file, with every setting that costs nothing unless it is used."""

import tomllib

import numpy as np
import pytest

import sadp_jax as sadp
from sadp_jax.files import results
from sadp_jax.plots import experiment as figures


@pytest.fixture
def experiment(sadp_command, tmp_path):
    """The file of `sadp init`, with a strong motor under every kind of limit, and with the physics given."""
    assert sadp_command("init", "--swing-up")[0] == 0
    contents = tomllib.loads((tmp_path / "experiment.toml").read_text(encoding="utf-8"))
    (tmp_path / "own.py").write_text(
        "import jax.numpy as jnp\nterms = lambda x, u: jnp.sin(x[:1])\npush = lambda y, reference: jnp.array([3.0])\n"
    )
    table = contents["controllers"][0] | {"u_min": -15, "u_max": 15, "horizon": 20, "probe": 2, "du_max": 3}
    table |= {"y_min": [-np.inf, -2], "y_max": [np.inf, 2], "backup": "own.py:push"}
    table |= {"features": "own.py:terms", "max_features": 5}
    return sadp.load_experiment(contents | {"runs": 2, "steps": 150, "controllers": [table]})


@pytest.mark.slow
def test_an_experiment_keeps_its_limits_and_starts_with_its_backup(experiment, tmp_path, drawn):
    found = sadp.run_experiment(experiment)
    xs, us = (found["nonlinear"].bands[name].sample for name in "xu")
    assert np.cos(xs[:, -10:, 0]).min() > 0.99
    assert 1.5 < np.abs(xs[..., 1]).max() < 2.1 and np.abs(np.diff(us, axis=1)).max() <= 3 + 1e-9
    assert np.abs(us[:, 10:20] - 3).max() < 1

    (free,) = sadp.sweep(experiment, {"y_min": [-100], "y_max": [100]})
    assert (free.result.total_cost < found["nonlinear"].total_cost).all()
    figures.draw_run(tmp_path, found, np.full((150, 2), 2 * np.pi), angles=[0])
    np.testing.assert_allclose(drawn["states.png"].axes[0].lines[0].get_ydata()[[0, -1]], [np.pi, 0], atol=0.05)


def test_an_experiment_is_written_with_its_defaults_and_functions(experiment, tmp_path):
    (folder := tmp_path / "results").mkdir()
    results.write_experiment(folder / "experiment.toml", experiment, "")
    (table,) = sadp.load_experiment(folder / "experiment.toml").settings["controllers"]
    assert (table["features"], table["u0"]) == ("inputs/own.py:terms", [0])
    with pytest.raises(ValueError, match="sweep its settings"):
        sadp.tune(experiment)
    with pytest.raises(ValueError, match="angles must be a list of whole numbers"):
        experiment.with_settings({"angles": [0.5]})
