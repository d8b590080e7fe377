"""A column of times in any spelling, as seconds; and which column that is."""

import math
import re
from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from sadp_jax.files.logs.numbers import NumberColumn, is_missing
from sadp_jax.files.logs.rows import shown
from sadp_jax.files.logs.sampling import sampling_of
from sadp_jax.files.logs.times import StampColumn, is_stamp
from sadp_jax.files.logs.units import DAY, duration, seconds_per, time_unit_in, words_of

_CLOCK_WORDS = {"time", "timestamp", "stamp", "date", "datetime", "elapsed", "millis", "micros", "epoch", "unix", "ts"}
_CLOCK_WORDS |= {"t", "zeit", "uhrzeit", "tiempo", "temps", "время", "时间"}
_NO_UNIT = {"", "-", "unix", "epoch", "utc", "local", "posix"}
_COUNTERS = {"sample", "samples", "index", "idx", "step", "steps", "k", "n", "i", "no", "tick", "ticks", "count"}
_COUNTERS |= {"counter", "frame", "scan", "sequence", "iteration", "cycle", "row"}
_EPOCH = (9.4e8, 4.2e9)  # The years 2000 to 2100, in seconds since 1970.
_DAY_NUMBERS = {"a spreadsheet's": (36526, 55153), "MATLAB's": (730486, 749113)}  # 2000 to 2050
_USUAL_PERIODS = np.array([1, 2, 3, 5, 10, 15, 20, 30, 60, 120, 180, 300, 600, 900, 1200, 1800, 3600, 7200, 21600])


class Unit(Enum):
    """How sure it is that a clock's values are seconds."""

    KNOWN = auto()
    ASSUMED = auto()
    UNKNOWN = auto()


def find_clock(names: Sequence[str], cells: Sequence[str], among: Sequence[int]) -> int | None:
    """The column that is plainly a clock, going by the names and one row of cells."""

    def merit(column: int) -> tuple[bool, bool, bool]:
        words = [word for word in words_of(names[column]) if word in _CLOCK_WORDS or not seconds_per(word)]
        is_named = bool(words) and set(words) <= _CLOCK_WORDS and not re.match(r"T(?![a-zA-Z])|t\W?\d", names[column])
        return is_stamp(cells[column]) and ":" in cells[column], is_named, is_stamp(cells[column])

    return max((column for column in among if any(merit(column))), key=merit, default=None)


class ClockColumn:
    """Collects dates, clock times, durations or numbers, whichever the first cell is."""

    def __init__(
        self, name: str, unit: str, numbers: NumberColumn, notes: list[str], *, given_unit: str | None
    ) -> None:
        self._name, self._unit, self._given_unit, self._notes = name, unit, given_unit, notes
        self._numbers = numbers
        self._cells: NumberColumn | StampColumn | _DurationColumn | None = None
        self._blank = 0  # cells before the first time
        self.unit = Unit.KNOWN

    def extend(self, lines: Sequence[int], cells: Sequence[str]) -> None:
        if self._cells is None:
            if (first := next((cell for cell in cells if not is_missing(cell)), None)) is None:
                self._blank += len(cells)
                return
            if is_stamp(first):
                self._cells = StampColumn(self._name, self._notes)
            else:
                self._cells = self._numbers if duration(first) is None else _DurationColumn(self._name)
        self._cells.extend(lines, cells)

    def values(self) -> np.ndarray:
        times = np.r_[np.full(self._blank, np.nan), self._cells.values() if self._cells else []]
        return times * self._seconds_per_count(times) if self._cells is self._numbers else times

    def _seconds_per_count(self, times: np.ndarray) -> float:
        written = self._given_unit or self._numbers.unit or self._unit.strip()
        written = "" if written.casefold() in _NO_UNIT else written
        unit = written if seconds_per(written) else time_unit_in(written or self._name)
        scaled = re.search(r"\d", written) and not re.search(r"since|19\d\d", written)  # as in 10 ms
        low, high = (1e6 * day for day in _DAY_NUMBERS["a spreadsheet's"])
        if not self._given_unit and seconds_per(unit) in (1e-3, None) and low < np.nanmin(times) < high:  # WinCC's
            self._notes.append("time is read as millionths of a spreadsheet's days; if it is not, pass --time-unit")
            return DAY / 1e6
        if (factor := seconds_per(unit)) and not scaled:
            if factor != 1 and not self._given_unit:
                self._notes.append(f"time is converted from {unit} to seconds")
            return factor
        if factor := _by_size(times, self._notes):
            return factor
        is_counter = not _COUNTERS.isdisjoint(words_of(self._name)) and (times[np.isfinite(times)] % 1 == 0).all()
        self.unit = Unit.UNKNOWN if written or is_counter or np.nanmin(times) > _EPOCH[1] else Unit.ASSUMED
        return 1.0


def _by_size(times: np.ndarray, notes: list[str]) -> float | None:
    """The unit of numbers that count from a well-known date."""
    first, last = np.nanmin(times), np.nanmax(times)
    for unit, factor in (("s", 1.0), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9)):
        if _EPOCH[0] < first * factor and last * factor < _EPOCH[1]:
            if factor != 1:
                notes.append(f"time is read as [{unit}] since 1970; if it is not, pass --time-unit")
            return factor
    for owner, (low, high) in _DAY_NUMBERS.items():
        if low < first < last < high and (step := sampling_of(np.sort(times)).period or 1) < 0.3:
            # Seconds since midnight are of the same size, but step by a round number.
            is_round = step >= 1e-3 and math.isclose(step, float(f"{step:.2g}"), rel_tol=1e-3)
            if step < 1e-3 or (not is_round and np.isclose(step * DAY, _USUAL_PERIODS, rtol=0.01).any()):
                notes.append(f"time is read as {owner} day numbers; if it is in seconds, pass --time-unit s")
                return DAY
            notes.append(f"time is read as seconds, but may be {owner} day numbers; if so, pass --time-unit d")
    return None


class _DurationColumn:
    def __init__(self, name: str) -> None:
        self._name = name
        self._seconds: list[float] = []
        self._first = ""

    def extend(self, lines: Sequence[int], cells: Sequence[str]) -> None:
        for line, cell in zip(lines, cells, strict=True):
            seconds = math.nan if is_missing(cell) else duration(cell)
            if seconds is None:
                raise ValueError(f"{self._first} is a duration, but {shown(cell)} on line {line} is not")
            if not self._first and not is_missing(cell):
                self._first = f"line {line}: {shown(cell)} in {shown(self._name)}"
            self._seconds.append(seconds)

    def values(self) -> np.ndarray:
        return np.array(self._seconds)
