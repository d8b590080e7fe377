import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support import ROOT

from sadp_jax.files.logs import read_log

MEASURED = ROOT.parent / "shared/data/logs"
NAN = np.nan
HEADER = "time,level,flow\n"
BODY = "0,1.5,10\n1,-2.25,20\n2,3,30\n"
SPACED = BODY.replace(",", " ")
EXPECTED = [[0, 1.5, 10], [1, -2.25, 20], [2, 3, 30]]


@pytest.fixture
def read(tmp_path):
    def read(content, states=("level",), inputs=("flow",), time="time", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, states, inputs, time, **options)

    return read


def table(log):
    return np.column_stack([log.time, log.states, log.inputs])


def with_times(*times, name="time"):
    return f"{name};level;flow\n" + "".join(f"{time};1;2\n" for time in times)


SAME_TABLE = {
    "clean": HEADER + BODY,
    "semicolons and decimal commas": "time;level;flow\n0;1,5;10\n1;-2,25;20\n2;3;30\n",
    "spaces and decimal commas": "time level flow\n0,0 1,5 10,0\n1,0 -2,25 20,0\n2,0 3,0 30,0\n",
    "quoted decimal commas": '"time","level","flow"\n0,"1,5",10\n1,"-2,25",20\n2,3,30\n',
    "a decimal mark for each column": "time;level;flow\n0.0;1,5;10\n1.0;-2,25;20\n2.0;3;30\n",
    "tabs": (HEADER + BODY).replace(",", "\t"),
    "bars": (HEADER + BODY).replace(",", " | "),
    "comma and space": (HEADER + BODY).replace(",", ", "),
    "comma and tab": (HEADER + BODY).replace(",", ",\t"),
    "aligned": "  time  level [cm]   flow\n     0        1.5     10\n     1      -2.25     20\n 2 3 30\n",
    "units between single spaces": "Time (s) Level [cm] Flow [l / min]\n" + SPACED,
    "quoted names above spaces": '"time" "level [cm]" "flow"\n' + SPACED,
    "comment header": "# made by a rig\n# time level flow\n" + SPACED,
    "comment header with commas": "# time,level,flow\n" + SPACED,
    "comment header with spaces": "# time level flow\n" + BODY,
    "comments amid the data": HEADER + BODY.replace("\n1", '\n# valve,"open\n1'),
    "titles": "Tank test, run 3\n2024-01-02\nRate,10,\n\n" + HEADER + BODY,
    "long preamble": "# gain 5\n" * 300 + HEADER + BODY,
    "declared separator": "sep=;\n" + (HEADER + BODY).replace(",", ";"),
    "units row": HEADER + "s,cm,1\n" + BODY,
    "dashes for units": HEADER + "-,-,-\n" + BODY,
    "ruler": "time level flow\n---- ----- ----\n" + SPACED,
    "full-width forms": "time （s）,level,flow\n" + BODY.replace("1.5", "１．５"),
    "group row": "clock,tank,tank\n" + HEADER + BODY,
    "line break in a name": 'time,"level\n[cm]",flow\n' + BODY,
    "empty rows": "\n" + HEADER + BODY.replace("\n", "\n\n , ,\n"),
    "trailing separators": HEADER + BODY.replace("\n", ",\n"),
    "some trailing separators": HEADER + BODY.replace("10\n", "10,,\n"),
    "remarks": 'time,level,flow,note\n0,1.5,10,"a, b\nc"\n1,-2.25,20\n2,3,30,step 3 of 500\n',
    "labels first": "mode,time,level,flow\nmin,0,1.5,10\nmax,1,-2.25,20\nmax,2,3,30\n",
    "index named #": "#,time,level,flow\n1,0,1.5,10\n2,1,-2.25,20\n3,2,3,30\n",
    "totals": HEADER + BODY + "Total,2.25,60\n",
    "cut off": HEADER + BODY + "3,4",
    "code fence": "```csv\n" + HEADER + BODY + "```\n",
    "other spellings": HEADER + "0,+.15E1,1.0D+01\n1,−2.25,２０\n2,3.,30\0\n",
}


@pytest.mark.parametrize("content", SAME_TABLE.values(), ids=SAME_TABLE)
@pytest.mark.parametrize("columns", [(["level"], ["flow"], "time"), (["LEVEL "], ["Flow"], "time")])
def test_files_as_people_save_them(read, content, columns):
    assert_array_equal(table(read(content, *columns)), EXPECTED)


