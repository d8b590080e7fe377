import json

import numpy as np
import pytest
from support import ROOT, A, B, record, unit_cost

import sadp_jax as sadp

LOGS = ROOT.parent / "shared/data/logs"
HEADER = "t,level [cm],$x_1,=A1"


def write_log(path, rows=300, noise=0.0, change=None):
    xs, us = record(np.random.default_rng(0), rows, c=np.array([3, -1]), noise=noise)
    table = np.c_[0.5 * np.arange(rows), xs[:-1], us]
    if change:
        change(table)
    path.write_text(HEADER + "\n" + "\n".join(",".join(map(repr, row)).replace("nan", "") for row in table.tolist()))
    return table


def fit(path, lags=0):
    return sadp.identify(sadp.read_log(path, [2, 3], [4], 1), lags)


def test_the_command_finds_the_model_and_keeps_names_as_text(sadp_command, tmp_path):
    write_log(tmp_path / "log.csv")
    status, output, _ = sadp_command(
        "identify", "log.csv", "--states", "level", "$x_1", "--inputs", "=A1", "--time=t", "--out", "out"
    )
    summary = json.loads((tmp_path / "out/summary.json").read_text(encoding="utf-8"))
    assert (
        status == 0 and "level [cm]" in output and "$x_1" in output and (summary["rows"], summary["dt"]) == (300, 0.5)
    )
    np.testing.assert_allclose(np.c_[summary["A"], summary["B"], summary["offset"]], np.c_[A, B, [3, -1]], atol=1e-8)
    assert max(summary["one_step_rmse"] + summary["free_run_rmse"]) < 1e-6

    tables = {"plant": {"A": A, "B": B}, "controllers": [{"prior": "out/model.npz"}]}
    for controller in (
        sadp.load_experiment(tables).controllers["practical"],
        sadp.controller(unit_cost(), prior=sadp.LinearModel.load("out/model.npz")),
    ):
        np.testing.assert_allclose(sadp.Agent(controller).model.offset, [3, -1], atol=1e-8)


def test_it_is_least_squares_and_learns_nothing_across_a_gap(tmp_path):
    def gaps(table):
        table[40, 1] = table[90, 3] = table[250, 3] = np.nan

    table = write_log(tmp_path / "log.csv", noise=0.1, change=gaps)
    result, zs, ys = fit(tmp_path / "log.csv"), np.c_[table[:-1, 1:], np.ones(299)], table[1:, 1:3]
    whole = np.isfinite(np.c_[zs, ys]).all(1)
    fitted = whole & (np.arange(1, 300) < 210)
    theta = np.linalg.lstsq(zs[fitted], ys[fitted])[0]
    np.testing.assert_allclose(np.c_[result.model.A, result.model.B, result.model.offset], theta.T, atol=2e-3)
    np.testing.assert_allclose(
        result.one_step_rmse, np.sqrt(np.mean((zs @ theta - ys)[whole & ~fitted] ** 2, 0)), rtol=1e-3
    )
    np.testing.assert_allclose(
        result.no_change_one_step_rmse, np.sqrt(np.mean((zs[:, :2] - ys)[whole & ~fitted] ** 2, 0))
    )
    x = table[209, 1:3]
    for k in range(209, 250):
        x = result.model.A @ x + result.model.B @ table[k, 3:] + result.model.offset
    np.testing.assert_allclose(result.free_run[40], x)
    assert np.isnan(result.free_run[41]).all() and np.isfinite(result.free_run[42:]).all()


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda table: table[:, 3].fill(0.1), "'=A1' never varies"),
        (lambda table: table[100:, 0].__iadd__(7), "sampling is uneven"),
        (None, "unstable"),
        (lambda table: table[210:, 1].fill(0), "poor for 'level [cm]'"),
        (lambda table: table[:, 3].__setitem__(slice(None), np.roll(table[:, 3], -1)), "--lags 1 cuts"),
    ],
)
def test_warnings(change, warning, tmp_path):
    write_log(tmp_path / "log.csv", noise=0.01, change=change)
    assert any(warning in text for text in fit(tmp_path / "log.csv").warnings)


def test_a_short_log_is_refused(tmp_path):
    write_log(tmp_path / "log.csv", rows=6)
    with pytest.raises(ValueError, match="too few rows"):
        fit(tmp_path / "log.csv")


@pytest.mark.skipif(not LOGS.exists(), reason="the measured logs are not part of the project")
@pytest.mark.parametrize(
    ("file", "states", "inputs", "lags", "least_squares"),
    [
        ("tclab_mimo.txt", [4, 5], [2, 3], 0, [0.319, 0.123]),
        ("tclab_mimo.txt", [4, 5], [2, 3], 4, [0.076, 0.222]),
        ("tclab_no_header.csv", [4, 5], [2, 3], 0, [0.122, 0.171]),
        ("buck_converter.csv", [3], [2], 0, [0.132]),
        ("pendulum_dfki.csv", [2, 3], [4], 0, [0.0043, 2.14]),
    ],
)
def test_measured_logs(file, states, inputs, lags, least_squares):
    np.testing.assert_allclose(
        sadp.identify(sadp.read_log(LOGS / file, states, inputs), lags).one_step_rmse, least_squares, rtol=0.1
    )


def test_a_loggers_error_code_is_pointed_out(tmp_path):
    write_log(tmp_path / "log.csv", noise=0.1, change=lambda table: table[40, 1:2].fill(-9999))
    assert "'level [cm]' jumps to -9999 and back in row 41" in fit(tmp_path / "log.csv").warnings[0]


def test_the_figures_show_the_log_the_predictions_and_the_estimates(sadp_command, tmp_path, drawn):
    table = write_log(tmp_path / "log.csv", noise=0.1)
    assert sadp_command("identify", "log.csv", "--states", 2, 3, "--inputs", 4, "--time", 1)[0] == 0
    found, (measured, *predicted) = fit("log.csv"), drawn["fit.png"].axes[1].lines
    np.testing.assert_allclose(measured.get_xydata(), table[:, [0, 2]])
    for line, expected in zip(predicted, (found.one_step, found.free_run), strict=True):
        np.testing.assert_allclose(line.get_xydata(), np.c_[table[210:, 0], expected[:, 1]])
    assert drawn["parameters.png"].axes[1].lines[0].get_ydata()[-1] == pytest.approx(B[0, 0], abs=0.02)
