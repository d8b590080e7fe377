"""The first stage of reading: recognise a file's form, and turn it into plain rows."""

import re
from collections.abc import Sequence
from pathlib import Path

from sadp_jax.files.logs.forms import labelled, labview, matlab, scope, stamped, workbook
from sadp_jax.files.logs.grid import PlainRows
from sadp_jax.files.logs.rows import split_cells
from sadp_jax.files.logs.table import Table

_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # what a terminal would have shown as colour
_ROW_NAMES = re.compile(r'".+"\n"[^"\n]+"([ \t,;]).+\n"[^"\n]+"\1')


def is_binary(path: Path) -> bool:
    return workbook.recognises(path) or matlab.recognises(path)


def from_binary(path: Path, sheet: str | int | None, wanted: Sequence[str], notes: list[str]) -> PlainRows:
    return workbook.read(path, sheet, wanted, notes) if workbook.recognises(path) else matlab.read(path, wanted)


def from_text(text: str, delimiter: str | None, wanted: Sequence[str], notes: list[str]) -> PlainRows:
    text = _COLOUR.sub("", text).replace("\0", " ")  # Fixed-width exports pad their cells with NUL.
    declared = labview.read(text) or labelled.read(_as_lines(text), notes)
    return declared or Table(*stamped.as_column(scope.with_times(_with_row_names(text)), delimiter), wanted, notes)


def _as_lines(text: str) -> str:
    """A JSON array of records, with one on each line."""
    return re.sub(r"\}\s*,", "}\n", text.replace("\n", " ")) if re.match(r"\s*\[\s*\{", text) else text


def _with_row_names(text: str) -> str:
    """R's write.table gives no name to its first column, the row numbers."""
    if found := _ROW_NAMES.match(text, 0, 2**16):
        names, cells = (split_cells(line, found[1]) for line in found[0].split("\n")[:2])
        if len(cells) == len(names) + 1 and cells[-1]:
            return f"row{found[1]}{text}"
    return text
