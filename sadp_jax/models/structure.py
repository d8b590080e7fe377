"""Read the order, the dead times and the steady gains off a long ARX model and its uncertainty."""

from typing import Any, NamedTuple

import numpy as np

from sadp_jax.models.history import History

DRAWS = 64  # models drawn from the posterior, whose spread says what chance can do
SIGNIFICANT = 4.0  # standard deviations
NEGLIGIBLE = 1e-3  # of the largest


class Structure(NamedTuple):
    """What the data show of a plant with n outputs and m inputs.

    Attributes:
        order: The number of states, dead time apart, that stand out from the noise. It can only grow with better data.
        delay: The dead time from each input to each output in samples, shape (n, m): 0 if the next measurement
            answers, and NaN if none is seen to.
        gain: The steady change of each output for a unit change of each input, shape (n, m). It is very large, and
            of either sign, for a plant that integrates.
    """

    order: int
    delay: np.ndarray
    gain: np.ndarray


def impulse_responses(history: History, rows: np.ndarray, steps: int) -> np.ndarray:
    """For models of shape (draws, n, D), the outputs after a unit pulse of each input: (draws, steps, n, m)."""
    n, m, lags = history
    a = rows[..., : history.outputs].reshape(len(rows), n, lags + 1, n)
    b = np.roll(rows[..., history.outputs :].reshape(len(rows), n, lags + 1, m), 1, 2)
    past, responses = np.zeros((len(rows), lags + 1, n, m)), []
    for k in range(steps):
        responses.append(np.einsum("dilj,dljm->dim", a, past) + (b[:, :, k] if k <= lags else 0))
        past = np.concatenate([responses[-1][:, None], past[:, :-1]], 1)
    return np.stack(responses, 1)


def _order(responses: np.ndarray, delay: np.ndarray, size: int) -> int:
    """The rank of the Hankel matrix of the responses after their dead times (Ho and Kalman, 1966)."""
    seen = ~np.isnan(delay)
    steps = np.where(seen, delay, 0).astype(int) + np.arange(2 * size)[:, None, None]
    aligned = np.take_along_axis(responses, steps[None], 1) * seen
    # A response that grows would hide its own beginning, and one in large units the others.
    sizes = np.abs(aligned[0]).reshape(2, size, -1).max((1, 2))
    aligned /= (max(sizes[1] / sizes[0], 1) ** (np.arange(2 * size) / size))[:, None, None]
    for axes in ((0, 1), (0, 2)):
        scale = np.abs(aligned[0]).max(axes, keepdims=True)
        aligned /= np.where(scale > 0, scale, 1)
    hankel = aligned[:, np.add.outer(np.arange(size), np.arange(size))].swapaxes(2, 3)
    hankel = hankel.reshape(len(aligned), size * len(delay), -1)
    left, values, right = np.linalg.svd(hankel[0], full_matrices=False)
    for order, value in enumerate(values[1:], 1):  # against what chance adds outside the states found so far
        chance = np.median(np.linalg.norm(left[:, order:].T @ (hankel[1:] - hankel[0]) @ right[order:].T, 2, (1, 2)))
        if value < max(2 * chance, NEGLIGIBLE * values[0]):
            return order
    return len(values)


def structure(history: History, rows: Any, root: Any, noise: Any) -> Structure:
    """From the measured rows of [A B], each of which has the covariance noise[i]·root·rootᵀ."""
    rows, root, noise = (np.asarray(part, float) for part in (rows, root, noise))
    errors = np.random.default_rng(0).normal(size=(DRAWS, *rows.shape)) @ root.T * np.sqrt(noise)[:, None]
    size = history.lags + history.n + 1
    with np.errstate(all="ignore"):
        responses = impulse_responses(history, np.concatenate([rows[None], rows + errors]), 3 * size)
        steps = responses[:, :size].cumsum(1)
        least = SIGNIFICANT * np.median(np.abs(steps[1:] - steps[0]), 0) / 0.675  # from the median deviation
        answers = np.abs(steps[0]) > np.maximum(least, NEGLIGIBLE * np.abs(steps[0]).max(0))
        delay = np.where(answers.any(0), answers.argmax(0), np.nan)
        order = _order(responses, delay, size) if answers.any() and np.isfinite(responses).all() else 0
    steady = np.asarray(history.by_signal(rows))
    try:
        gain = np.linalg.solve(np.eye(history.n) - steady[:, : history.n], steady[:, history.n :])
    except np.linalg.LinAlgError:
        gain = np.full(delay.shape, np.inf)
    return Structure(order, delay, gain)
