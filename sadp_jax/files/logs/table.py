"""The table inside a log: its column names and its rows, without titles, units and footers."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from sadp_jax.files.logs.columns import columns_named
from sadp_jax.files.logs.grid import Interruptions, skipped
from sadp_jax.files.logs.header import Header, choose_header, find_first_data_row, find_headers, find_units
from sadp_jax.files.logs.numbers import is_missing, is_switch
from sadp_jax.files.logs.rows import SPACES, Row, is_comment, shown, split_lines, split_rows
from sadp_jax.files.logs.shape import Shape, filled_length, find_delimiter, is_value
from sadp_jax.files.logs.times import is_stamp

MAX_COLUMNS = 10_000
MAX_LINE_LENGTH = 2**20
_SAMPLE_LINES, _SAMPLE_LENGTH = 2000, 2**21
_FOOTER_ROWS, _LEFTOVER_ROWS = 20, 50
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_SUMMARY = re.compile(r"(grand |sub)?(totals?|totale|sum|summe|gesamt|mean|average|avg|min|max|std):?")


class Table:
    """Works out the layout from the first lines of `text`. `wanted` names help to tell the header from titles."""

    def __init__(self, text: str, delimiter: str | None, wanted: Sequence[str], notes: list[str]) -> None:
        self._text, self._notes, self._wanted = text, notes, wanted
        self.interruptions = Interruptions()
        lines = _first_lines(text)
        if declared := _SEPARATOR_LINE.fullmatch(lines[0]):
            delimiter, lines[0] = delimiter or declared[1], ""
        self.delimiter = delimiter or find_delimiter(lines)
        self._join_dates = self.delimiter == SPACES
        headers = self._survey(lines)
        if self._join_dates and self.sample != list(self._split(lines[self._start - 1 :], self._start, False)):
            headers = self._survey_dates(lines, headers)

        self.header = choose_header(headers, lines, wanted, max(len(row.cells) for row in self.sample))
        self.origin_of_names = (
            f" on line {self.header.line}" if self.header else ", as no line above the data names each column"
        )
        names = self.header.names if self.header else []
        self.units = find_units(self.header, headers) if self.header else {}
        self._width = max(len(names), self._shape.filled)
        padded = names + [""] * ((self._width if names else self._shape.length) - len(names))
        self.names = [name or f"column {number}" for number, name in enumerate(padded, 1)]
        self._account_for_top(lines)
        if len(names) > self._shape.length and not names[self._shape.length].lower().startswith("comment"):
            notes.append(f"most rows end before {shown(names[self._shape.length])}, which is read as missing there")

    def rows(self, time_column: int | None, notes: list[str]) -> Iterator[Row]:
        """Yield the data, each row with a cell for every name. Odd rows are refused, but for messages and footers."""
        length, width = self._shape.length, len(self.names)
        footer: list[Row] = []
        emptied: list[int] = []
        lines, last_line = islice(split_lines(self._text), self._start - 1, None), 0
        data = split_rows(lines, self.delimiter, first_line=self._start, join_dates=self._join_dates, emptied=emptied)
        messages: list[Row] = []  # since the last row of data
        self.interruptions = Interruptions()
        for row in data:
            cells = row.cells
            if not (cells[0][:1].isdigit() and len(cells) == length) and self._is_message(cells):
                messages.append(row)
                continue
            is_regular = len(cells) == length and (length <= width or not "".join(cells[width:]).strip())
            if not (is_regular or self._is_aligned(cells, time_column)):
                if len(footer) >= _FOOTER_ROWS or (filled_length(cells) > self._width and is_value(cells[0])):
                    raise self._misfit((footer or [row])[0], "cell")
                footer.append(row)
            elif cells[0][:1].isalpha() and self._is_summary(cells):
                footer.append(row)
            elif footer:
                raise self._misfit(footer[0], "cell")
            else:
                for line, words in messages:
                    self.interruptions.add(line, self.delimiter.join(words), restart=self._repeats_top(words))
                messages.clear()
                last_line = row.line
                yield row if len(cells) >= width else Row(row.line, cells + [""] * (width - len(cells)))
        if emptied and emptied[0] < last_line:
            notes.append(f"skipped rows of empty cells, from line {emptied[0]} on; if they are lost samples, write NaN")
        if footer or messages:
            notes.append(self._skipped(sorted(footer + messages), "at the end"))

    def _split(self, lines: Iterable[str], first_line: int, join_dates: bool) -> Iterator[Row]:
        return split_rows(lines, self.delimiter, first_line=first_line, join_dates=join_dates)

    def _survey(self, lines: list[str]) -> list[Header]:
        """Find the shape and the start of the data, and return the lines that could be its header."""
        rows = list(self._split(lines, 1, self._join_dates))
        for line, cells in rows:
            if filled_length(cells) > MAX_COLUMNS:
                raise ValueError(f"line {line}: {len(cells):,} columns, and the limit is {MAX_COLUMNS:,}")
        self._shape = Shape.of(rows)
        first = self._skip_leftovers(rows, find_first_data_row(rows, self._shape))
        self._above, self.sample, self._start = rows[:first], rows[first:], rows[first].line
        longest = max(len(row.cells) for row in self.sample)
        return list(find_headers(lines[: self._start - 1], self._above, self.delimiter, self._shape, longest))

    def _skip_leftovers(self, rows: list[Row], first: int) -> int:
        """A capture may start in the middle of a line, or with rows from before the board was reset."""
        names = [name for name in self._wanted if not name.isdigit()]
        for index, (_, cells) in enumerate(rows[: first + _LEFTOVER_ROWS] if names else ()):
            if sum(bool(columns_named(name, cells)) for name in names) >= max(2, len(names) - 1):
                is_late = first < index < len(rows) - 1 and not any(map(is_value, cells))
                if is_late and not any(len(row.cells) == len(cells) for row in rows[:first]):
                    return index + find_first_data_row(rows[index:], self._shape)
                break
        is_first = all(  # A terminal's banner may come before it, but no header.
            len(cells) < self._shape.shortest or any(map(is_value, cells)) for _, cells in rows[:first]
        )
        return first + (is_first and first + 1 < len(rows) and len(rows[first].cells) < self._shape.shortest)

    def _survey_dates(self, lines: list[str], headers_if_joined: list[Header]) -> list[Header]:
        """Between spaces, a date and its clock time are one column, unless the header has a name for each."""
        self._join_dates = False
        headers = self._survey(lines)
        if headers and (not headers_if_joined or headers[-1].line > headers_if_joined[-1].line):
            return headers
        self._join_dates = True
        if not headers_if_joined:
            self._notes.append("a date and the time after it count as one column")
        return self._survey(lines)

    def _account_for_top(self, lines: list[str]) -> None:
        """Refuse or report whatever is left out above the data."""
        header_line = self.header.line if self.header else 0
        left_out = [row for row in self._above if row.line != header_line]
        nearest = left_out[-1].cells if left_out and self.delimiter != SPACES else []
        if not self.header and filled_length(nearest) > 1 and not any(map(is_value, nearest)):
            raise self._misfit(left_out[-1], "name")
        for row in left_out:  # Under the header, numbers are data. A lone 1 is the unit of a ratio.
            if row.line > header_line > 0 and set(self._shape.values_and_words(row.cells)[0]) - {"1"}:
                self._start, left_out = row.line, left_out[: left_out.index(row)]
                break
        if left_out:
            self._notes.append(self._skipped(left_out, "above the data"))
        if self.header and not is_comment(lines[header_line - 1]) and any(map(is_value, self.header.names)):
            self._notes.append(f"line {header_line} is read as the header, though it has numbers")
        first = [cell.strip() for cell in self.sample[0].cells if cell.strip()]
        if not self.header and first in ([str(i + base) for i in range(len(first))] for base in (0, 1)):
            self._notes.append(f"line {self._start} is read as data; if it numbers the columns, put # before it")

    def _is_aligned(self, cells: list[str], time_column: int | None) -> bool:
        """Whether a row of unusual length still has its values in the right columns."""
        if len(cells) >= self._shape.length:
            return filled_length(cells) <= self._width
        if len(cells) == 1 and time_column == 0:
            return is_value(cells[0]) and self.delimiter == SPACES  # Spaces cannot mark the empty cells after a time.
        if len(cells) > 2 and is_stamp(cells[-1]) and len(cells) - 1 in self._shape.stamp_columns:
            return True  # Home Assistant adds columns after the time for some of its signals only.
        last = cells[self._shape.shortest - 1].strip() if len(cells) >= self._shape.shortest else ""
        return is_value(last) or (bool(last) and is_missing(last))

    def _is_message(self, cells: list[str]) -> bool:
        """Whether a row is text that a program printed amid its samples, or its header once more."""
        if is_value(cells[0]) or is_switch(cells[0]) or self._is_summary(cells):
            return False
        if self._repeats_top(cells):
            return True
        if all(map(is_missing, cells)) and len(cells) > 1:
            return False
        if len(cells) < self._shape.shortest or filled_length(cells) > self._width or filled_length(cells) == 1:
            starts_with_word = not is_missing(cells[0]) and not cells[0].strip(" +-.")[:1].isdigit()
            return (starts_with_word and 0 in self._shape.value_columns) or not any(map(is_value, cells))
        if self.delimiter == SPACES and len(self._shape.values_and_words(cells[:2])[1]) == 2:
            return not any(cell in self.names for cell in cells)
        # Names in another order would head another table, which must not be read as more of this one.
        is_text = not any(is_value(cell) or cell.strip() in self.names for cell in cells)
        return is_text and any(re.search(r"\S[ =:]\S", cell) and not is_missing(cell) for cell in cells)

    def _repeats_top(self, cells: list[str]) -> bool:
        return any(cells == row.cells for row in self._above[-_FOOTER_ROWS:]) and not any(map(is_value, cells))

    def _is_summary(self, cells: list[str]) -> bool:
        label = cells[0].strip().lower()
        # In a column of labels, "max" may well be the name of a mode.
        return bool(_SUMMARY.fullmatch(label)) and (0 in self._shape.value_columns or "total" in label)

    def _misfit(self, row: Row, what: str) -> ValueError:
        place = f"line {row.line}: {shown(self.delimiter.join(row.cells))}"
        if self._is_summary(row.cells):
            return ValueError(f"{place} is a summary amid the data; remove it or put # before it")
        count = f"{len(row.cells)} {what}{'s' * (len(row.cells) > 1)}"
        return ValueError(
            f"{place} has {count} where the rows have {self._shape.length}, so columns may be shifted; "
            "correct it, put # before it, or see --delimiter"
        )

    def _skipped(self, rows: Sequence[Row], where: str) -> str:
        return skipped(len(rows), rows[0].line, where, self.delimiter.join(rows[0].cells))


def _first_lines(text: str) -> list[str]:
    lines: list[str] = []
    length = 0
    for line in islice(split_lines(text), _SAMPLE_LINES):
        if len(line) > MAX_LINE_LENGTH:
            raise ValueError(f"line {len(lines) + 1}: {len(line):,} characters, and the limit is {MAX_LINE_LENGTH:,}")
        lines.append(line)
        if (length := length + len(line)) > _SAMPLE_LENGTH:
            break
    return lines
