"""Text to rows of cells, each with the number of the line on which it starts."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

SPACES = " "  # As a delimiter: any run of spaces and tabs.

# A spreadsheet's #N/A, #DIV/0! or #### in the first column is a cell, not a comment.
_COMMENT = re.compile(r"\s*#(?!N/?A\b|NV\b|[A-Z/0]+[!?]|##+[,;\t])")
_DATE_AND_CLOCK = re.compile(r"(?<!\S)\d+[-/.]\w+[-/.]\d+ +\d+:\d\d\S*(?: [AP]M\b)?")


class Row(NamedTuple):
    line: int
    cells: list[str]


def shown(text: str) -> str:
    """Quote text from the file so that it fits a one-line message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def is_comment(line: str) -> bool:
    return "#" in line and _COMMENT.match(line) is not None


def split_lines(text: str) -> Iterator[str]:
    """Split block by block, so that a large file is never held twice."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16)
        end = len(text) if end < 0 else end
        yield from text[start:end].split("\n")
        start = end + 1


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split a single line, leniently: for a look at text that may not be a row at all."""
    try:
        cells = next(csv.reader([_tidy(line, delimiter)], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def split_rows(
    lines: Iterable[str],
    delimiter: str,
    *,
    first_line: int = 1,
    join_dates: bool = False,
    emptied: list[int] | None = None,
) -> Iterator[Row]:
    """Yield every row that is neither empty nor a comment.

    `join_dates` keeps a date and its clock time in one cell. `emptied` collects the lines of nothing but separators.
    """
    if join_dates:
        lines = (_DATE_AND_CLOCK.sub(r'"\g<0>"', line) if ":" in line else line for line in lines)
    uncommented = ("\n" if is_comment(line) else _tidy(line, delimiter) + "\n" for line in lines)
    reader = csv.reader(uncommented, delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            following = first_line + reader.line_num
            if following > line + 1 and any(_holds_rows(cell, delimiter, len(cells)) for cell in cells):
                raise csv.Error
            if "".join(cells).strip():
                yield Row(line, cells)
            elif len(cells) > 1 and emptied is not None:
                emptied.append(line)
            line = following
    except csv.Error:
        raise ValueError(f'line {line}: a cell runs on too far; close or remove its opening quote (")') from None


def _tidy(line: str, delimiter: str) -> str:
    return line.replace("\t", " ").replace("\xa0", " ").strip() if delimiter == SPACES else line


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Tell the rows that a stray quote has swallowed from a remark of several lines."""
    later_lines = cell.split("\n")[1:]
    numeric_cells = (sum(part.strip(" +-")[:1].isdigit() for part in line.split(delimiter)) for line in later_lines)
    return any(count >= max(2, width // 2) for count in numeric_cells)
