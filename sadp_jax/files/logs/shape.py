"""What the rows of numbers look like: their delimiter, their length and the columns that hold values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

from sadp_jax.files.logs.numbers import fitting_marks, is_missing
from sadp_jax.files.logs.rows import SPACES, Row, is_comment, split_cells
from sadp_jax.files.logs.times import is_stamp
from sadp_jax.files.logs.units import duration

DELIMITERS = ("\t", ";", "|", ",", SPACES)  # Those that are rarest inside a cell come first, and win a tie.

_NEIGHBOURING_NUMBERS = re.compile(r"\d[,;|\s]+[-+.]?\d")
_UNCUT_NUMBER = re.compile(r"[-+.\deE]*\d[,;|]")
_T = TypeVar("_T")


def is_value(cell: str) -> bool:
    if fitting_marks(cell) or is_stamp(cell) or duration(cell) is not None:
        return True
    return cell.strip(" +-").lower() in ("inf", "infinity")


def filled_length(cells: Sequence[str]) -> int:
    """The number of cells, not counting those that trailing separators add."""
    return next((length for length in range(len(cells), 0, -1) if cells[length - 1].strip()), 0)


def find_delimiter(lines: Sequence[str]) -> str:
    """Choose the delimiter that cuts the most lines into whole values."""
    typical = _typical([line for line in lines if re.search(r"\d", line) and not is_comment(line)])

    def score(delimiter: str) -> float:
        total = sum(_cleanness(split_cells(line, delimiter)) for line in typical)
        return total / 2 if delimiter == SPACES else total  # Spaces also cut up titles and remarks.

    return max(DELIMITERS, key=score)


@dataclass(frozen=True)
class Shape:
    length: int  # The usual number of cells in a row.
    filled: int  # The same without trailing separators.
    value_columns: tuple[int, ...]  # Those with numbers or times rather than text.
    stamp_columns: tuple[int, ...]  # Those of them with dates or clock times.

    @classmethod
    def of(cls, rows: Sequence[Row]) -> Self:
        body = _typical([cells for _, cells in rows if any(map(is_value, cells))])
        if not body:
            raise ValueError("has no rows of numbers near its start; save it as CSV, or pass its --delimiter")
        lengths = Counter(map(len, body))
        length = max(lengths, key=lambda length: (lengths[length], length))
        body = [cells for cells in body if len(cells) == length]
        shares = [_share_of_values(column) for column in zip(*body, strict=True)]
        value_columns = tuple(column for column, share in enumerate(shares) if share >= min(0.5, max(shares)))
        stamp_columns = tuple(column for column in value_columns if is_stamp(body[0][column]))
        return cls(length, max(map(filled_length, body)), value_columns, stamp_columns)

    @property
    def shortest(self) -> int:
        """The length of a row that lacks only its trailing remarks."""
        return self.value_columns[-1] + 1

    def values_and_words(self, cells: Sequence[str]) -> tuple[list[str], list[str]]:
        """Sort what a row has in the columns where values belong."""
        present = [cells[i].strip() for i in self.value_columns if i < len(cells) and not is_missing(cells[i])]
        return [cell for cell in present if is_value(cell)], [cell for cell in present if not is_value(cell)]


def _typical(items: Sequence[_T]) -> Sequence[_T]:
    """A few dozen items from past the first third, where titles and the header are left behind."""
    return items[len(items) // 3 :: 1 + len(items) // 60]


def _share_of_values(cells: Sequence[str]) -> float:
    present = [cell for cell in cells if not is_missing(cell)]
    return sum(map(is_value, present)) / max(1, len(present))


def _cleanness(cells: Sequence[str]) -> float:
    """1 for several cells with a value among them, and much less if some cell still holds two numbers."""
    values = sum(map(is_value, cells))
    if len(cells) < 2 or not values or any(map(_UNCUT_NUMBER.fullmatch, cells)):
        return 0.0
    # The 5 200 that commas cut out of "1,5 200,5" is no grouped number.
    doubtful = (cell for cell in cells if not is_stamp(cell) and (not is_value(cell) or re.fullmatch(r"[\d ]+", cell)))
    return 0.25 * values / len(cells) if any(map(_NEIGHBOURING_NUMBERS.search, doubtful)) else 1.0
