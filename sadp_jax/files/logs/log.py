"""A log as arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Log:
    """The chosen columns of a log, oldest row first, as float64 with NaN for missing samples.

    Attributes:
        states: Shape (rows, n).
        inputs: Shape (rows, m).
        time: Seconds, shape (rows,), or None. Dates and clock times count from the first.
        state_names: The n names, as the file spells them.
        input_names: The m names.
        notes: One-line warnings about what was skipped or assumed.
        dt: The sample period, if it was given or the signals were resampled. Otherwise `identify` goes by `time`.
        in_seconds: False if the unit of `time` is unknown.
        breaks: The rows, from 0, that do not follow from the row before, beyond what `time` shows.
        lines: The line of the file that each row came from, or None.
        n_disturbances: How many of the inputs, at the end, are measured disturbances.
    """

    states: np.ndarray
    inputs: np.ndarray
    time: np.ndarray | None
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    notes: tuple[str, ...]
    dt: float | None = None
    in_seconds: bool = True
    breaks: tuple[int, ...] = ()
    lines: np.ndarray | None = None
    n_disturbances: int = 0

    def crop(self, start: float | None = None, end: float | None = None) -> "Log":
        """The rows from `start` to `end`, both included: by `time`, or without one by their numbers from 1."""
        axis = np.arange(1, len(self.states) + 1) if self.time is None else self.time
        rows = np.flatnonzero(
            (axis >= (-np.inf if start is None else start)) & (axis <= (np.inf if end is None else end))
        )
        if not len(rows):
            what = "rows" if self.time is None else "times"
            raise ValueError(
                f"--from and --to leave nothing: the log's {what} go from {np.nanmin(axis):g} to {np.nanmax(axis):g}"
            )
        kept = slice(rows[0], rows[-1] + 1)
        parts: dict[str, Any] = {name: part[kept] for name, part in vars(self).items() if isinstance(part, np.ndarray)}
        return replace(
            self, **parts, breaks=tuple(row - kept.start for row in self.breaks if kept.start < row < kept.stop)
        )
