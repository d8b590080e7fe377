"""Oscilloscope exports that give the first time and the step in their header, in place of a column of times."""

import re
from collections.abc import Iterator
from itertools import islice

from sadp_jax.files.logs.grid import Grid
from sadp_jax.files.logs.rows import Row, split_lines, split_rows

_NUMBER = r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?"
# X,CH1,Start,Increment above Sequence,Volt,-3e0,1e-1: the first column counts the samples.
_COUNTED = re.compile(rf"(?P<names>.+),Start,Increment,*\n.+,(?P<start>{_NUMBER}),(?P<step>{_NUMBER}),*\n")
# CH1(V),t0 = -3s, tInc = 1e-1: there is no such column.
_UNCOUNTED = re.compile(rf"(?P<names>.+?), *t0 *= *(?P<start>{_NUMBER})s?, *tInc *= *(?P<step>{_NUMBER})s?,*\n")


def read(text: str) -> Grid | None:
    head = text[:4096]
    if (header := _COUNTED.match(head) or _UNCOUNTED.match(head)) is None:
        return None
    names, start, step = header["names"].split(","), float(header["start"]), float(header["step"])
    counted, above = header.re is _COUNTED, header[0].count("\n")
    if not counted and any(name.lower().startswith("time") for name in names):
        return None

    def rows() -> Iterator[Row]:
        data = split_rows(islice(split_lines(text), above, None), ",", first_line=above + 1)
        for index, (line, cells) in enumerate(data):
            if counted and cells[0].strip().isdigit():
                cells[0] = f"{start + step * int(cells[0]):.14e}"
            yield Row(line, cells if counted else [*cells[: len(names)], f"{start + step * index:.14e}"])

    return Grid(names if counted else [*names, "time"], rows, {0 if counted else len(names): "s"})
