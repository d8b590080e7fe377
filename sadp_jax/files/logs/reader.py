"""From a log file to arrays of states, inputs and time."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from sadp_jax.files.logs.columns import Column, choose_columns
from sadp_jax.files.logs.log import Log
from sadp_jax.files.logs.numbers import NumberColumn, find_decimal_mark, is_missing
from sadp_jax.files.logs.rows import SPACES
from sadp_jax.files.logs.table import Table
from sadp_jax.files.logs.times import StampColumn, is_stamp, to_seconds
from sadp_jax.files.text import read_text_and_guess

MAX_BYTES = 2**30
_BLOCK_CELLS = 2**12  # Only this many cells are held as strings at a time.
_SPELLED_OUT = {"comma": ",", "point": ".", "dot": ".", "semicolon": ";", "tab": "\t", r"\t": "\t", "space": SPACES}


def read_log(
    path: str | Path,
    states: Sequence[Column],
    inputs: Sequence[Column],
    time: Column | None = None,
    *,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
) -> Log:
    """Read columns, given by name or by number from 1, from a delimited text file into a `Log`.

    The decimal mark, the delimiter and the encoding are detected unless given. Whatever is wrong or ambiguous raises
    a one-line ValueError with the file, the line, the value and the cause.
    """
    text, encoding_guessed = read_text_and_guess(Path(path), max_bytes=MAX_BYTES, encoding=encoding)
    states, inputs = ([columns] if isinstance(columns, str) else columns for columns in (states, inputs))
    wanted = [*states, *inputs, *([] if time is None else [time])]
    notes: list[str] = []
    try:
        decimal, delimiter = _checked_marks(decimal, delimiter)
        if not len(states):
            raise ValueError("choose at least one state column")
        # Fixed-width exports pad their cells with NUL.
        table = Table(text.replace("\0", " "), delimiter, [name for name in wanted if isinstance(name, str)], notes)
        hint = f" on line {table.header.line}" if table.header else ", as no line above the data names each column"
        if encoding_guessed and not "".join(table.names).isascii():
            notes.append("the names are read as Windows-1252; if they look wrong, pass --encoding")
            hint += f" ({notes[-1]})"
        chosen = choose_columns(wanted, table.names, hint)
        values = _read_columns(table, chosen, None if time is None else chosen[-1], decimal, notes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    n, m = len(states), len(inputs)
    names = tuple(table.names[column] for column in chosen)
    return Log(
        states=np.column_stack(values[:n]),
        inputs=np.column_stack(values[n : n + m]) if m else np.empty((len(values[0]), 0)),
        time=None if time is None else values[-1],
        state_names=names[:n],
        input_names=names[n : n + m],
        notes=tuple(notes),
    )


def _checked_marks(decimal: str | None, delimiter: str | None) -> tuple[str | None, str | None]:
    decimal, delimiter = (mark and _SPELLED_OUT.get(mark.lower(), mark) for mark in (decimal, delimiter))
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be . or , and not {decimal!r}")
    if delimiter is not None and (len(delimiter) != 1 or delimiter.isalnum() or delimiter in '".+-\r\n'):
        raise ValueError(f"--delimiter must be tab, space or one character such as ; and not {delimiter!r}")
    return decimal, delimiter


def _read_columns(
    table: Table, chosen: list[int], time_column: int | None, decimal: str | None, notes: list[str]
) -> list[np.ndarray]:
    has_stamps = time_column is not None and _starts_with_stamp(table, time_column)
    numeric = chosen[:-1] if has_stamps else chosen
    mark = decimal or find_decimal_mark(table.rows(time_column, []), numeric, table.delimiter, notes)
    collectors: list[NumberColumn | StampColumn] = [
        NumberColumn(table.names[column], mark, notes, settled=bool(decimal)) for column in numeric
    ]
    if has_stamps:
        collectors.append(StampColumn(table.names[chosen[-1]], notes))

    rows = table.rows(time_column, notes)
    while block := list(islice(rows, max(32, _BLOCK_CELLS // len(table.names)))):
        lines = [row.line for row in block]
        for column, collector in zip(chosen, collectors, strict=True):
            collector.extend(lines, [row.cells[column] for row in block])

    values = [collector.values() for collector in collectors]
    for column, samples in zip(chosen, values, strict=True):
        if np.isnan(samples).all():
            raise ValueError(f"{table.names[column]!r} has no values")
    if time_column is not None and not has_stamps:
        values[-1] = to_seconds(values[-1], table.units.get(time_column, ""), notes)
    if time_column is not None and (steps_back := np.count_nonzero(np.diff(values[-1]) < 0)):
        notes.append(f"time runs backwards in {steps_back:,} of the steps; the rows stay in the order of the file")
    return values


def _starts_with_stamp(table: Table, column: int) -> bool:
    cells = (row.cells[column] for row in table.rows(column, []))
    return is_stamp(next((cell for cell in cells if not is_missing(cell)), ""))
