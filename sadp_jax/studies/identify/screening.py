"""Take out of a log what no model should be fitted to, and say what that was."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sadp_jax.files.logs import Log
from sadp_jax.files.logs.sampling import Sampling, sampling_of
from sadp_jax.studies.identify.readings import bad_readings

UNEVEN = 0.1  # of the sample period
MOST_NAMED = 8


def screen(log: Log) -> tuple[Log, list[str]]:
    """The log with its period, and with NaN for each bad reading and for the inputs before each break; and warnings."""
    n, signals = log.states.shape[1], np.hstack([log.states, log.inputs]).astype(float)
    bad = bad_readings(log.states, log.inputs)
    warnings = list(_reading_warnings(log, signals, bad))
    if missing := int(np.isnan(signals).any(1).sum()):
        warnings.append(f"{missing} of {len(signals)} rows have a missing value; no transition was learnt across them")
    signals[bad] = np.nan

    breaks, dt = [row for row in log.breaks if 0 < row < len(signals)], log.dt
    if log.time is not None:
        sampling = sampling_of(log.time)
        warnings += _clock_warnings(log, log.time, sampling)
        breaks += sampling.breaks.tolist()
        dt = dt or (sampling.period if log.in_seconds else None)
    # Every transition across a break, whatever the lags, needs the input just before it.
    signals[np.array(breaks, int) - 1, n:] = np.nan
    return replace(log, states=signals[:, :n], inputs=signals[:, n:], dt=dt), warnings


def _reading_warnings(log: Log, signals: np.ndarray, bad: np.ndarray) -> Iterator[str]:
    for name, values, is_bad in zip((*log.state_names, *log.input_names), signals.T, bad.T, strict=True):
        if len(rows := np.flatnonzero(is_bad)):
            others = " or the like" if np.ptp(values[rows]) else ""
            yield (
                f"{name!r} jumps to {values[rows[0]]:g}{others} and back in {_named(log, rows)}; "
                f"{'these are' if len(rows) > 1 else 'this is'} left out of the fit as bad"
            )


def _clock_warnings(log: Log, time: np.ndarray, sampling: Sampling) -> Iterator[str]:
    if len(sampling.resets):
        yield f"the clock goes back in {_named(log, sampling.resets)}; no transition was learnt across that"
    if sampling.period is None:
        if log.dt is None:
            yield "the clock advances too rarely to show the sample period; give it with --dt"
        return
    steps = np.diff(time, prepend=np.nan)
    if len(sampling.gaps):
        yield (
            f"the sampling is uneven: the clock steps by up to {np.fmax.reduce(steps[sampling.gaps]):.4g}, against a "
            f"period of {sampling.period:.4g}, in {_named(log, sampling.gaps)}; no transition was learnt across that"
        )
    steps[sampling.breaks] = np.nan
    if sampling.coarse:
        if log.dt is None:
            yield (
                f"several rows share each time stamp, so the period of {sampling.period:.4g} is an average; "
                "if you know it, give it with --dt"
            )
    elif uneven := int((np.abs(steps - sampling.period) > UNEVEN * sampling.period).sum()):
        yield (
            f"the sampling is uneven: {uneven} of {len(steps) - 1} intervals are more than {UNEVEN:.0%} off the period "
            f"of {sampling.period:.4g} (from {np.nanmin(steps):.4g} to {np.nanmax(steps):.4g}), "
            "but each counts as one step"
        )


def _named(log: Log, rows: np.ndarray) -> str:
    def listed(word: str, numbers: np.ndarray) -> str:
        runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
        spans = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs[:MOST_NAMED]]
        more = sum(map(len, runs[MOST_NAMED:]))
        return f"{word}{'s' * (len(numbers) > 1)} {', '.join(spans)}" + f" and {more} more" * (more > 0)

    if log.lines is None or len(log.lines) != len(log.states):
        return f"{listed('row', rows + 1)} of the data"
    return f"{listed('row', rows + 1)} of the data ({listed('line', np.sort(log.lines[rows]))} of the file)"
