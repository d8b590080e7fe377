"""Where the data starts, and which of the lines above it names the columns."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sadp_jax.files.logs.columns import columns_named, unit_of
from sadp_jax.files.logs.rows import SPACES, Row, is_comment, split_cells
from sadp_jax.files.logs.shape import DELIMITERS, Shape, filled_length, is_value

_COMMON_UNIT = re.compile(
    r"[\[(].*[\])]|[-%1]|°.|.+/.+|[mckµ]?(s|m|g|V|A|W|N|Nm|Pa|Hz|bar|rad)|sec|min|h|deg.?|rpm|[CK]"
)
_BRACKETS = r"(?:\[[^\[\]]*\]|\([^()]*\))"
_SPACED_NAMES = (
    re.compile(rf"{_BRACKETS}|[^\s\[(]+(?:\s*{_BRACKETS})?"),  # level [cm]
    re.compile(r"\S+(?: \S+)*"),  # Names two or more spaces apart.
    re.compile(rf"[^\s\[(]+(?: \d+\b)?(?:\s*{_BRACKETS})?"),  # Heater 1 (%)
)


class Header(NamedTuple):
    line: int
    names: list[str]


def find_first_data_row(rows: Sequence[Row], shape: Shape) -> int:
    """Find the first row that is surely data, then take in the doubtful ones just above it, so that none is lost."""

    def is_sure(cells: list[str]) -> bool:
        values, words = shape.values_and_words(cells)
        return not words and len(values) >= min(2, len(shape.value_columns)) and len(cells) >= shape.shortest

    def may_be_data(cells: list[str]) -> bool:
        values, words = shape.values_and_words(cells)
        if not values:  # Dashes alone are a ruler, or the units of ratios.
            return not words and len(cells) >= shape.shortest and bool("".join(cells).strip("- "))
        if not words or is_value(first := cells[shape.value_columns[0]]) or first.strip(" +-")[:1].isdigit():
            return True
        # A word, then numbers: "time,101,102" and "Rate,0.5," are no data, but "ERROR,0.5,1.5" is.
        return len(values) + len(words) == len(shape.value_columns) and not all(map(str.isdigit, values))

    sure = (index for index, row in enumerate(rows) if is_sure(row.cells))
    likely = (index for index, row in enumerate(rows) if any(map(is_value, row.cells)) and may_be_data(row.cells))
    if (first := next(sure, None)) is None and (first := next(likely, None)) is None:
        raise ValueError("has no rows of numbers near its start; if it is in another form, save it as CSV")
    while first > 0 and may_be_data(rows[first - 1].cells):
        first -= 1
    return first


def find_headers(
    lines: Sequence[str], rows: Sequence[Row], delimiter: str, shape: Shape, longest: int
) -> Iterator[Header]:
    """Yield the lines above the data that have a name for each column. `rows` are those among `lines`."""

    def fits(names: list[str]) -> bool:
        if sum(map(bool, names)) < min(2, shape.filled):  # A title that a spreadsheet has padded with separators.
            return False
        if filled_length(names) > longest and len(names) != shape.length:
            return _has_unused_names(names[: filled_length(names)], longest, delimiter)
        return len(names) == shape.length or (delimiter != SPACES and shape.shortest <= filled_length(names))

    row_cells = dict(rows)
    for number, line in enumerate(lines, 1):
        if number not in row_cells and not is_comment(line):
            continue
        names = next(filter(fits, _readings(line, row_cells.get(number), delimiter)), None)
        if names is None:
            continue
        is_commented_data = is_comment(line) and all(map(is_value, names)) and not all(map(str.isdigit, names))
        if not is_commented_data:
            yield Header(number, [name.replace("\n", " ") for name in names[: filled_length(names)]])


def choose_header(
    headers: Sequence[Header], lines: Sequence[str], wanted: Sequence[str], longest: int
) -> Header | None:
    """Tell the header from titles, group names and units: above all by the names that the user asks for."""

    def merit(header: Header) -> tuple[int, ...]:
        found = sum(bool(columns_named(name, header.names)) for name in wanted if not name.isdigit())
        units = sum(bool(_COMMON_UNIT.fullmatch(name)) for name in header.names)
        return (
            found,
            not any(map(is_value, header.names)),
            2 * units <= len(header.names),
            len(header.names) <= longest,
            not is_comment(lines[header.line - 1]),
            len(set(header.names) - {""}),
            header.line,
        )

    return max(headers, key=merit, default=None)


def find_units(header: Header, headers: Sequence[Header]) -> dict[int, str]:
    """Each column's unit, from brackets in its name, or else from the row under the header."""
    below = next((names for line, names in headers if line == header.line + 1), [])
    units = {column: unit_of(cell) or cell for column, cell in enumerate(below)}
    return units | {column: unit for column, name in enumerate(header.names) if (unit := unit_of(name))}


def _has_unused_names(names: list[str], cells: int, delimiter: str) -> bool:
    """Whether the last names merely have no cells. A name that was cut in two would shift the columns instead."""
    if delimiter == SPACES:
        return all(name.lower() in ("comment", "comments", "note", "notes") for name in names[cells:])
    is_cut = any(name.count("(") != name.count(")") or name.count("[") != name.count("]") for name in names)
    is_cut |= any(_COMMON_UNIT.fullmatch(name) or is_value(name) or not name for name in names[1:])
    return not is_cut and not {"date", "time"} <= {name.lower() for name in names}


def _readings(line: str, cells: list[str] | None, delimiter: str) -> Iterator[list[str]]:
    """Ways to cut a line into names. A header that was typed by hand need not use the delimiter of the data."""
    text = line.strip(" ").lstrip("#%").strip(" ")
    if delimiter != SPACES:
        yield [cell.strip() for cell in cells] if cells else split_cells(text, delimiter)
        if delimiter in text:
            return
    yield from (split_cells(text, other) for other in DELIMITERS if other in text and other != SPACES)
    if '"' in text:
        yield split_cells(text, SPACES)
    else:
        yield from (pattern.findall(text) for pattern in _SPACED_NAMES)
