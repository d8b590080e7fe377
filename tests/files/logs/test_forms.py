"""Every form of log gives the numbers that it records."""

import sys
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from support import DATA

import sadp_jax as sadp

FORMS = DATA / "forms"
Y, U = np.loadtxt(FORMS / "milliseconds.csv", delimiter=",", skiprows=1)[:, 1:].T
START = datetime(2024, 3, 15, 23, 59, 57)


@pytest.fixture
def read(tmp_path):
    def read(text, states=("y",), inputs=("u",), time=None, **options):
        (tmp_path / "log.txt").write_text(text, encoding="utf-8")
        return sadp.read_log(tmp_path / "log.txt", states, inputs, time, **options)

    return read


def lines(pattern):
    """A line for each sample, a tenth of a second apart."""
    stamps = [(START + timedelta(seconds=k / 10)).isoformat(" ", "milliseconds") for k in range(len(Y))]
    return "".join(
        pattern.format(k=k, t=k / 10, ms=100 * k, stamp=stamp, clock=stamp[11:], y=y, u=u) + "\n"
        for k, (stamp, y, u) in enumerate(zip(stamps, Y, U, strict=True))
    )


def assert_recorded(log, period=0.1):
    assert_allclose(np.c_[log.states, log.inputs], np.c_[Y, U], rtol=1e-12)
    if log.time is not None:
        assert_allclose(np.diff(log.time), period)


@pytest.mark.parametrize(
    ("file", "y", "u", "time", "period"),
    [
        ("labview.lvm", "y", "u", "X_Value", 0.1),
        ("labview_bare.lvm", "y", "u", "X_Value", 0.1),
        ("scope.csv", "CH2", "CH1", "X", 0.1),
        ("serial_cut.txt", 2, 3, 1, 100),
        ("serial_labelled.txt", "y", "u", None, None),
        ("serial_message.txt", "y", "u", "millis", 0.1),
        ("serial_stamped.txt", "y", "u", 1, 0.1),
        ("serial_stamped.txt", 2, 3, "time", 0.1),
        ("duration.csv", "y", "u", "Time", 0.1),
        ("milliseconds.csv", "y", "u", "Time", 0.1),
        ("newest_first.csv", "y", "u", "Time", 60),
        ("newest_first.csv", "y", "u", None, None),
        ("long.csv", "sensor.y", "u", "last_changed", 60),
        ("long.csv", "y", "u", None, 60),
    ],
)
def test_sample_files(file, y, u, time, period):
    assert_recorded(sadp.read_log(FORMS / file, [y], [u], time), period)


def labview(x_columns, names, pattern, separator="\t"):
    top = f"LabVIEW Measurement\t\nSeparator\tTab\nX_Columns\t{x_columns}\nTime\t09:51:39.1\n***End_of_Header***\t\n"
    segment = (
        "\t\nChannels\t2\t\t\nX0\t{}\t0\t\nDelta_X\t1.0E-1\t1.0E-1\t\n***End_of_Header***\t\n" + names + "\tComment\n"
    )
    special, rows = "***Start_Special***\n1\t2\t3\n***End_Special***\n", lines(pattern).splitlines(keepends=True)
    text = top + special + segment.format(0) + "".join(rows[:30]) + segment.format(3) + "".join(rows[30:])
    return text.replace("\t", separator)


