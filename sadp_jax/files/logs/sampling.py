"""What a column of times says about the rows: their period, and where one does not follow from the one before."""

from typing import NamedTuple

import numpy as np

FEWEST_STEPS = 10  # to tell a pattern from an accident
_SLACK = 0.25  # of a period: a step within it is an ordinary one


class Sampling(NamedTuple):
    period: float | None
    resets: np.ndarray  # The rows at which the clock has gone back.
    gaps: np.ndarray  # The rows that come much later, or sooner, than one period.
    coarse: bool = False  # Several rows share a stamp.
    uneven: bool = False  # No period describes the rows.

    @property
    def breaks(self) -> np.ndarray:
        return np.union1d(self.resets, self.gaps)


def sampling_of(time: np.ndarray) -> Sampling:
    """Judge times that may be missing, rounded, jittered or interrupted."""
    rows = np.flatnonzero(np.isfinite(time))
    spans, counts = np.diff(time[rows]), np.diff(rows)
    steps, resets = spans / counts, rows[1:][spans < 0]
    if not (steps > 0).any():
        return Sampling(None, resets, rows[:0])
    if len(steps) >= FEWEST_STEPS and np.mean(steps == 0) > 0.1:
        gaps = spans > 1.5 * np.quantile(spans[spans > 0], 0.75, method="lower")
        # Only the rows at which the clock ticks have a known time, and the first after a break is not one of them.
        ticks = np.flatnonzero(spans)
        sound = ~(gaps | (spans < 0))[ticks]
        whole = sound[:-1] & sound[1:]
        period = _mean_step(spans[ticks[1:]][whole], np.diff(rows[ticks + 1])[whole])
        return Sampling(period, resets, rows[1:][gaps], coarse=True)

    ratios = steps / np.quantile(steps[steps > 0], 0.5, method="lower")
    on_grid = _jittered(time[rows], rows, (ratios < 0) | (ratios > 2.5))
    odd = (np.abs(ratios - 1) > 0.5) & ~on_grid & ~_made_up_for(ratios)
    ordinary = np.mean(on_grid | (np.abs(ratios - 1) <= _SLACK))
    rows_were_lost = ordinary >= 0.4 and np.mean(np.abs(ratios - ratios.round()) <= _SLACK / 2) >= 0.9
    kept = ~odd & (ratios >= 0)
    uneven = len(steps) >= FEWEST_STEPS and ordinary < 0.75 and not rows_were_lost
    return Sampling(_mean_step(spans[kept], counts[kept]), resets, rows[1:][odd & (ratios >= 0)], uneven=bool(uneven))


def time_order(time: np.ndarray, notes: list[str]) -> np.ndarray | slice:
    """The index that puts the oldest row first. A clock that is only reset now and then leaves the order alone."""
    known = time[np.isfinite(time)]
    back, forth = (np.count_nonzero(sign * np.diff(known) > 0) for sign in (-1, 1))
    if back > 3 * forth:
        notes.append("time runs backwards: the newest row comes first, so the rows are read from the last to the first")
        return slice(None, None, -1)
    if back >= FEWEST_STEPS and 3 * back > forth and len(np.unique(known)) == len(time):
        notes.append("the rows are out of order, and are sorted by time")
        return np.argsort(time)
    return slice(None)


def _mean_step(spans: np.ndarray, counts: np.ndarray) -> float | None:
    """Unlike the median, the mean is right for stamps that were rounded."""
    return float(f"{spans.sum() / counts.sum():.6g}") if spans.sum() > 0 else None


def _made_up_for(ratios: np.ndarray) -> np.ndarray:
    """The steps on either side of a single stamp that came late or early."""
    pairs = (np.abs(ratios[:-1] + ratios[1:] - 2) <= _SLACK) & (ratios[:-1] >= 0) & (ratios[1:] >= 0)
    return np.r_[pairs, False] | np.r_[False, pairs]


def _jittered(times: np.ndarray, rows: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The steps of stretches whose stamps scatter about a regular grid, as those of a rounding or busy clock do."""
    found = np.zeros(len(cuts), bool)
    edges = np.r_[-1, np.flatnonzero(cuts), len(cuts)]
    long_enough = np.diff(edges) > FEWEST_STEPS
    for first, last in zip(edges[:-1][long_enough] + 1, edges[1:][long_enough], strict=True):
        at, elapsed = rows[first : last + 1] - rows[first], times[first : last + 1] - times[first]
        period, start = np.polyfit(at, elapsed, 1)
        # One or two odd steps are more likely lost rows.
        often = np.count_nonzero(np.abs(np.diff(elapsed) - period * np.diff(at)) > _SLACK * period) >= 3
        found[first:last] = often and np.abs(elapsed - start - period * at).max() < 0.6 * period
    return found
