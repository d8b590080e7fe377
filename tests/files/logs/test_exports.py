"""What historians, scopes and other programs export. Each file of data/forms/more/ records y⁺ = 0.9y + 0.5u."""

import json

import numpy as np
import pytest
from support import DATA

import sadp_jax as sadp

MORE = DATA / "forms/more"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "log.txt").write_text(text)
        return sadp.read_log(tmp_path / "log.txt", ["y"], ["u"], **options)

    return read


@pytest.mark.parametrize(
    ("name", "options", "missing"),
    [
        ("array.json", {"time": "time"}, 0),
        ("influx_two_rigs.csv", {"where": {"rig": "A"}}, 0),
        ("quality_opc_number.csv", {}, 20),
        ("rigol_no_index.csv", {}, 0),
        ("ros_slash_date.csv", {"time": "time"}, 0),
        ("step_same_stamp.csv", {"time": "time"}, 0),
        ("twincat.csv", {}, 0),
        ("wincc_invalid.csv", {}, 10),
        ("wincc_time_ms.csv", {"time": "Time_ms"}, 0),
    ],
)
def test_each_gives_the_plant_and_its_period(name, options, missing):
    model = sadp.identify(log := sadp.read_log(MORE / name, ["y"], ["u"], **options)).model
    np.testing.assert_allclose([model.A.item(), model.B.item(), model.dt], [0.9, 0.5, 0.1], rtol=1e-4)
    assert np.isnan(log.states).sum() == missing


def test_ringing_after_a_knock_is_no_bad_reading():
    found = sadp.identify(sadp.read_log(MORE / "ringing_called_bad.csv", ["y"], ["u"]), lags=1)
    assert not any("bad" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Quality", "192", "24"),
        ("y_quality", "Good", "Bad_CommFailure"),
        ("Quality y", "0", "1"),
        ("StatusCode", "0x00000000", "0x80310000"),
        ("status", "0", "2147483648"),
        ("y.valid", "TRUE", "FALSE"),
        ("is_bad", "0", "1"),
    ],
)
def test_a_mark_empties_its_reading(read, name, good, bad):
    log = read(f"y,{name},u\n" + "".join(f"{k},{bad if k == 3 else good},{k % 2}\n" for k in range(9)))
    assert np.flatnonzero(np.isnan(log.states)).tolist() == [3] and "missing (1 in all)" in log.notes[0]
    assert np.isnan(log.inputs).sum() == ("y" not in name.replace("Quality", ""))


def test_each_signal_may_have_a_mark_beside_it_and_a_status_may_be_a_mode(read):
    log = read("y,Quality,u,Quality\n" + "".join(f"{k},{192 * (k != 2)},1,{192 * (k != 5)}\n" for k in range(9)))
    assert np.argwhere(np.isnan(np.c_[log.states, log.inputs])).tolist() == [[2, 0], [5, 1]]
    assert not np.isnan(read("y,u,status\n" + "".join(f"{k},1,{k % 3}\n" for k in range(9))).states).any()


@pytest.mark.parametrize("column", ["rig", "which"])
def test_two_rigs_are_never_joined(read, column):
    text = f"time,{column},y,u\n" + "".join(f"{k // 2},{'AB'[k % 2]},{k},1\n" for k in range(20))
    with pytest.raises(ValueError, match=f"several sources apart .'A', 'B'.; choose one, as with --where '{column}=A'"):
        read(text)
    assert read(text, where={column: "B"}).states[:, 0].tolist() == list(range(1, 20, 2))
    with pytest.raises(ValueError, match=f"no row has {column}=C"):
        read(text, where={column: "C"})
    with pytest.raises(ValueError, match="'rig' tells several sources apart"):
        sadp.read_log(MORE / "influx_two_rigs.csv", ["y"], ["u"])


def test_a_step_amid_a_log_may_share_its_stamp(read):
    rows = [(k, 2 * k, int(k > 10)) for k in range(11)] + [(k, 2 * k, 1) for k in range(10, 30)]
    log = read("time,y,u\n" + "".join(f"{t},{y},{u}\n" for t, y, u in rows), time="time")
    assert log.time.tolist() == list(range(30)) and log.inputs[9:11, 0].tolist() == [0, 1]


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
def test_the_row_names_of_r_have_no_name(read, separator):
    text = '"y" "u"\n' + "".join(f'"{k + 1}" {k / 2} {k % 2}\n' for k in range(6))
    assert read(text.replace(" ", separator)).states[:, 0].tolist() == [0, 0.5, 1, 1.5, 2, 2.5]


def test_an_indented_json_array_may_lack_a_value(read):
    log = read(json.dumps([{"y": None if k == 2 else k / 2, "u": k % 2} for k in range(6)], indent=2))
    np.testing.assert_array_equal(log.states[:, 0], [0, 0.5, np.nan, 1.5, 2, 2.5])


def test_a_log_is_cropped_by_time_or_by_row(read):
    text = "time,y,u\n" + "".join(f"{10 * k},{k},1\n" for k in range(9))
    assert read(text, time="time").crop(20, 45).states[:, 0].tolist() == [2, 3, 4]
    assert read(text).crop(end=2).lines.tolist() == [2, 3]


@pytest.mark.parametrize("name", ["twincat.csv", "rigol_no_index.csv"])
def test_a_scope_export_may_have_its_cells_in_quotes(tmp_path, name):
    lines = (MORE / name).read_text().splitlines()
    (tmp_path / name).write_text("\n".join(line and ",".join(f'"{c}"' for c in line.split(",")) for line in lines))
    quoted, plain = (sadp.read_log(folder / name, ["y"], ["u"]) for folder in (tmp_path, MORE))
    np.testing.assert_array_equal(quoted.states, plain.states)
    assert quoted.dt == plain.dt
