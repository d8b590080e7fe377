"""The last stage of reading: rows in order of time and one period apart."""

from collections.abc import Sequence

import numpy as np

from sadp_jax.files.logs.clock import Unit
from sadp_jax.files.logs.grid import Interruptions
from sadp_jax.files.logs.log import Log
from sadp_jax.files.logs.request import Request, Samples, Signal
from sadp_jax.files.logs.resample import resample
from sadp_jax.files.logs.rows import shown
from sadp_jax.files.logs.sampling import FEWEST_STEPS, sampling_of, time_order

_SAME_PERIOD = 0.02


def from_samples(samples: Samples, interruptions: Interruptions, request: Request, notes: list[str]) -> Log:
    """Rows stay as they are, unless their times call for resampling."""
    names, values, lines, time, unit, unchosen_clock = samples
    dt, n = request.dt, request.n_states
    if time is not None and unchosen_clock == "t" and not _is_regular(time):  # It may be a temperature.
        time = None
    if time is not None:
        order = time_order(time, notes)
        time, values, lines = _with_steps(time[order], values[order], lines[order], n)
    breaks = _interrupted(lines, interruptions, has_clock=time is not None)

    if time is not None and unchosen_clock:
        sampling = sampling_of(time)
        if sampling.uneven:
            notes.append(f"the times in {shown(unchosen_clock)} are uneven; choose it with --time to resample the rows")
        elif len(sampling.breaks):
            breaks = np.union1d(breaks, sampling.breaks)
            notes.append(
                f"{shown(unchosen_clock)} jumps on line {lines[sampling.breaks[0]]}, {len(sampling.breaks)} times in "
                "all; no transition is learnt across a jump"
            )
        time = None
    elif time is not None:
        sampling, is_sparse = sampling_of(time), _is_sparse(values)
        differs = bool(dt and sampling.period and abs(dt / sampling.period - 1) > _SAME_PERIOD)
        if dt and sampling.period and not is_sparse and (unit is not Unit.KNOWN or sampling.coarse):
            if differs and unit is not Unit.UNKNOWN:
                advice = "" if sampling.coarse else "; to resample them instead, pass --time-unit"
                notes.append(
                    f"the rows are taken to be {dt:g} s apart, where the clock has {sampling.period:g}{advice}"
                )
            time = time if unit is Unit.KNOWN else time * (dt / sampling.period)
            unit, differs = Unit.KNOWN, False
        if is_sparse or sampling.uneven or differs:
            runs = [
                [_signal(name, time[rows], values[rows, i], lines[rows], is_sparse) for i, name in enumerate(names)]
                for rows in np.split(np.arange(len(time)), sampling.resets)
            ]
            return _resampled(runs, unit, request, notes)
        notes += [] if dt else _unit_notes(time, unit, sampling.period)

    in_seconds = time is None or unit is not Unit.UNKNOWN
    labels = (tuple(names[:n]), tuple(names[n:]))
    return Log(values[:, :n], values[:, n:], time, *labels, tuple(notes), dt, in_seconds, tuple(breaks.tolist()), lines)


def _with_steps(time: np.ndarray, values: np.ndarray, lines: np.ndarray, n: int) -> tuple[np.ndarray, ...]:
    """A step may be two rows of one time. The later holds; at the start, the earlier is the rest before it."""
    before = np.r_[(np.diff(time) == 0) & (np.abs(np.diff(values[:, n:], axis=0)) > 0).any(1), False]
    if not before.any() or (sampling := sampling_of(time)).coarse or not sampling.period:
        return time, values, lines
    time, before[0] = np.r_[time[0] - before[0] * sampling.period, time[1:]], False
    return time[~before], values[~before], lines[~before]


