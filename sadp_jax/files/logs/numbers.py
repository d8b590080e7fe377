"""Cells to numbers: missing samples, decimal marks, thousands separators, units and switches."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from sadp_jax.files.logs.rows import Row, shown
from sadp_jax.files.logs.units import COMMON_UNIT, conversion

_MISSING = {"", "nan", "+nan", "-nan", "-nan(ind)", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nat"}
_MISSING |= {"null", "none", "missing", "-", "--", "---", "–", "—", "?"}
_MISSING |= {"unavailable", "unknown", "undefined", "ovf", "bad", "bad input", "no data", "i/o timeout", "comm fail"}
_SWITCHES = dict.fromkeys(("on", "true", "yes", "high", "open", "running", "wahr", "ein", "vrai"), 1.0)
_SWITCHES |= dict.fromkeys(("off", "false", "no", "low", "closed", "stopped", "falsch", "aus", "faux"), 0.0)
_QUANTITY = re.compile(
    r"(?P<number>[-+.,\d][-+.,'\d eE]*?(?<=\d))\s?(?P<unit>(?:[^\W\d_]|[%°℃℉*])(?:[^\W\d_]|[%°/·]){0,11}|\w\w?[23]/\w+)"
)
_COMMON_UNIT = re.compile(COMMON_UNIT)
_NO_NUMBER = "is not a number; correct it, or empty the cell to mark it as missing"
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_PLAIN_SIGNS = str.maketrans("−–－．\xa0\u202f\u2009’", "---.   '")
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:\d+|[1-9]\d{{0,2}}(?P<group>[{other} '])\d{{3}}(?:(?P=group)\d{{3}})*|(?=[{mark}]\d))"
        rf"(?:[{mark}]\d*)?(?:[eEdD][+-]?\d+)?"
    )
    for mark, other in _OTHER_MARK.items()
}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_switch(cell: str) -> bool:
    return cell.strip().lower() in _SWITCHES


def fitting_marks(cell: str) -> list[str]:
    """The decimal marks with which the cell is a number: none, one, or both as for 12 and 1,234."""
    cell = cell.translate(_PLAIN_SIGNS).strip()
    if not cell[-1:].isdecimal() and (quantity := _split_unit(cell)) and _COMMON_UNIT.fullmatch(quantity[1]):
        cell = quantity[0]
    return [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(cell)]


def _split_unit(cell: str) -> tuple[str, str] | None:
    quantity = _QUANTITY.fullmatch(cell) if len(cell) < 60 else None
    return (quantity["number"], quantity["unit"]) if quantity else None


def find_decimal_mark(rows: Iterable[Row], used: Sequence[int], delimiter: str, notes: list[str]) -> str:
    """Go by the first number that only one mark fits, in a used column if there is one."""
    elsewhere = None
    undecided: dict[str, str] = {}
    for line, cells in rows:
        for column in used if elsewhere else range(len(cells)):
            cell = cells[column]
            if "." not in cell and "," not in cell:
                continue
            marks = fitting_marks(cell)
            if len(marks) == 1:
                if column in used:
                    return marks[0]
                elsewhere = marks[0]
            elif marks and column in used and (mark := "," if "," in cell else ".") not in undecided:
                undecided[mark] = f"line {line}: {shown(cell)}"
    if elsewhere or not undecided:
        return elsewhere or "."
    # Semicolons come from the locales that write a thousand as 1.000, and tabs from any.
    if "," in undecided or delimiter == ";":
        raise ValueError(
            f"{undecided.get(',') or undecided['.']} may have a decimal mark or a thousands separator, and no other "
            "number settles it; name the decimal mark with --decimal , or --decimal ."
        )
    if delimiter == "\t":
        notes.append(f"{undecided['.']} is read with a decimal point; if it separates thousands, pass --decimal ,")
    return "."


class NumberColumn:
    """Collects one column of numbers, a block of rows at a time.

    Unless `settled`, the column's own first fractions overrule `mark`: a spreadsheet localises only some columns.
    """

    def __init__(self, name: str, mark: str, notes: list[str], *, settled: bool) -> None:
        self._name, self._mark, self._notes, self._settled = name, mark, notes, settled
        self._blocks: list[np.ndarray] = []
        self._grouping_noted = False
        self.unit = ""  # that of the first cell which has one; the others are converted to it
        self._first: dict[str, tuple[int, str]] = {}  # of each kind of cell: "bare", "unit" and "switch"

    def extend(self, lines: Sequence[int], cells: Sequence[str]) -> None:
        if not self._settled and (marked := [cell for cell in cells if "." in cell or "," in cell]):
            self._mark = next((marks[0] for marks in map(fitting_marks, marked) if len(marks) == 1), self._mark)
            self._settled = True
        values = self._parse_plain(cells)
        if values is None:
            values = np.array([self._parse(line, cell) for line, cell in zip(lines, cells, strict=True)])
        elif "bare" not in self._first and (nonzero := np.flatnonzero(np.nan_to_num(values))).size:
            self._first["bare"] = (lines[nonzero[0]], cells[nonzero[0]])
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            raise self._refusal(lines[row], cells[row], "is infinite; empty the cell to mark the sample as missing")
        self._blocks.append(values)

    def values(self) -> np.ndarray:
        values = np.concatenate(self._blocks or [np.empty(0)])
        if "switch" in self._first and not np.isin(values[~np.isnan(values)], (0, 1)).all():
            raise self._refusal(*self._first["switch"], _NO_NUMBER)
        if "unit" in self._first and "bare" in self._first:
            raise self._refusal(*self._first["unit"], f"has a unit, but line {self._first['bare'][0]} has none")
        return values

    def _parse_plain(self, cells: Sequence[str]) -> np.ndarray | None:
        """The fast path, for a block that `float` reads correctly as a whole."""
        joined = "".join(cells)
        if "_" not in joined and _OTHER_MARK[self._mark] not in joined:  # `float` would take 1_0 for ten.
            with suppress(ValueError):
                return np.array([float(cell.replace(",", ".") or "nan") for cell in cells])
        return None

    def _parse(self, line: int, cell: str) -> float:
        if is_missing(cell):
            return math.nan
        plain = cell.translate(_PLAIN_SIGNS).strip().lower()
        if plain.lstrip("+-") in ("inf", "infinity", "∞"):
            return math.inf
        if plain in _SWITCHES:
            self._first.setdefault("switch", (line, cell))
            return _SWITCHES[plain]
        plain, unit = _split_unit(cell.translate(_PLAIN_SIGNS).strip()) or (plain, "")
        match = _SPELLINGS[self._mark].fullmatch(plain := plain.lower())
        if match is None and fitting_marks(cell):
            cause = f"does not fit the decimal {_MARK_NAMES[self._mark]} in use; correct it or see --decimal"
            raise self._refusal(line, cell, cause)
        if match is None:
            raise self._refusal(line, cell, _NO_NUMBER)
        value = float(plain.replace(match["group"] or " ", "").replace(",", ".").replace("d", "e"))
        if match["group"] == _OTHER_MARK[self._mark] and not self._grouping_noted:
            self._grouping_noted = True
            self._notes.append(f"line {line}: {shown(cell)} in {shown(self._name)} is read as {value:.15g}")
        if value or unit:  # Zero is the same in any unit.
            self._first.setdefault("unit" if unit else "bare", (line, cell))
        return value * self._factor(line, cell, unit) if unit else value

    def _factor(self, line: int, cell: str, unit: str) -> float:
        self.unit = self.unit or unit
        if unit == self.unit:
            return 1.0
        if (factor := conversion(unit, self.unit)) is None:
            raise self._refusal(line, cell, f"is not in {self.unit}, as the cells above it are")
        if (note := f"{shown(self._name)} is converted to {self.unit}, the unit of its first cell") not in self._notes:
            self._notes.append(note)
        return factor

    def _refusal(self, line: int, cell: str, cause: str) -> ValueError:
        return ValueError(f"line {line}: {shown(cell)} in {shown(self._name)} {cause}")
