"""A model's predictions of a log, and their errors."""

import numpy as np


def lagged(states: np.ndarray, inputs: np.ndarray, lags: int, first: int) -> np.ndarray:
    """The model's (x, u) for predicting each row from `first` on."""
    ys, us = ([part[first - 1 - lag : len(part) - 1 - lag] for lag in range(lags + 1)] for part in (states, inputs))
    return np.hstack([*ys, *us[1:], us[0]])


def run_free(F: np.ndarray, offset: np.ndarray, zs: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The n predicted states, and those that each stretch started from. A missing input ends a stretch."""
    size = len(F)
    predicted, starts = np.full((2, len(zs), n), np.nan)
    A, can_start, can_go_on = F[:, :size], np.isfinite(zs).all(1), np.isfinite(zs[:, size:]).all(1)
    x = start = None
    with np.errstate(over="ignore", invalid="ignore"):
        for row, push in enumerate(zs[:, size:] @ F[:, size:].T + offset):
            if x is None and can_start[row]:
                x, start = zs[row, :size], zs[row, :n]
            x = A @ x + push if x is not None and can_go_on[row] else None
            if x is not None:
                predicted[row], starts[row] = x[:n], start
    predicted[np.isnan(predicted) & ~np.isnan(starts)] = np.inf  # overflow
    return predicted, starts


def rmse(predicted: np.ndarray, actual: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        squares = (predicted - actual) ** 2
        return np.sqrt(np.nansum(squares, 0) / (~np.isnan(squares)).sum(0))
