"""Dates and clock times to seconds."""

import math
import re
from array import array
from collections.abc import Sequence
from datetime import date
from functools import lru_cache

import numpy as np

from sadp_jax.files.logs.numbers import is_missing
from sadp_jax.files.logs.rows import shown
from sadp_jax.files.logs.units import DAY

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_STAMP = re.compile(
    rf"""(?=\w)
    (?P<date> \d{{4}}[-/.]\d\d?[-/.]\d\d?
            | (?: \d\d?[-/.]\d\d?[-/.] | \d\d?[-/\ ]{_MONTH}[-/\ ] | {_MONTH}\ \d\d?,?\ ) (?:\d{{4}}|\d\d) )?
    (?: (?(date) (?:[T_/-]|,?\ +) | (?: (?P<days>\d{{1,5}})\ days?,?\ + )? )
        (?P<hour>\d{{1,6}}) : (?P<minute>[0-5]\d) (?: :(?P<second>[0-5]\d|60) )? (?P<fraction>[.,]\d+|:\d{{3}})?
        (?: \ ?(?P<half>[AP])M )?
        (?: \ ?(?P<zone> Z | UTC | GMT | (?P<sign>[+-]) (?P<zone_hour>\d\d) :? (?P<zone_minute>\d\d)? ) )?
    )?""",
    re.VERBOSE | re.IGNORECASE,
)


def is_stamp(cell: str) -> bool:
    """Whether the cell is a date, a clock time or both."""
    return _STAMP.fullmatch(cell.strip()) is not None


class StampColumn:
    """Collects a column of dates or clock times, and gives seconds from the first."""

    def __init__(self, name: str, notes: list[str]) -> None:
        self._name, self._notes = name, notes
        self._first: re.Match[str] | None = None
        self._first_place = ""
        self._seconds = array("d")
        # The order of day and month is known only at the end, so each one that is still possible is kept.
        self._days = {"day first": array("d"), "month first": array("d")}

    def extend(self, lines: Sequence[int], cells: Sequence[str]) -> None:
        for line, cell in zip(lines, cells, strict=True):
            stamp = None if is_missing(cell) else self._match(line, cell)
            self._seconds.append(_clock_seconds(stamp) if stamp else math.nan)
            for order, days in list(self._days.items()):
                try:
                    days.append(_day_number(stamp["date"], order) if stamp and stamp["date"] else 0)
                except ValueError:
                    del self._days[order]
            if not self._days:
                raise ValueError(f"{self._place(line, cell)} is not a valid date in the order of those above it")

    def values(self) -> np.ndarray:
        seconds = np.array(self._seconds)
        if self._first is None:
            return seconds
        known = np.flatnonzero(~np.isnan(seconds))
        readings = [
            (np.array(days) - days[known[0]]) * DAY + seconds - seconds[known[0]] for days in self._days.values()
        ]
        if not np.array_equal(readings[0], readings[-1], equal_nan=True):
            raise ValueError(
                f"{self._first_place} may have the day or the month first, which changes the intervals; "
                "write dates as 2024-01-31, or leave out --time"
            )
        times = readings[0]
        if not self._first["date"]:
            steps = np.diff(times[known])
            direction = -1 if np.count_nonzero(steps < 0) > 3 * np.count_nonzero(steps > 0) and len(steps) > 1 else 1
            midnights = direction * np.cumsum(direction * steps < -DAY / 2)
            times[known[1:]] += DAY * midnights
            if midnights.any():
                self._notes.append("the clock starts again, which is read as midnight")
            if not (self._first["second"] or self._first["fraction"]):
                self._notes.append(f"{self._first_place} is read as hours and minutes")
        return times.round(9)

    def _match(self, line: int, cell: str) -> re.Match[str]:
        stamp = _STAMP.fullmatch(cell.strip())
        if stamp is None:
            raise ValueError(f"{self._place(line, cell)} is not a date or a time such as 2024-01-31 14:05:09")
        if self._first is None:
            self._first, self._first_place = stamp, self._place(line, cell)
        for part, label in (("date", "date"), ("zone", "time zone")):
            if bool(stamp[part]) != bool(self._first[part]):
                raise ValueError(f"{self._place(line, cell)} and the first time must both have a {label}, or neither")
        return stamp

    def _place(self, line: int, cell: str) -> str:
        return f"line {line}: {shown(cell)} in {shown(self._name)}"


def _clock_seconds(stamp: re.Match[str]) -> float:
    hour, minute, second = int(stamp["hour"] or 0), int(stamp["minute"] or 0), int(stamp["second"] or 0)
    if stamp["fraction"] and not stamp["second"]:  # A stopwatch's 12:30.5.
        hour, minute, second = 0, hour, minute
    if stamp["half"]:
        hour = hour % 12 + 12 * (stamp["half"] in "Pp")
    if sign := stamp["sign"]:
        minute -= int(sign + "1") * (60 * int(stamp["zone_hour"]) + int(stamp["zone_minute"] or 0))
    hour += 24 * int(stamp["days"] or 0)
    return 3600 * hour + 60 * minute + second + float("0." + (stamp["fraction"] or ".0")[1:])


@lru_cache(maxsize=16)
def _day_number(text: str, order: str) -> int:
    day, month, year = parts = re.split(r"[-/., ]+", text.lower())
    if day.isdigit() and len(day) == 4:
        year, month, day = parts
    elif day.isalpha() or (order == "month first" and month.isdigit() and "." not in text):  # Dots mean day first.
        month, day = day, month
    month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    return date(int(year) + 2000 * (len(year) == 2), month_number, int(day)).toordinal()
