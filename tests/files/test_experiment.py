import numpy as np
import pytest
from experiments import FILE, NAME, TEXT
from support import DATA, A, B

import sadp_jax as sadp


def test_version_1_files_open():
    stored, now = sadp.load_results(DATA / "results_v1.npz"), sadp.run_experiment(FILE)
    np.testing.assert_allclose(stored[NAME].total_cost, now[NAME].total_cost, rtol=1e-6)
    np.testing.assert_allclose(stored[NAME].bands["x"].quantile(0.5), now[NAME].bands["x"].quantile(0.5), atol=1e-6)
    assert stored["_wild"].diverged.all()
    model = sadp.LinearModel.load(DATA / "model_v1.npz")
    np.testing.assert_array_equal(np.c_[model.A, model.B, model.offset], np.c_[A, B, [0.5, -1]])
    assert (model.lags, model.to_statespace().dt) == (0, 0.1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("runs =", "rnus =", "rnus is not a known key; did you mean 'runs'"),
        ("beta = 10.0", "betta = 1", "controllers[2].betta is not a known key; did you mean 'beta'"),
        (
            "beta = 10.0",
            "u_max = 1",
            "controllers[2].u_max is a setting of the practical, pid, lqr, nonlinear and reward schemes only",
        ),
        ("beta = 10.0", "beta = 'high'", "controllers[2].beta must be a number, got 'high'"),
        ("beta = 10.0", "horizon = 0", "controllers[2]: horizon must be between 1"),
        ("beta = 10.0", "steps = 5", "steps is not a key here: it belongs above the first table"),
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


def test_likely_slips_get_a_one_line_warning(sadp_command, tmp_path):
    (tmp_path / "e.toml").write_text(
        f"steps = 5\n[plant]\nname = 'pendulum'\n[[controllers]]\nprior = '{DATA / 'model_v1.npz'}'\n"
        "[[reference]]\nstep = 5\nvalue = [1, 0]\n"
    )
    period, schedule, _ = sadp_command("tune", "e.toml", "--controller", "none")[2].splitlines()
    assert period.startswith("warning: the prior") and period.endswith("dt = 0.1, but the plant has dt = 0.05")
    assert schedule == "warning: reference[1] starts after the last of the 5 steps"