TIMED = {
    "lvm without times": labview("No", "X_Value\ty\tu", "\t{y}\t{u}").replace(".", ","),
    "lvm with a time for each channel": labview("Multi", "X_Value\ty\tX_Value\tu", "{t}\t{y}\t{t}\t{u}"),
    "lvm with commas and comments": labview("One", "X_Value\ty\tu", "{t}\t{y}\t{u}\tstep 1", ","),
    "a scope's file saved again": "Run 3\nX;y;u;start;increment\nSequence;V;V;-3,0e0;0,1\n"
    + lines("{k};{y};{u};;").replace(".", ","),
    "stamps before tabs": "23:59:56.000 -> y\tu\n" + lines("{clock} -> {y}\t{u}"),
    "stamps before spaces": "23:59:56.000 > Booting v1.2\n23:59:56.000 > y u\n" + lines("{clock} > {y} {u}"),
    "stamps in brackets": "[2024-03-15 23:59:56.000] y;u\n" + lines("[{stamp}] {y};{u}"),
    "stamps and a space": "23:59:56.000 y,u\n" + lines("{clock} {y},{u}"),
    "stamps inside quotes": '"23:59:56.000 -> y","u"\n' + lines('"{clock} -> {y}","{u}"'),
    "colours": lines("\x1b[0;32mt={t} y={y} u={u}\x1b[0m"),
    "stamps before pairs": lines("{clock} -> y:{y} u:{u}"),
    "pairs with units": lines("time = {ms} ms | y: {y} °C\tu: {u} V"),
    "pairs after a count": "mp=1\n" + lines("{t},y={y},u={u}"),
    "pairs with a second unit": lines("t: {t}  y: {y}°C 71.60°F u: {u}"),
    "a banner": "=~= PuTTY log 2024.03.15 14:05:09 =~=\nt y u\n" + lines("{t} {y} {u}"),
    "messages of every shape": "t,y,u\n"
    + lines("{t},{y},{u}").replace("\n3.0", "\nSet point: 50\n---\n3 errors\nKp=1, Ki=2, Kd=3\n3.0"),
    "a pair on each line": lines(">t:{t}\n>y:{y}\n>u:{u}"),
    "a logger's lines": lines("{stamp} INFO y={y} u={u} mode=auto"),
    "JSON lines": lines('{{"time": "{stamp}", "y": {y}, "u": {u}}}'),
    "rows from before a reset": "7,0.2\n9.1,3.5,1\nready\nt,y,u\n" + lines("{t},{y},{u}"),
    "a message after every row": "t,y,u\n" + lines("{t},{y},{u}\nSent 3 values, OK"),
    "messages between spaces": "t y u\n" + lines("{t} {y} {u}").replace("\n3.0", "\nGain is 5\nHeater on\n3.0"),
    "more names than cells": "t,y,u,event\n" + lines("{t},{y},{u}"),
    "units in the cells": "t;y;u\n" + lines("{ms} ms;{y} °C;{u}%").replace(".", ","),
    "rare units in the cells": "t,y,u\n" + lines("{t}s,{y} NTU,{u} m3/h"),
    "durations of pandas": "t,y,u\n" + lines("0 days 00:00:{t:09.6f},{y},{u}"),
    "durations in parts": "t,y,u\n" + lines("1h 2m {t}s,{y},{u}"),
    "ISO durations": "t,y,u\n" + lines("PT{t}S,{y},{u}"),
    "newest first across midnight": "t,y,u\n" + "\n".join(lines("{clock},{y},{u}").split()[::-1]),
    "shuffled": "t,y,u\n" + "\n".join(np.random.default_rng(0).permutation(lines("{t},{y},{u}").split())),
    "a historian": "Timestamp;Tag;Value;Quality\n"
    + lines("{stamp};y;{y};Good\n{stamp};mode;auto;Good\n{stamp};u;{u};Good"),
    "a long table without a header": lines("{t},y,{y}\n{t},u,{u}"),
    "signals that take turns": "t,y,u\n" + lines("{t},{y},\n{t},,{u}"),
}


@pytest.mark.parametrize("text", TIMED.values(), ids=TIMED)
def test_forms(read, text):
    assert_recorded(read(text, time=1))


def test_a_scope_without_a_column_of_times(read):
    assert_recorded(read("y(V),u(V),t0 = -3s, tInc = 1e-01,\n" + lines("{y},{u},,"), time="time"))


