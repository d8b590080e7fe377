"""The first stage of reading: recognise a file's form, and turn it into plain rows."""

import re
from collections.abc import Sequence
from pathlib import Path

from sadp_jax.files.logs.forms import labelled, labview, matlab, scope, stamped, workbook
from sadp_jax.files.logs.grid import PlainRows
from sadp_jax.files.logs.table import Table

_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # what a terminal would have shown as colour


def is_binary(path: Path) -> bool:
    return workbook.recognises(path) or matlab.recognises(path)


def from_binary(path: Path, sheet: str | int | None, wanted: Sequence[str], notes: list[str]) -> PlainRows:
    return workbook.read(path, sheet, wanted, notes) if workbook.recognises(path) else matlab.read(path, wanted)


def from_text(text: str, delimiter: str | None, wanted: Sequence[str], notes: list[str]) -> PlainRows:
    text = _COLOUR.sub("", text).replace("\0", " ")  # Fixed-width exports pad their cells with NUL.
    declared = labview.read(text) or labelled.read(text, notes)
    return declared or Table(*stamped.as_column(scope.with_times(text), delimiter), wanted, notes)