def from_signals(signals: Sequence[Signal], unit: Unit, request: Request, notes: list[str]) -> Log:
    """Signals that were all stamped alike are rows already. Others are resampled."""
    first = signals[0]
    if all(np.array_equal(signal.time, first.time, equal_nan=True) for signal in signals):
        names, values = [signal.name for signal in signals], np.column_stack([signal.values for signal in signals])
        return from_samples(Samples(names, values, first.lines, first.time, unit), Interruptions(), request, notes)
    pieces = [_split_at_resets(signal) for signal in signals]
    if len(set(map(len, pieces))) > 1:
        again = max(pieces, key=len)[1]
        raise ValueError(
            f"line {again.lines[0]}: the clock of {shown(again.name)} goes back, but not that of every signal; "
            "sort the rows by time, or save each run on its own"
        )
    return _resampled(list(zip(*pieces, strict=True)), unit, request, notes)


def _split_at_resets(signal: Signal) -> list[Signal]:
    """A sample that merely arrived late is no reset."""
    rows = np.arange(len(signal.time))[time_order(signal.time, [])]
    steps = np.diff(signal.time[rows])
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    resets = np.flatnonzero(steps < -FEWEST_STEPS * usual) + 1
    return [Signal(signal.name, *(part[run] for part in signal[1:])) for run in np.split(rows, resets)]


def _resampled(runs: Sequence[Sequence[Signal]], unit: Unit, request: Request, notes: list[str]) -> Log:
    n, names, in_seconds = request.n_states, tuple(signal.name for signal in runs[0]), unit is not Unit.UNKNOWN
    if request.dt and not in_seconds:
        raise ValueError("the unit of time is unknown, so the signals cannot be resampled to --dt; pass --time-unit")
    time, values, period = resample(runs, n, request.dt, notes)
    notes.append(
        f"the signals are resampled to a period of {period:g}{' s' * in_seconds}, with the states interpolated and the "
        f"inputs held{'' if request.dt else '; choose another with --dt'}"
    )
    notes += _unit_notes(runs[0][0].time, unit, period)
    dt = period if in_seconds else None
    return Log(values[:, :n], values[:, n:], time, names[:n], names[n:], tuple(notes), dt, in_seconds)


def _signal(name: str, time: np.ndarray, values: np.ndarray, lines: np.ndarray, is_sparse: bool) -> Signal:
    """In a sparse table an empty cell only means that nothing new was reported."""
    kept = ~np.isnan(values) if is_sparse else slice(None)
    return Signal(name, time[kept], values[kept], lines[kept])


def _is_regular(time: np.ndarray) -> bool:
    steps = np.diff(time)
    return len(steps) > 0 and np.mean(np.isclose(steps, np.median(steps), rtol=0.02, atol=0) & (steps != 0)) > 0.9


def _is_sparse(values: np.ndarray) -> bool:
    """Whether the signals take turns in filling the rows."""
    known = ~np.isnan(values)
    whole = known.all(1)
    return len(values) > FEWEST_STEPS and 2 * np.count_nonzero(whole[1:] & whole[:-1]) < known.sum(0).min()


def _interrupted(lines: np.ndarray, interruptions: Interruptions, *, has_clock: bool) -> np.ndarray:
    """The rows after a restart, and those after a message that may stand for a lost sample."""

    def after(skipped: list[int]) -> np.ndarray:
        return np.flatnonzero(np.diff(np.searchsorted(skipped, lines))) + 1

    doubtful = after(interruptions.messages)
    is_routine = len(doubtful) > len(lines) / 5
    return np.union1d(after(interruptions.restarts), doubtful[:0] if has_clock or is_routine else doubtful)


def _unit_notes(time: np.ndarray, unit: Unit, period: float | None) -> list[str]:
    remedy = "pass --time-unit, or the period in seconds with --dt"
    if unit is Unit.UNKNOWN:
        return [f"the unit of time is unknown, so the model has no sample period; {remedy}"]
    if unit is Unit.ASSUMED and period and period >= (2 if (time[np.isfinite(time)] % 1 == 0).all() else 10):
        return [
            f"time has no unit and is read as seconds, which gives a period of {period:g} s; if it is not, {remedy}"
        ]
    return []