def test_switches(read):
    assert_array_equal(sadp.read_log(FORMS / "on_off.csv", ["y"], ["u"]).inputs[:5, 0], [1, 0, 0, 0, 1])
    assert_array_equal(read("u,y\nTrue,1.5\nFALSE,2\n,3\n1,4\n").inputs[:, 0], [1, 0, np.nan, 1])


def test_prefixes_in_one_column_are_converted(read):
    log = read("y,u\n980 mV,1\n1.02 V,2\n0,3\n")
    assert_allclose(log.states[:, 0], [980, 1020, 0])
    assert "converted to mV" in log.notes[0]


@pytest.mark.parametrize("interruption", ["Failed to read from the sensor!", "y,u"])
def test_without_a_clock_nothing_is_learnt_across_a_message_or_a_second_header(read, interruption):
    log = read("y,u\n" + lines("{y},{u}") + interruption + "\n" + lines("{y},{u}"))
    assert log.breaks == (60,) and log.notes == (f"skipped line 62 amid the data: {interruption!r}",)
    assert_array_equal(log.states[:, 0], np.tile(Y, 2))
    assert_allclose(sadp.identify(log).model.B, 0.5, atol=1e-3)


def test_a_clock_that_was_not_chosen_still_shows_a_reset(read):
    log = read("millis,y,u\n" + 2 * lines("{ms},{y},{u}"))
    assert (log.breaks, log.time) == ((60,), None)
    assert_recorded(read("t,y,u\n" + "".join(f"{20 * 0.9**k},{Y[k]},{U[k]}\n" for k in range(60))))  # a temperature


def timed(name, times):
    return f"{name},y,u\n" + "".join(f"{time},{y},{u}\n" for time, y, u in zip(times, Y, U, strict=True))


K = np.arange(60)
PERIODS = [
    *[(name, 100 * K, 0.1) for name in ("Time (milliseconds)", "millis()", "timeMs", "timems", "t [ms since boot]")],
    *[(name, 100 * K, 1e-4) for name in ("TimeUS", "t (usec)", "micros", "Time/µs")],
    *[(name, K, 60) for name in ("Time (mins)", "Elapsed minutes", "Zeit in min")],
    ("Time (hrs)", K / 2, 1800),
    ("Time (s)", 100 * K, 100),
    ("time of day", K, 1),
    ("time", (45366.5 + K / 1440).round(6), 60),
    ("time", (45366.5 + K / 86400).round(5), 1),
    ("time", 739326.5 + K / 24, 3600),
    ("time", 45366 + K / 100, 0.01),
    *[("time", 1710511509 * 10**digits + K * 10 ** (digits - 1), 0.1) for digits in (3, 6, 9)],
    ("time", 1710511509 + 60 * K, 60),
    *[(name, K, None) for name in ("t (ticks)", "t (10 ms)", "sample")],
]


@pytest.mark.parametrize(("name", "times", "period"), PERIODS, ids=[name for name, *_ in PERIODS])
def test_sample_periods(read, name, times, period):
    result = sadp.identify(read(timed(name, times), time=1))
    assert result.model.dt == (period and pytest.approx(period, rel=0.01))
    assert_allclose(result.model.B, 0.5, atol=1e-3)
    assert any("unit of time is unknown" in warning for warning in result.warnings) == (period is None)


def test_the_user_can_give_the_period_or_the_unit(read):
    text = timed("time", 100 * K)
    assert "gives a period of 100 s; if it is not, pass --time-unit" in read(text, time=1).notes[0]
    for options in ({"time": 1, "dt": 0.1}, {"dt": 0.1}, {"time": 1, "time_unit": "ms"}):
        assert_recorded(log := read(text, **options))
        assert sadp.identify(log).model.dt == 0.1
    assert sadp.identify(sadp.read_log(FORMS / "coarse_clock.csv", ["y"], ["u"], "Time")).model.dt == 0.1
    slower = read(text, time=1, time_unit="ms", dt=0.2)
    assert_allclose(np.c_[slower.states, slower.inputs], np.c_[Y[::2], U.reshape(-1, 2).mean(1)])