@pytest.mark.parametrize("top", ["", "Tank test\n", "Rate,0.5\n", "#0,1.25,5\n"])
def test_no_header(read, top):
    log = read(top + BODY, ["2"], [3], 1)
    assert_array_equal(table(log), EXPECTED)
    assert (log.state_names, log.input_names) == (("column 2",), ("column 3",))


@pytest.mark.parametrize("top", [HEADER, HEADER + "s,cm,l/min\n", "clock,tank,\n" + HEADER, "# a,b,c\n" + HEADER])
def test_the_header_is_found_when_columns_go_by_number(read, top):
    assert read(top + BODY, [2], [3], 1).state_names == ("level",)


@pytest.mark.parametrize("top", ["", HEADER])
@pytest.mark.parametrize(
    ("row", "values"),
    [("-1,,", [-1, NAN, NAN]), ("nan,nan,nan", [NAN] * 3), ("#N/A,1,NA", [NAN, 1, NAN]), (",,5", [NAN, NAN, 5])],
)
def test_a_first_row_with_gaps_is_kept(read, top, row, values):
    assert_array_equal(table(read(f"{top}{row}\n{BODY}", [2], [3], 1)), [values, *EXPECTED])


def test_a_lone_time_between_spaces_is_a_missing_sample(read):
    assert_array_equal(read("time level flow\n0 1 2\n1\n2 3 4\n3 5 6\n").states[:, 0], [1, NAN, 3, 5])


def test_names_match_exactly_first_and_keep_their_spelling(read):
    log = read("T,t,Level [cm]\n" + BODY, ["t", "level"], ["T"], None)
    assert (log.state_names, log.input_names, log.time, log.notes) == (("t", "Level [cm]"), ("T",), None, ())
    assert_array_equal(log.inputs, [[0], [1], [2]])


@pytest.mark.parametrize("header", ["Time (s) Heater 1 Heater 2", "run time  Heater 1  Heater 2"])
def test_names_with_spaces_above_spaces(read, header):
    assert_array_equal(table(read(f"{header}\n{SPACED}", ["heater 1"], ["heater2"], 1)), EXPECTED)


def test_names_that_are_numbers(read):
    assert_array_equal(table(read("time,101,102\n" + BODY, ["101"], ["102"])), EXPECTED)
    assert_array_equal(table(read("time,1,2\n" + BODY, [2], ["column 3"])), EXPECTED)
    with pytest.raises(ValueError, match="write 'column 2' for '1' or 'column 3' for '2'"):
        read("time,1,2\n" + BODY, ["2"], ["3"])


@pytest.mark.parametrize(
    ("cells", "decimal", "values"),
    [
        (["1,234", "0,5"], None, [1.234, 0.5]),
        (["1,234", "0.5"], None, [1234, 0.5]),
        (["1.234,5", "1\xa0234,5", "1.234"], None, [1234.5, 1234.5, 1234]),
        (["1,234"] * 2500 + ["0,5"], None, [1.234] * 2500 + [0.5]),
        (["1,234"], ",", [1.234]),
        (["1,234"], ".", [1234]),
    ],
)
def test_decimal_marks(read, cells, decimal, values):
    log = read("time;level;flow\n" + "".join(f"0;{cell};1\n" for cell in cells), decimal=decimal)
    assert_array_equal(log.states[:, 0], values)


@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        (["2024-01-31T23:59:59.9", "", "2024-02-01 00:00:00.1"], [0, NAN, 0.2]),
        (["2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T01:01:00Z"], [0, 60, 120]),
        (["01/02/2024 10:00", "01/02/2024 10:01"], [0, 60]),
        (["12/02/2024", "13/02/2024"], [0, 86400]),
        (["2/12/24 11:59:00 PM", "2/13/24 12:00:00 AM"], [0, 60]),
        (["01.02.2024 10:00:00,5", "02.02.2024 10:00:00,5"], [0, 86400]),
        (["31-Jan-2024 10:00:00", "Feb 1, 2024 10:00:00"], [0, 86400]),
        (["23:59:59", "00:00:01"], [0, 2]),
        (["00:59.5", "01:00.0"], [0, 0.5]),
        (["5", "6,5"], [5, 6.5]),
    ],
)
def test_times(read, times, seconds):
    assert_array_equal(read(with_times(*times)).time, seconds)


