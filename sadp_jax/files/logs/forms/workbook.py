"""Excel and OpenDocument workbooks, through python-calamine. A sheet is then read like the same table in a CSV file."""

import csv
import io
import re
import zipfile
from collections.abc import Sequence
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

from sadp_jax import capacity, extras
from sadp_jax.files.logs.columns import columns_named
from sadp_jax.files.logs.rows import shown
from sadp_jax.files.logs.shape import filled_length
from sadp_jax.files.logs.table import Table

_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_CONTENTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


def recognises(path: Path) -> bool:
    with path.open("rb") as file:
        signature = file.read(4)
    if signature == b"PK\x03\x04" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > capacity.ARCHIVE_BYTES:
                raise ValueError(f"unpacks to more than the limit of {capacity.ARCHIVE_BYTES / 2**30:g} GiB")
            return not _CONTENTS.isdisjoint(archive.namelist())
    return signature == _OFFICE_SIGNATURE or (signature == b"PK\x03\x04" and path.suffix.lower() in (".xlsx", ".ods"))


def read(path: Path, sheet: str | int | None, wanted: Sequence[str], notes: list[str]) -> Table:
    """Without `sheet`, the first one that has the most of the wanted names, and numbers."""
    calamine = extras.require("python_calamine", "excel")
    try:
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        names = book.sheet_names if sheet is None else [_named(sheet, book.sheet_names)]
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except calamine.CalamineError as error:
        raise ValueError(f"is damaged, locked by a password, or not a workbook ({error})") from None

    def merit(name: str) -> tuple[int, bool]:
        words = list({cell for row in sheets[name][:200] for cell in row if isinstance(cell, str)})
        rows_of_numbers = sum(any(isinstance(cell, int | float) for cell in row) for row in sheets[name][:200])
        return sum(bool(columns_named(column, words)) for column in wanted), rows_of_numbers > 10

    filled = [name for name, rows in sheets.items() if rows]
    if not filled:
        raise ValueError("is empty" if sheet is None else f"the sheet {shown(names[0])} is empty")
    chosen = max(filled, key=merit)
    if len(filled) > 1:
        notes.append(f"read the sheet {shown(chosen)}, one of {len(filled)}; choose another with --sheet")
    rows = [[_as_text(cell) for cell in row] for row in sheets[chosen]]
    if max(map(filled_length, rows)) == 1:  # A CSV file that was opened with the wrong separator.
        return Table("\n".join(row[0] for row in rows), None, wanted, notes)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return Table(text.getvalue(), ",", wanted, notes)


def _named(sheet: str | int, names: list[str]) -> str:
    by_number = {str(number): name for number, name in enumerate(names, 1)}
    by_name = {name.casefold(): name for name in names if isinstance(sheet, str)}
    if (name := (by_number | by_name).get(str(sheet).casefold())) is None:
        raise ValueError(f"has no sheet {sheet!r}; there are {', '.join(map(shown, names))}")
    return name


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        # 1.234 could be taken for a thousand and more, which 1.2340 cannot.
        return re.sub(r"\.\d{3}$", r"\g<0>0", repr(cell).removesuffix(".0"))
    if isinstance(cell, timedelta):
        return f"{cell.total_seconds():.6f} s"
    return cell.isoformat() if isinstance(cell, date | time) else " ".join(str(cell).splitlines())