@pytest.mark.parametrize("layout", ["long", "pairs of columns", "sparse", "uneven"])
def test_signals_with_their_own_times_give_the_plant_at_the_stated_period(read, layout):
    rng = np.random.default_rng(0)
    measured = np.cumsum(rng.uniform(0.2, 1.6, 400)).round(3)
    switched = measured[::8] if layout == "uneven" else np.r_[0, np.cumsum(rng.uniform(3, 9, 50)).round(3)]
    levels = rng.integers(0, 5, len(switched))
    y = 5 * -np.expm1(-(measured[:, None] - switched).clip(0) / 10) @ np.diff(levels, prepend=0)
    ys, us = list(zip(measured, y, strict=True)), list(zip(switched, levels, strict=True))
    rows = {
        "long": ["time,name,value", *(f"{t},y,{v}" for t, v in ys), *(f"{t},u,{v}" for t, v in us)],
        "pairs of columns": ["time,y,time,u"]
        + [f"{t},{v}," + ("{},{}".format(*us[k]) if k < len(us) else ",") for k, (t, v) in enumerate(ys)],
        "sparse": ["time,y,u"]
        + [row for _, row in sorted([(t, f"{t},{v},") for t, v in ys] + [(t, f"{t},,{v}") for t, v in us])],
        "uneven": ["time,y,u", *(f"{t},{v},{levels[k // 8]}" for k, (t, v) in enumerate(ys))],
    }[layout]
    for dt in (None, 2.0) if layout != "uneven" else (None,):
        log = read("\n".join(rows), time="time", dt=dt)
        model = sadp.identify(log).model
        assert f"resampled to a period of {model.dt:g} s" in log.notes[-1] and model.dt == (dt or model.dt)
        pole = np.exp(-model.dt / 10)
        assert_allclose([1 - model.A[0, 0], model.B[0, 0]], [1 - pole, 5 * (1 - pole)], rtol=0.05)


def test_a_long_table_is_not_merged_across_a_reset(read):
    rows = lines("{t},y,{y}\n{t}0001,u,{u}")
    log = read("time,tag,value\n" + rows + rows)
    assert_array_equal(log.states[:, 0], np.tile(Y, 2))
    assert_allclose(sadp.identify(log).model.B, 0.5, atol=1e-3)
    with pytest.raises(ValueError, match="line 122: the clock of 'y' goes back"):
        read("time,tag,value\n" + rows + lines("{t},y,{y}"))