@pytest.mark.parametrize("top", ["time [ms],level,flow\n", HEADER + "ms,cm,l\n"])
def test_time_units(read, top):
    assert_array_equal(read(top + BODY).time, [0, 0.001, 0.002])


@pytest.mark.parametrize("header", ["time level flow", "date time level flow"])
def test_dates_between_spaces(read, header):
    log = read(f"{header}\n2024-01-02 10:00:00 1 2\n2024-01-02 10:00:05 3 4\n")
    assert_array_equal(table(log), [[0, 1, 2], [5, 3, 4]])


def test_code_pages(read):
    content = ("time,уровень,flow\n" + BODY).encode("cp1251")
    assert_array_equal(table(read(content, ["Уровень"], encoding="cp1251")), EXPECTED)
    with pytest.raises(ValueError, match="--encoding"):
        read(content, ["уровень"])


def test_a_given_delimiter(read):
    assert_array_equal(table(read((HEADER + BODY).replace(",", "~"), delimiter="~")), EXPECTED)
    assert_array_equal(table(read((HEADER + BODY).replace(",", "\t"), delimiter="tab")), EXPECTED)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("Tank test\n" + HEADER + BODY, "skipped line 1 above the data: 'Tank test'"),
        (HEADER + BODY + "3,4", "skipped line 5 at the end: '3,4'"),
        ("0,1,2\n" + BODY, "line 1 is read as data"),
        (HEADER + "0,1\n1,2\n2,3\n3,4,5\n", "most rows end before 'flow'"),
        ("t,101,102\n" + BODY, "line 1 is read as the header"),
        ("0\t1.234\t5\n", "'1.234' is read with a decimal point"),
        ("0;1.234;0,5\n", "is read as 1234"),
        (with_times(2, 1), "time runs backwards"),
        (with_times("10:00", "10:01"), "hours and minutes"),
        (with_times(45293.41667, 45293.41668), "day numbers"),
    ],
)
def test_what_is_skipped_or_assumed_is_noted(read, content, note):
    (only_note,) = read(content, [2], [3], 1).notes
    assert note in only_note


REFUSALS = [
    (HEADER + BODY + "3,high,1\n", {}, "line 5: 'high' in 'level' is not a number"),
    (HEADER + BODY + "3,1_0,1\n", {}, "line 5: '1_0' in 'level' is not a number"),
    (HEADER + BODY + "3,-inf,1\n", {}, "line 5: '-inf' in 'level' is infinite"),
    (HEADER + BODY + "3,1e999,1\n", {}, "line 5: '1e999' in 'level' is infinite"),
    (HEADER + BODY + "time,flow,level\n" + BODY, {}, "line 5: 'flow' in 'level' is not a number"),
    (HEADER + "ERR,4,5\n" + BODY, {}, "line 2: 'ERR' in 'time'"),
    (HEADER + "#DIV/0!,4,5\n" + BODY, {}, "line 2: '#DIV/0!' in 'time'"),
    ("0,ERR,ERR\n" + BODY, {"states": [2], "inputs": [3], "time": 1}, "line 1: 'ERR' in 'column 2'"),
    (HEADER + '0,"1,234",1\n', {}, "line 2: '1,234' may have a decimal mark or a thousands separator"),
    ("time;level;flow\n0;1.234;1\n", {}, "line 2: '1.234' may have"),
    ("time;level;flow\n0;1,5;1\n1;2.5;1\n", {}, "line 3: '2.5' in 'level' does not fit the decimal comma"),
    (HEADER + "0,1\n" + BODY, {}, "line 2: '0,1' has 2 cells where the rows have 3"),
    (HEADER + BODY + "3,1,5,40\n" + BODY, {}, "line 5: '3,1,5,40' has 4 cells"),
    (HEADER + (BODY + "3,40\n" + BODY).replace("\n", ",\n"), {}, "line 5: '3,40,' has 3 cells"),
    ("time level flow\n" + SPACED + "3   40\n" + SPACED, {}, "line 5: '3 40' has 2 cells"),
    (HEADER + "0,1,5,10\n1,2,5,20\n", {"states": [2], "inputs": [3], "time": 1}, "line 1: .* has 3 names"),
    (HEADER + BODY + "Total,1,2\n" + BODY, {}, "line 5: .* is a summary amid the data"),
    ('time,level,flow,note\n0,1,2,"\n1,3,4,\n2,5,6,"\n', {}, "line 2: a cell runs on"),
    (with_times("01/02/2024", "02/02/2024"), {}, "line 2: '01/02/2024' in 'time' may have the day or the month"),
    (with_times("13/02/2024", "02/14/2024"), {}, "line 3: .* is not a valid date"),
    (with_times("2024-01-02 10:00Z", "2024-01-02 10:01"), {}, "line 3: .* time zone"),
    (with_times("10:00:00", "noon"), {}, "line 3: 'noon' in 'time' is not a date or a time"),
    (HEADER, {}, "no rows of numbers"),
    ("Time, Heater 1, Heater 2\n", {}, "no rows of numbers"),
    ("0s,1,2\n" + BODY, {"states": [2], "inputs": [3], "time": 1}, "line 1: '0s' in 'column 1'"),
    (HEADER + "0,,1\n1,,2\n", {}, "'level' has no values"),
    (HEADER + BODY, {"states": ["levle"]}, "did you mean 'level'.*'time', 'level', 'flow' on line 1"),
    (BODY, {}, "no line above the data names each column"),
    ("time,level [cm],level [in]\n" + BODY, {}, "'level' fits more than one column"),
    (HEADER + BODY, {"inputs": ["2"]}, "column 2 is chosen twice"),
    (HEADER + BODY, {"states": [0]}, "no column 0; the columns count from 1 to 3"),
    (HEADER + BODY, {"states": []}, "at least one state"),
    (HEADER + BODY, {"decimal": ";"}, "--decimal must be"),
    (HEADER + BODY, {"delimiter": "ab"}, "--delimiter must be"),
    ("1," * 10_000 + "1\n", {}, "10,001 columns, and the limit is 10,000"),
    ("1" * (2**20 + 1), {}, "characters, and the limit"),
]


