"""From a log file to arrays: its form to plain rows, those to signals, and the signals to one timeline."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from sadp_jax.files.logs import forms, long, timeline
from sadp_jax.files.logs.clock import Unit
from sadp_jax.files.logs.columns import Column
from sadp_jax.files.logs.forms import scope
from sadp_jax.files.logs.log import Log
from sadp_jax.files.logs.request import Request, Samples, Signal
from sadp_jax.files.logs.rows import SPACES, shown
from sadp_jax.files.logs.selection import Selection
from sadp_jax.files.logs.units import seconds_per
from sadp_jax.files.logs.wide import read_wide
from sadp_jax.files.text import read_text_and_guess

MAX_BYTES = 2**30
_SPELLED_OUT = {"comma": ",", "point": ".", "dot": ".", "semicolon": ";", "tab": "\t", r"\t": "\t", "space": SPACES}


def read_log(
    path: str | Path,
    states: Sequence[Column],
    inputs: Sequence[Column],
    time: Column | None = None,
    *,
    disturbances: Sequence[Column] = (),
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    dt: float | None = None,
    time_unit: str | None = None,
    sheet: str | int | None = None,
    where: Mapping[str, object] | None = None,
) -> Log:
    """Read signals, by name or by column number from 1, from a text file, a workbook or a MATLAB file into a `Log`.

    The decimal mark, the delimiter and the encoding are detected unless given. Whatever is wrong or ambiguous raises
    a one-line ValueError with the file, the line, the value and the cause.

    Args:
        disturbances: Measured signals that act on the plant but cannot be set. They become the last inputs.
        dt: The sample period in seconds. If the clock has a known unit and another period, the signals are resampled.
        time_unit: The unit of a time column of plain numbers, such as "ms", if the file does not give it.
        sheet: A workbook's sheet, by name or by number from 1. By default the first that has the wanted names.
        where: Read only the rows with these cells, such as `{"rig": "A"}` for an export that holds several rigs.
    """
    states, inputs, disturbances = ([c] if isinstance(c, str) else c for c in (states, inputs, disturbances))
    names = [name for name in (*states, *inputs, *disturbances, time) if isinstance(name, str)]
    notes: list[str] = []
    with _naming(path):
        decimal, delimiter = _checked_marks(decimal, delimiter)
        request = _checked(Request([*states, *inputs, *disturbances], len(states), time, time_unit, dt, decimal))
    is_text, hint = not _is_binary(Path(path)), ""
    text, guessed = read_text_and_guess(Path(path), max_bytes=MAX_BYTES, encoding=encoding) if is_text else ("", False)
    with _naming(path):
        if is_text and sheet is not None:
            raise ValueError("is a text file, and --sheet is only for workbooks")
        table = (
            forms.from_text(text, delimiter, names, notes)
            if is_text
            else forms.from_binary(Path(path), sheet, names, notes)
        )
        if guessed and not "".join(table.names).isascii():
            notes.append("the names are read as Windows-1252; if they look wrong, pass --encoding")
            hint = f" ({notes[-1]})"
        if time is None and (clock := [name for name in table.names if name in scope.CLOCKS]):
            request = replace(request, time=clock[0])
        return replace(_read(Selection(table, where or {}), request, hint, notes), n_disturbances=len(disturbances))


def _read(selection: Selection, request: Request, hint: str, notes: list[str]) -> Log:
    labelled = long.find_labels(table := selection.table, request)
    if labelled and long.names_any(labelled[1], request):
        read: Samples | tuple[list[Signal], Unit] = long.read_long(selection, request, *labelled, notes)
    else:
        if labelled:
            hint += f"; {shown(table.names[labelled[0]])} names the signals {', '.join(map(shown, labelled[1][:12]))}"
        read = read_wide(selection, request, table.origin_of_names + hint, notes)
    notes += table.interruptions.notes()
    if isinstance(read, Samples):
        return timeline.from_samples(read, table.interruptions, request, notes)
    return timeline.from_signals(*read, request, notes)


@contextmanager
def _naming(path: str | Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _is_binary(path: Path) -> bool:
    with suppress(OSError):  # The reader of text names what keeps a file from being read.
        return path.is_file() and path.stat().st_size <= MAX_BYTES and forms.is_binary(path)
    return False


def _checked(request: Request) -> Request:
    dt, unit = request.dt, request.time_unit
    if not request.n_states:
        raise ValueError("choose at least one state column")
    if dt is not None and (isinstance(dt, bool) or not isinstance(dt, numbers.Real) or not 0 < dt < math.inf):
        raise ValueError(f"--dt must be a positive number of seconds, and not {dt!r}")
    if unit is not None and not (isinstance(unit, str) and seconds_per(unit)):
        raise ValueError(f"--time-unit must be ns, us, ms, s, min, h or d, and not {unit!r}")
    return replace(request, dt=None if dt is None else float(dt))


def _checked_marks(decimal: str | None, delimiter: str | None) -> tuple[str | None, str | None]:
    decimal, delimiter = (mark and _SPELLED_OUT.get(mark.lower(), mark) for mark in (decimal, delimiter))
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , and not {decimal!r}")
    if delimiter is not None and (len(delimiter) != 1 or delimiter.isalnum() or delimiter in '".+-\r\n'):
        raise ValueError(f"--delimiter must be tab, space or one character such as ; and not {delimiter!r}")
    return decimal, delimiter
