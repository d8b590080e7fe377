"""LabVIEW measurement files (.lvm): a file header, then segments that may each have a header of their own."""

import re
from collections.abc import Iterator

from sadp_jax.files.logs.columns import unit_of
from sadp_jax.files.logs.grid import Grid, as_cell
from sadp_jax.files.logs.rows import Row, shown, split_lines

_SEPARATOR = re.compile(r"^Separator(.)", re.MULTILINE)
_NAMES = re.compile(r"^X_Value[\t,;].*", re.MULTILINE)
_ESCAPE = re.compile(r"\\(2C|09|0A|0D|5C)")
_DATA = re.compile(r"[-+]?(\d|[.,]\d|NaN|Inf)|$")


def read(text: str) -> Grid | None:
    if not text.startswith("LabVIEW Measurement"):
        return None
    separator = declared[1] if (declared := _SEPARATOR.search(text, 0, 4096)) else "\t"
    if (header := _NAMES.search(text)) is None:
        return None
    names = [_ESCAPE.sub(lambda code: chr(int(code[1], 16)), name).strip() for name in header[0].split(separator)]
    names = [name or f"column {number}" for number, name in enumerate(names, 1)]
    dimension = re.search(rf"^X_Dimension{re.escape(separator)}(\w+)", text[: header.start()], re.MULTILINE)
    x_unit = "s" if dimension is None or dimension[1] == "Time" else dimension[1]
    units = {column: x_unit if name == "X_Value" else unit_of(name) for column, name in enumerate(names)}
    return Grid(names, lambda: _rows(text, separator, names), units)


def _rows(text: str, separator: str, names: list[str]) -> Iterator[Row]:
    settings: dict[str, list[str]] = {}
    channels, count, in_special = None, 0, False
    for line, content in enumerate(split_lines(text), 1):
        key, *rest = cells = content.split(separator)
        if key in ("***Start_Special***", "***End_Special***"):
            in_special = key == "***Start_Special***"
        elif in_special or not "".join(cells).strip():
            continue
        elif key == "X_Value":
            if (channels := channels or content.strip()) != content.strip():
                raise ValueError(f"line {line}: this segment has other channels than the first; save it on its own")
        elif not _DATA.match(key):
            settings[key] = rest
            count = 0 if key == "X0" else count
        elif channels:
            if not key and "Delta_X" in settings:  # The times are left to the reader.
                start, step = (_setting(settings, name, line) for name in ("X0", "Delta_X"))
                cells[0] = as_cell(start + count * step)
            count += 1
            yield Row(line, cells[: len(names)])


def _setting(settings: dict[str, list[str]], name: str, line: int) -> float:
    written = next(filter(None, settings.get(name, ())), "0")
    try:
        return float(written.replace(",", "."))
    except ValueError:
        raise ValueError(f"{name} above line {line} is {shown(written)}, which is not a number") from None
