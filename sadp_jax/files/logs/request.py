"""What the user asks of a log, and the numbers that come out of its rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from sadp_jax.files.logs.clock import ClockColumn, Unit
from sadp_jax.files.logs.columns import Column
from sadp_jax.files.logs.grid import PlainRows
from sadp_jax.files.logs.numbers import NumberColumn
from sadp_jax.files.logs.rows import Row

_BLOCK_CELLS = 2**12  # Only this many cells are held as strings at a time.


@dataclass(frozen=True)
class Request:
    signals: Sequence[Column]  # the states, then the inputs
    n_states: int
    time: Column | None
    time_unit: str | None
    dt: float | None
    decimal: str | None

    def numbers(self, name: str, mark: str, notes: list[str]) -> NumberColumn:
        return NumberColumn(name, mark, notes, settled=bool(self.decimal))

    def clock(self, table: PlainRows, column: int, mark: str, notes: list[str]) -> ClockColumn:
        name, unit = table.names[column], table.units.get(column, "")
        return ClockColumn(name, unit, self.numbers(name, mark, notes), notes, given_unit=self.time_unit)


class Signal(NamedTuple):
    """Samples with times of their own."""

    name: str
    time: np.ndarray
    values: np.ndarray
    lines: np.ndarray


class Samples(NamedTuple):
    """One row for each sample of all the signals, in the order of the file."""

    names: list[str]
    values: np.ndarray
    lines: np.ndarray
    time: np.ndarray | None
    unit: Unit
    unchosen_clock: str = ""  # its name, if `time` comes from a column that was not asked for


def blocks(rows: Iterable[Row], width: int) -> Iterator[list[Row]]:
    remaining = iter(rows)
    while block := list(islice(remaining, max(32, _BLOCK_CELLS // width))):
        yield block


def present(name: str, values: np.ndarray) -> np.ndarray:
    if np.isnan(values).all():
        raise ValueError(f"{name!r} has no values")
    return values
