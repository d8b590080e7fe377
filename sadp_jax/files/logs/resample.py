"""Signals with their own or uneven times, brought to one period: states are interpolated and inputs held."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sadp_jax import capacity
from sadp_jax.files.logs.codes import error_codes
from sadp_jax.files.logs.request import Signal
from sadp_jax.files.logs.rows import shown
from sadp_jax.files.logs.sampling import sampling_of

_SAME_MOMENT = 1e-4  # of a period
_OUTAGE = 5  # times a state's longer intervals: nothing is made up across such a silence


class Resampled(NamedTuple):
    time: np.ndarray
    values: np.ndarray
    period: float


def resample(runs: Sequence[Sequence[Signal]], n_states: int, period: float | None, notes: list[str]) -> Resampled:
    """Each run has all the signals, under a clock that was not reset. By default the slowest state sets the period."""
    runs = [[_tidied(signal, notes) for signal in run] for run in runs]
    names = [signal.name for signal in runs[0]]
    runs = [run for run in runs if all(len(signal.time) > (i < n_states) for i, signal in enumerate(run))]
    if not runs:
        raise ValueError(f"too few samples with a time to resample {', '.join(map(shown, names))}")
    longest = max(runs, key=lambda run: len(run[0].time))
    slowest = max(range(n_states), key=lambda i: np.median(np.diff(longest[i].time)))
    sampling = sampling_of(longest[slowest].time)
    # An evenly sampled state keeps its own samples, as interpolation would smooth them.
    is_even = not sampling.uneven and sampling.period and abs((period or sampling.period) / sampling.period - 1) < 1e-3
    usual = float(f"{np.median(np.diff(longest[slowest].time)):.2g}")
    step = period or (sampling.period if is_even else None) or usual

    times, blocks = [], []
    for run in runs:
        grid = run[slowest].time if is_even else _grid(run[slowest].time, step, len(run))
        start = max(signal.time[0] for signal in run) - _SAME_MOMENT * step
        grid = grid[(grid >= start) & (grid <= min(signal.time[-1] for signal in run[:n_states]) + _SAME_MOMENT * step)]
        columns = [(_interpolated if i < n_states else _held)(signal, grid, step) for i, signal in enumerate(run)]
        times.append(grid)
        blocks.append(np.column_stack(columns))
    if not sum(map(len, times)):
        raise ValueError(f"the times of {', '.join(map(shown, names))} do not overlap")
    if step < 0.5 * usual:
        notes.append(f"{shown(names[slowest])} is measured only every {usual:g}, so most of its rows are made up")
    return Resampled(np.concatenate(times), np.vstack(blocks), step)


def _tidied(signal: Signal, notes: list[str]) -> Signal:
    """In order, with the last value for each time, and without the error codes that resampling would smear."""
    values = signal.values
    if (coded := error_codes(values)).any():
        lines = ", ".join(map(str, signal.lines[coded][:8])) + f" and {coded.sum() - 8} more" * int(coded.sum() > 8)
        notes.append(f"{shown(signal.name)} has the bad reading {values[coded][0]:g}, left out, on line {lines}")
        values = np.where(coded, np.nan, values)
    rows = np.flatnonzero(np.isfinite(signal.time))
    rows = rows[np.argsort(signal.time[rows], kind="stable")]
    is_last = np.diff(signal.time[rows], append=np.inf) > 0
    if (shared := np.count_nonzero(~is_last)) > len(rows) / 10:
        notes.append(f"{shared} samples of {shown(signal.name)} share their time with a later one, and are left out")
    rows = rows[is_last]
    return Signal(signal.name, signal.time[rows], values[rows], signal.lines[rows])


def _outages(time: np.ndarray) -> np.ndarray:
    intervals = np.diff(time)
    return intervals > _OUTAGE * np.quantile(intervals, 0.9, method="lower")


def _grid(time: np.ndarray, step: float, width: int) -> np.ndarray:
    stretches = np.split(time, np.flatnonzero(_outages(time) & (np.diff(time) > 2 * step)) + 1)
    counts = [np.floor((stretch[-1] - stretch[0]) / step + _SAME_MOMENT) + 1 for stretch in stretches]
    capacity.require_memory(
        64 * width * sum(counts), f"resampling to a period of {step:g}", "give a longer one with --dt"
    )
    return np.concatenate([part[0] + step * np.arange(count) for part, count in zip(stretches, counts, strict=True)])


def _latest(time: np.ndarray, moments: np.ndarray) -> np.ndarray:
    return (np.searchsorted(time, moments, "right") - 1).clip(0)


def _interpolated(signal: Signal, grid: np.ndarray, step: float) -> np.ndarray:
    before = _latest(signal.time, grid + _SAME_MOMENT * step)
    between = np.where(np.r_[_outages(signal.time), True][before], np.nan, np.interp(grid, signal.time, signal.values))
    return np.where(grid - signal.time[before] <= _SAME_MOMENT * step, signal.values[before], between)


def _held(signal: Signal, grid: np.ndarray, step: float) -> np.ndarray:
    """The mean of the held input over each step, so that a change just after a sample does not come a step late."""
    following = np.r_[grid[1:], np.inf][: len(grid)]
    ends = np.where(following - grid < 1.5 * step, following, grid + step)
    first, last = _latest(signal.time, grid + _SAME_MOMENT * step), _latest(signal.time, ends - _SAME_MOMENT * step)
    values, unknown = np.nan_to_num(signal.values), np.r_[0, np.cumsum(np.isnan(signal.values))]
    areas = np.r_[0, np.cumsum(values[:-1] * np.diff(signal.time))]
    area = areas[last] - areas[first] + values[last] * (ends - signal.time[last])
    area -= values[first] * (grid - signal.time[first])
    changes = np.r_[0, np.cumsum(np.diff(values) != 0)]
    mean = np.where(changes[first] == changes[last], values[first], area / (ends - grid))
    return np.where(unknown[last + 1] > unknown[first], np.nan, mean)