@pytest.mark.parametrize(("content", "options", "cause"), REFUSALS, ids=[cause for *_, cause in REFUSALS])
def test_refusals(read, content, options, cause):
    with pytest.raises(ValueError, match=rf"log\.csv: .*{cause}") as refusal:
        read(content, **options)
    assert "\n" not in str(refusal.value)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    samples=st.lists(st.tuples(*[st.floats(allow_infinity=False)] * 2), min_size=1, max_size=8),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    top=st.sampled_from(["", "{}\n", "# {}\n", "Rig\n\n{}\n"]),
    line_end=st.sampled_from(["\n", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_round_trip(tmp_path_factory, samples, marks, top, line_end, encoding):
    delimiter, decimal = marks
    rows = [(step / 2, *sample) for step, sample in enumerate(samples)] + [(9.5, 1.0, 2.0)]
    text = top.format(delimiter.join(["time", "T [°C]", "u"]))
    text += "".join(delimiter.join(repr(value).replace(".", decimal) for value in row) + "\n" for row in rows)
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    path.write_bytes(text.replace("\n", line_end).encode(encoding))
    log = read_log(path, ["t" if top else 2], [3], 1)
    assert_array_equal(table(log), rows)


@pytest.mark.skipif(not MEASURED.is_dir(), reason="the measured logs are not part of the project")
@pytest.mark.parametrize("name", ["tclab_mimo.txt", "tclab_no_header.csv", "buck_converter.csv", "pendulum_dfki.csv"])
def test_measured_logs(name):
    expected = np.loadtxt(MEASURED / name, delimiter=",", skiprows=int("no_header" not in name))
    log = read_log(MEASURED / name, [2], range(3, expected.shape[1] + 1), 1)
    assert_array_equal(table(log), expected)
    assert log.notes == ()


def test_rows_of_empty_cells_are_reported_only_amid_the_data(read):
    assert not read(HEADER + BODY + ",,\n,,\n").notes
    (note,) = read(HEADER + BODY + ",,\n,,\n3,4,40\n").notes
    assert "empty cells, from line 5" in note


def test_milliseconds_are_converted_or_pointed_out(read):
    assert_array_equal(read(with_times(0, 500, 1000, name="t_ms"), time=1).time, [0, 0.5, 1])
    assert "[ms]" in read(with_times(1700000000000, 1700000000500)).notes[0]
