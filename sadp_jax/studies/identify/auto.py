"""Fit a transfer function to each output of a log, and join them into one model with lags."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation

from sadp_jax import capacity
from sadp_jax.files.logs import Log
from sadp_jax.models.history import History
from sadp_jax.studies.identify import search, transfer
from sadp_jax.studies.identify.transfer import Fit, Record

MOST_RESTARTS = 8  # breaks after which the state is fitted afresh; after the others a few rows are left out
SPOILT = (2, 6)  # rows left out after a missing output, and after such a break


class Found(NamedTuple):
    """For each output its record and its candidate models, the chosen one first."""

    records: list[Record]
    fits: list[list[Fit]]
    first: np.ndarray  # (n + m,): each signal's first value,
    spread: np.ndarray  # and its standard deviation
    measurable: np.ndarray  # (m,): the inputs that the records hold

    @property
    def chosen(self) -> list[Fit]:
        return [fits[0] for fits in self.fits]

    def row(self, i: int, fit: Fit, lags: int) -> np.ndarray:
        """Row i of [A B] for this model of output i, in the log's units."""
        history, (own, inputs, others) = (
            History(len(self.fits), len(self.measurable), lags),
            transfer.coefficients(fit, lags),
        )
        table = np.zeros((history.n + history.m, lags + 1))
        table[i], table[history.n + np.flatnonzero(self.measurable)] = own, inputs
        if fit.form.coupled:
            table[np.delete(np.arange(history.n), i)] = others
        return (table * self.spread[i] / self.spread[:, None])[history.signal, history.age]

    def rows(self, lags: int) -> tuple[np.ndarray, np.ndarray]:
        """The measured rows of [A B c], and the outputs without their noise: shapes (n, N + m + 1) and (T, n)."""
        n, signal = len(self.fits), History(len(self.fits), len(self.measurable), lags).signal
        rows = np.array([self.row(i, fit, lags) for i, fit in enumerate(self.chosen)])
        offsets, errors = zip(*map(transfer.simulation, self.records, self.chosen), strict=True)
        smooth = np.transpose([record.y - error for record, error in zip(self.records, errors, strict=True)])
        constants = self.first[:n] + self.spread[:n] * offsets - rows @ self.first[signal]
        return np.c_[rows, constants], self.first[:n] + self.spread[:n] * smooth


def _filled(values: np.ndarray, held: bool) -> np.ndarray:
    known = np.flatnonzero(np.isfinite(values))
    if held:
        return values[known[np.maximum(np.cumsum(np.isfinite(values)) - 1, 0)]]
    return np.interp(np.arange(len(values)), known, values[known])


def _spread_on(marks: np.ndarray, rows: int) -> np.ndarray:
    return binary_dilation(marks, np.arange(2 * rows + 1) >= rows)


def estimate(log: Log, measurable: np.ndarray) -> Found:
    """From a screened log, in which a break is a missing input."""
    (rows, n), m = log.states.shape, log.inputs.shape[1]
    signals = np.array([_filled(values, i >= n) for i, values in enumerate((*log.states.T, *log.inputs.T))])
    first, spread = signals[:, 0], np.where(np.ptp(signals, axis=1) > 0, signals.std(1), 1)
    outputs, inputs = np.split((signals - first[:, None]) / spread[:, None], [n])

    unknown = np.r_[False, np.isnan(log.inputs[:-1]).any(1)]  # the rows that an unknown input has led to
    ends = np.flatnonzero(unknown & ~np.r_[unknown[1:], False])
    spoilt, restarts = (unknown, ends) if len(ends) <= MOST_RESTARTS else (_spread_on(unknown, SPOILT[1]), ends[:0])
    spoilt = unknown if spoilt.mean() > 0.7 else spoilt
    longest = max(min(rows // 3, (capacity.STATES - n) // (n + m) - search.HIGHEST_ORDER), 0)
    records = []
    for i, missing in enumerate(np.isnan(log.states).T):
        used = ~(spoilt | _spread_on(missing, SPOILT[0] * (missing.mean() < 0.2)))
        used[restarts] = ~missing[restarts]
        records.append(Record(outputs[i], inputs[measurable], np.delete(outputs, i, 0), used, restarts, longest))
    fits = [search.candidates(record) for record in records]
    # Apart, each output would get its own copy of a mode that does not die away, and no input could steer them all.
    lasting = [np.count_nonzero(np.abs(found[0].poles) >= 1 - 1e-9) * (not found[0].form.coupled) for found in fits]
    if np.count_nonzero(lasting) > 1 and sum(lasting) > m:
        fits = [
            search.candidates(record, True) if own else found
            for record, found, own in zip(records, fits, lasting, strict=True)
        ]
    return Found(records, fits, first, spread, measurable)
