"""Oscilloscope exports that give the first time and the step in their header, in place of a column of times."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice, pairwise, takewhile

from sadp_jax.files.logs.grid import as_cell
from sadp_jax.files.logs.rows import split_cells, split_lines
from sadp_jax.files.logs.shape import DELIMITERS

CLOCKS = ("time\u00a0(s)", "time\u00a0(ms)")  # the columns that are named here, which a no-break space marks
_HEADER_LINES = 50
_NUMBER = r"[-+]?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"
_SETTING = re.compile(rf"(t0|tinc) *= *({_NUMBER})s?")


def with_times(text: str) -> str:
    """The text, line for line, with times in seconds. Other files pass unchanged."""
    head = [line[:4096].lower().replace('"', "") for line in islice(split_lines(text), _HEADER_LINES)]
    for top, (line, below) in enumerate(pairwise(head)):
        for delimiter in DELIMITERS if "increment" in line or "tinc" in line or line.startswith("name") else ():
            names, units = split_cells(line, delimiter), split_cells(below, delimiter)
            stated = {name: cell for name, cell in zip(names, units, strict=False) if re.fullmatch(_NUMBER, cell)}
            inline = {found[1]: found[2] for name in names if (found := _SETTING.fullmatch(name))}
            rows = (split_cells(line, delimiter) for line in islice(split_lines(text), top, None))
            if {"start", "increment"} <= stated.keys():
                clock = _numbers(stated["start"], stated["increment"])
                timed = _counted(rows, units.index("sequence"), *clock) if "sequence" in units else _added(rows, *clock)
            elif len(inline) == 2 and not any(name.startswith("time") for name in names):
                timed = _added(rows, *_numbers(inline["t0"], inline["tinc"]))
            elif (
                names[0] == "name" and "sampletime[ms]" in " ".join(takewhile(str.strip, head[top:])) and len(units) > 1
            ):
                timed = _paired(rows)
            else:
                continue
            return "\n" * top + "\n".join(delimiter.join(f'"{cell}"' for cell in cells) for cells in timed)
    return text


def _numbers(*cells: str) -> list[float]:
    return [float(cell.replace(",", ".")) for cell in cells]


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
    """CH1(V),t0 = -3s, tInc = 1e-1, or the header above without its X: there is no such column."""
    names = [name for name in next(rows) if not re.fullmatch(f"|start|increment|{_SETTING.pattern}", name.lower())]
    yield [*names, CLOCKS[0]]
    count = 0
    for cells in rows:
        is_units = not count and cells and cells[0] and not re.fullmatch(_NUMBER, cells[0].strip())
        is_sample = len(cells) >= len(names) and any(cells) and not is_units
        yield [*cells[: len(names)], as_cell(start + step * count)] if is_sample else [] if is_units else cells
        count += is_sample


def _paired(rows: Iterator[list[str]]) -> Iterable[list[str]]:
    """TwinCAT's Name,y,Name,u above further settings: each signal follows its own time in milliseconds."""
    yield [CLOCKS[1] if cell.lower() == "name" and column % 2 == 0 else cell for column, cell in enumerate(next(rows))]
    yield from ([] if cells and cells[0][:1].isalpha() else cells for cells in rows)
