"""MATLAB's .mat files up to version 7, through SciPy. Vectors, columns of matrices and fields become columns."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sadp_jax.files.logs.columns import columns_named
from sadp_jax.files.logs.grid import Grid, as_cell
from sadp_jax.files.logs.rows import Row
from sadp_jax.files.logs.table import MAX_COLUMNS


def recognises(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(16)
    is_version_4 = path.suffix.lower() == ".mat" and head[2:4] == b"\0\0"  # It has no signature.
    return is_version_4 or head.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"))


def read(path: Path, wanted: Sequence[str]) -> Grid:
    """The vectors of one length: that of the wanted names, or else the greatest."""
    from scipy.io import loadmat  # slow to import

    try:
        with path.open("rb") as file:
            variables = loadmat(file, simplify_cells=True)
    except NotImplementedError:
        raise ValueError("is a MATLAB file of version 7.3; save it again with save(..., '-v7')") from None
    except Exception as error:  # SciPy has no one type for a damaged file.
        raise ValueError(f"is a damaged MATLAB file ({error})") from None
    by_length: dict[int, dict[str, np.ndarray]] = defaultdict(dict)
    for name, variable in variables.items():
        for label, vector in () if name.startswith("__") else _vectors(name, variable):
            by_length[len(vector)][label] = vector
    if not by_length:
        raise ValueError(
            "holds no vectors or matrices of real numbers; save a table or a timeseries as arrays, or as CSV"
        )

    def merit(length: int) -> tuple[int, int]:
        return sum(bool(columns_named(name, list(by_length[length]))) for name in wanted), length

    length = max(by_length, key=merit)
    columns = by_length.pop(length)
    if len(columns) > MAX_COLUMNS:
        raise ValueError(f"{len(columns):,} columns, and the limit is {MAX_COLUMNS:,}")
    others = [f"{name!r} has {size}" for size, group in by_length.items() for name in group]
    table = np.column_stack(list(columns.values()))

    def rows() -> Iterator[Row]:
        return (Row(line, [as_cell(value, 17) for value in row.tolist()]) for line, row in enumerate(table, 1))

    hint = f" with {length} samples, while {', '.join(others[:5])}" if others else ""
    return Grid(list(columns), rows, origin_of_names=hint)


def _vectors(name: str, variable: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(variable, dict):
        for field, part in variable.items():
            yield from _vectors(f"{name}.{field}", part)
    elif isinstance(variable, list) or (isinstance(variable, np.ndarray) and variable.dtype == object):
        for number, part in enumerate(variable if isinstance(variable, list) else variable.flat, 1):
            yield from _vectors(f"{name}_{number}", part)
    elif isinstance(variable, np.ndarray) and variable.dtype.kind in "biuf" and variable.size > 1:
        if variable.ndim == 1:
            yield name, variable.astype(float)
        elif variable.ndim == 2:  # Time runs along the longer side; Simulink's To File block writes signals as rows.
            yield from _vectors(name, list(variable if variable.shape[0] < variable.shape[1] else variable.T))