def test_a_home_assistant_history(read):
    minutes = [*range(30), *range(600, 630)]
    text = "entity_id,state,last_changed,current_temperature\n"
    text += "switch.u,on,2024-03-15T00:00:00.000Z\nswitch.u,off,2024-03-15T00:05:30.000Z\n"
    for k, minute in enumerate(minutes):
        stamp, state = f"2024-03-15T{minute // 60:02}:{minute % 60:02}:00.000Z", {9: "unavailable", 12: -9999}
        text += f"sensor.y,{state.get(k, Y[k])},{stamp}\nclimate.room,heat,{stamp},{Y[k]}\n"
    log = read(text)
    assert_array_equal(log.states[:, 0], np.where(np.isin(K, [9, 12]), np.nan, Y))
    assert_array_equal(np.c_[log.time / 60, log.inputs], np.c_[minutes, [1] * 5 + [0.5] + [0] * 54])
    assert "-9999, left out, on line 28" in log.notes[0]
    assert_array_equal(read(text, ["room:current_temperature"]).states[:, 0], Y)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("y,u\n1,on\n2,50\n", {}, "line 2: 'on' in 'u' is not a number"),
        ("y,u\n1 °C,1\n2 °F,2\n", {}, "line 3: '2 °F' in 'y' is not in °C"),
        ("y,u\n1,1\n2k,2\n", {}, "line 3: '2k' in 'y' has a unit, but line 2 has none"),
        ("t,y (top, left),u\n0,1,2\n1,2,3\n", {}, "4 names where the rows have 3"),
        (TIMED["a historian"], {"states": ["z"]}, "no signal is named 'z'; 'Tag' has 'y', 'mode', 'u'"),
        (TIMED["a historian"], {"states": ["a"], "inputs": ["b"]}, "'Tag' names the signals 'y', 'mode', 'u'"),
        ("t,id,low,top\n" + lines("{t},y,1,2\n{t},u,3,4"), {}, "write one of .'y:low', 'y:top'"),
        ("t,id,value\n0,y,1\n1,y,2\n5,u,1\n6,u,2\n", {}, "the times of 'y', 'u' do not overlap"),
        (TIMED["a historian"], {"dt": 1e-12}, "resampling to a period of 1e-12 needs"),
        (TIMED["lvm without times"].replace("y\tu", "u\ty", 1), {}, "this segment has other channels"),
        ("y,u\n1,2\n", {"dt": 0}, "--dt must be a positive number"),
        ("y,u\n1,2\n", {"time_unit": "ticks"}, "--time-unit must be"),
        ("y,u\n1,2\n", {"sheet": 1}, "only for workbooks"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refusals(read, text, options, cause):
    with pytest.raises(ValueError, match=rf"log\.txt: .*{cause}"):
        read(text, **options)


def test_workbooks(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Notes on the rig", 2024])
    sheet = book.create_sheet("Run 1")
    for row in (["Tank test"], [], [None, "when", "elapsed", "y", "u", "heater"]):
        sheet.append(row)
    for k in range(60):
        sheet.append(
            [None, START + timedelta(seconds=k), timedelta(minutes=k), Y[k], str(U[k]).replace(".", ","), k > 1]
        )
    book.save(path)
    assert_recorded(log := sadp.read_log(path, ["y"], ["u"], "when"), 1)
    assert "'Run 1'" in log.notes[0] and log.lines[0] == 4
    assert_recorded(sadp.read_log(path, [4], [5], 3, sheet=2), 60)
    assert_array_equal(sadp.read_log(path, ["y"], ["heater"], sheet="run 1").inputs[:3, 0], [0, 0, 1])
    with pytest.raises(ValueError, match="no sheet 'Run 2'; there are 'Sheet', 'Run 1'"):
        sadp.read_log(path, ["y"], ["u"], sheet="Run 2")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(ValueError, match="is damaged"):
        sadp.read_log(path, ["y"], ["u"])
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r"\[excel\]"):
        sadp.read_log(path, ["y"], ["u"])


@pytest.mark.parametrize(
    ("variables", "version", "columns"),
    [
        ({"t": K / 10, "y": Y[:, None], "u": U, "gain": 2.0, "other": np.ones(99), "title": "rig"}, "5", "y u t"),
        ({"out": {"tout": K / 10, "signals": {"y": Y, "u": U}}}, "5", "y signals.u tout"),
        ({"data": np.c_[K / 10, Y, U]}, "5", "data_2 data_3 data_1"),
        ({"ans": np.c_[K / 10, Y, U].T}, "4", "2 3 1"),
    ],
)
def test_matlab_files(tmp_path, variables, version, columns):
    savemat(path := tmp_path / "log.mat", variables, format=version)
    assert_recorded(sadp.read_log(path, *columns.split()))
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged MATLAB file"):
        sadp.read_log(path, *columns.split())
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with pytest.raises(ValueError, match="-v7"):
        sadp.read_log(path, *columns.split())


@pytest.mark.parametrize(("flag", "value"), [("--dt", "-1"), ("--time-unit", "ticks"), ("--sheet", "2")])
def test_the_command_hands_its_options_to_the_reader(sadp_command, flag, value):
    status, _, error = sadp_command("identify", FORMS / "long.csv", "--states", "y", "--inputs", "u", flag, value)
    assert status == 1 and f"{flag} " in error
