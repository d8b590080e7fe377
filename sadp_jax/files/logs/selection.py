"""Which rows and cells count: those of one rig, and those that the logger did not mark as bad."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

from sadp_jax.files.logs.columns import choose_columns
from sadp_jax.files.logs.grid import PlainRows
from sadp_jax.files.logs.numbers import is_missing
from sadp_jax.files.logs.rows import Row, shown
from sadp_jax.files.logs.shape import is_value
from sadp_jax.files.logs.units import words_of

_GOOD_IF_SET, _BAD_IF_SET = {"valid", "validity", "good", "ok", "gültig"}, {"bad", "invalid", "questionable"}
_QUALITY = {"quality", "qual", "qc", "qualität"}
_MARKS = _GOOD_IF_SET | _BAD_IF_SET | _QUALITY | {"status", "statuscode"}
_BAD_WORDS = ("bad", "uncertain", "invalid", "questionable", "schlecht", "ungültig")
_SOURCES = {"rig", "host", "device", "site", "machine", "station", "node", "location", "plant", "asset"}
_SURVEYED_ROWS = 200_000


class Selection:
    """A table's rows that fit `where`, with the cells emptied that are marked as bad."""

    def __init__(self, table: PlainRows, where: Mapping[str, object]) -> None:
        self.table, self.names, self._bad = table, table.names, list[tuple[int, set[str], list[int]]]()
        columns = choose_columns(list(where), table.names, table.origin_of_names)
        self.where = {column: {str(value)} for column, value in zip(columns, where.values(), strict=True)}
        if where and not any(self.rows(None, [])):
            raise ValueError(f"no row has {' and '.join(f'{name}={value}' for name, value in where.items())}")

    def rows(self, time_column: int | None, notes: list[str]) -> Iterator[Row]:
        rows = self.table.rows(time_column, notes)
        return filter(None, map(self._selected, rows)) if self.where or self._bad else rows

    def _selected(self, row: Row) -> Row | None:
        emptied = {column for mark, bad, columns in self._bad if row.cells[mark].strip() in bad for column in columns}
        fits = all(row.cells[column].strip() in cells for column, cells in self.where.items())
        return Row(row.line, ["" if k in emptied else cell for k, cell in enumerate(row.cells)]) if fits else None

    def leave_out_marked(self, signals: Sequence[int], time: int | None, notes: list[str]) -> None:
        """A mark is for the signal that it names, or else for the one before it; one without a name is for all."""
        words = [set(words_of(name)) for name in self.names]
        marks = [k for k, own in enumerate(words) if own & _MARKS and k not in signals]
        for mark in marks:
            name, rest = self.names[mark].casefold(), words[mark] - _MARKS - {"code", "is", "data", "flag", "opc"}
            named = [k for k in signals if words[k] and rest >= words[k] and self.names[k].casefold() in name]
            beside = [mark - 1] if len(marks) > 1 and mark - 1 not in marks and mark + 1 not in marks else signals
            if columns := [k for k in (named if rest else beside) if k in signals]:
                counts = Counter(row.cells[mark].strip() for row in self.rows(time, []))
                if bad := _bad_marks(words[mark], counts):
                    self._bad.append((mark, bad, columns))
                    listed, count = " or ".join(map(shown, sorted(bad)[:4])), sum(counts[cell] for cell in bad)
                    notes.append(
                        f"where {shown(self.names[mark])} is {listed}, the reading is missing ({count} in all)"
                    )

    def require_one_source(self, taken: Sequence[int], time: int | None, label: int | None = None) -> None:
        """Refuse a signal that comes from two rigs: a column says so by its name, or tells rows of one time apart."""
        head, named = list(islice(self.rows(time, []), 20)), [bool(_SOURCES & set(words_of(n))) for n in self.names]
        for k in (k for k, name in enumerate(self.names) if k not in (*taken, time, label)):
            if not named[k] and (time is None or any(is_value(row.cells[k]) for row in head)):
                continue
            sources: dict[tuple[str, str], set[str]] = defaultdict(set)
            for row in islice(self.rows(time, []), _SURVEYED_ROWS if named[k] or label is not None else 2000):
                moment = "" if named[k] or time is None else row.cells[time]
                sources["" if label is None else row.cells[label], moment] |= {row.cells[k].strip()} - {""}
            shared = [found for found in sources.values() if len(found) > 1]
            if len(shared) > (not named[k]) * len(sources) / 4 and len(names := sorted(shared[0])) <= 20:
                raise ValueError(
                    f"{shown(self.names[k])} tells several sources apart ({', '.join(map(shown, names[:6]))}); "
                    f"choose one, as with --where {shown(f'{self.names[k]}={names[0]}')}"
                )


def _bad_marks(words: set[str], counts: Counter[str]) -> set[str]:
    """Which of a column's cells mean bad, by its name's words."""
    switch = {"true": 1, "yes": 1, "false": 0, "no": 0}
    plain = {cell: cell.lower().partition(".")[0].partition(",")[0] for cell in counts if not is_missing(cell)}
    codes = {cell: int(text) if text.isdecimal() else switch.get(text) for cell, text in plain.items()}
    codes |= {cell: int(text, 16) for cell, text in plain.items() if re.fullmatch("0x[0-9a-f]+", text)}
    numbers = {cell: code for cell, code in codes.items() if code is not None}
    if any(192 <= code < 224 for code in numbers.values()):  # OPC Classic
        good = {code for code in numbers.values() if code & 192 == 192}
    elif words & (_GOOD_IF_SET | _BAD_IF_SET):
        good = {int(not words & _BAD_IF_SET)}
    elif words & _QUALITY and numbers and max(numbers.values()) < 2**30:  # some write 0 for good, and some 1 or 100
        good = {numbers[max(numbers, key=counts.__getitem__)]}
    else:  # OPC UA; a smaller status may be a mode
        good = {code for code in numbers.values() if code < 2**30}
    words_for_bad = {cell for cell in counts if cell.lower().startswith(_BAD_WORDS)}
    return words_for_bad | {cell for cell, code in numbers.items() if code not in good}
