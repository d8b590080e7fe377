"""Oscilloscope exports that give the first time and the step in their header, in place of a column of times."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice, pairwise

from sadp_jax.files.logs.grid import as_cell
from sadp_jax.files.logs.rows import split_cells, split_lines
from sadp_jax.files.logs.shape import DELIMITERS

_HEADER_LINES = 50
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"
_SETTING = re.compile(rf"(t0|tinc) *= *({_NUMBER})s?")


def with_times(text: str) -> str:
    """The text, line for line, with times in seconds. Other files pass unchanged."""
    head = [line[:4096].lower() for line in islice(split_lines(text), _HEADER_LINES)]
    for top, (line, below) in enumerate(pairwise(head)):
        for delimiter in DELIMITERS if "increment" in line or "tinc" in line else ():
            names, units = split_cells(line, delimiter), split_cells(below, delimiter)
            stated = {name: cell for name, cell in zip(names, units, strict=False) if re.fullmatch(_NUMBER, cell)}
            inline = {found[1]: found[2] for name in names if (found := _SETTING.fullmatch(name))}
            if "sequence" in units and {"start", "increment"} <= stated.keys():
                counter, clock = units.index("sequence"), (stated["start"], stated["increment"])
            elif len(inline) == 2 and not any(name.startswith("time") for name in names):
                counter, clock = None, (inline["t0"], inline["tinc"])
            else:
                continue
            start, step = (float(number.replace(",", ".")) for number in clock)
            rows = (split_cells(line, delimiter) for line in islice(split_lines(text), top, None))
            timed = _added(rows, start, step) if counter is None else _counted(rows, counter, start, step)
            return "\n" * top + "\n".join(delimiter.join(f'"{cell}"' for cell in cells) for cells in timed)
    return text


def _counted(rows: Iterator[list[str]], counter: int, start: float, step: float) -> Iterable[list[str]]:
    """X,CH1,Start,Increment above Sequence,Volt,-3e0,1e-1: one column counts the samples."""
    names, units = next(rows), next(rows)
    units[counter] = "s"
    settings = [column for column, name in enumerate(names) if name.lower() in ("start", "increment")]
    for cells in (names, units):
        yield ["" if column in settings else cell for column, cell in enumerate(cells)]
    for cells in rows:
        if len(cells) > counter and cells[counter].isdecimal():
            cells[counter] = as_cell(start + step * int(cells[counter]))
        yield cells


def _added(rows: Iterator[list[str]], start: float, step: float) -> Iterable[list[str]]:
    """CH1(V),t0 = -3s, tInc = 1e-1: there is no such column."""
    names = [name for name in next(rows) if name and not _SETTING.fullmatch(name.lower())]
    yield [*names, "time (s)"]
    count = 0
    for cells in rows:
        is_sample = len(cells) >= len(names) and any(cells)
        yield [*cells[: len(names)], as_cell(start + step * count)] if is_sample else cells
        count += is_sample
