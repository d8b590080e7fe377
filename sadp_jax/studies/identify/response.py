"""The step responses, gains, dead times and time constants of an identified model, and how sure they are."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats

from sadp_jax.models.history import History
from sadp_jax.models.structure import impulse_responses
from sadp_jax.studies.identify import transfer
from sadp_jax.studies.identify.auto import Found
from sadp_jax.studies.identify.transfer import Fit

RIVALS = 6  # of each output's model, which count for the intervals
LEAST_WEIGHT = 0.02
PENALTY = 2.5  # on each parameter, for those weights: between Akaike's and Schwarz's
LONGEST = 2000  # samples of a step response
MOST_SHARED = 4  # time constants that are given for outputs which act on each other
DRAWS = 400  # for the time constants, which are too far from linear in the parameters


class Interval(NamedTuple):
    """An estimate and its 95% interval, as arrays of one shape.

    Attributes:
        value: That of the model.
        low: The lower end.
        high: The upper end.
    """

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Response(NamedTuple):
    """How the n outputs of an identified model answer a step of 1 in each of its m inputs, in the log's units.

    Attributes:
        time: Since the step, shape (T,).
        step: The change of each output, an `Interval` of shape (T, n, m).
        gain: Its final value, shape (n, m). It is infinite for an output that integrates.
        slope: The rate at which it still changes at the end of `time`, shape (n, m).
        dead_time: Shape (n, m): 0 if the next measurement answers, and NaN if no answer is seen.
        time_constants: An `Interval` for each output, slowest first. A pair that rings has the same one twice, an
            integrator an infinite one, and a mode that grows a negative one.
        unit: That of all times: "s", or "samples" if the period is not known.
    """

    time: np.ndarray
    step: Interval
    gain: Interval
    slope: Interval
    dead_time: Interval
    time_constants: tuple[Interval, ...]
    unit: str


def _rivals(fits: list[Fit]) -> list[tuple[float, Fit]]:
    """The models that the data hardly tell from the chosen one, with their weights."""
    scores = np.array([fit.misfit + PENALTY * fit.size for fit in fits[1:]])
    weights = np.exp((scores.min() - scores) / 2)
    kept = [k for k in np.argsort(-weights)[:RIVALS] if weights[k] >= LEAST_WEIGHT]
    return [(weights[k] / weights[kept].sum(), fits[1 + k]) for k in kept]


def _results(history: History, models: np.ndarray, steps: int) -> np.ndarray:
    """For rows of [A B], (K, n, D): the step responses, then the last slope and the gain, (K, steps + 3, n, m)."""
    pulses, sums = impulse_responses(history, models, steps), models @ np.eye(history.n + history.m)[history.signal]
    loop = np.eye(history.n) - sums[..., : history.n]
    loop += 1e-15 * np.eye(history.n) * (np.abs(np.linalg.det(loop)) < 1e-300)[:, None, None]
    gain = np.linalg.solve(loop, sums[..., history.n :])
    return np.concatenate([0 * pulses[:, :1], pulses.cumsum(1), pulses[:, -1:], gain[:, None]], 1)


def _rates(history: History, models: np.ndarray, outputs: np.ndarray, order: int) -> np.ndarray:
    """1/τ for the modes of these outputs, slowest first, shape (K, order·outputs)."""
    columns = (history.n * np.arange(order)[:, None] + outputs).ravel()
    companion = np.tile(np.eye(len(columns), k=-len(outputs)), (len(models), 1, 1))
    companion[:, : len(outputs)] = models[:, outputs][:, :, columns]
    rates = np.sort(-np.log(np.abs(np.linalg.eigvals(companion))))
    return np.where(np.abs(rates) < 1e-9, 0, rates)


def _length(found: Found, history: History, best: np.ndarray) -> int:
    """Samples in which the response settles, or shows that it does not."""
    order, rows = max(fit.form.order for fit in found.chosen), len(found.records[0].y)
    rates = _rates(history, best[None], np.arange(history.n), order)[0]
    settling = 4 / rates[rates > 0][0] + (1 / rates[rates > 0][1:3]).sum() if (rates > 0).any() else 0
    settling = min(3 / -rates[0], rows) if rates[0] < 0 else settling
    return int(min(max(settling + 1.2 * max(map(transfer.lags_of, found.chosen)), 20), max(2 * rows, 20), LONGEST))


def response(found: Found, dt: float | None, unknown: np.ndarray) -> Response:
    """`unknown`, shape (m,), marks the inputs whose effects the log cannot show.

    An interval holds the noise's effect, and the differences between the rival models (Buckland and others, 1997).
    """
    n, m, period, rivals = len(found.fits), len(unknown), dt or 1.0, [_rivals(fits) for fits in found.fits]
    lags = 1 + max(transfer.lags_of(fit) for fit in (*found.chosen, *(fit for own in rivals for _, fit in own)))
    history = History(n, m, lags)
    best = np.array([found.row(i, fit, lags) for i, fit in enumerate(found.chosen)])
    with np.errstate(all="ignore"):
        steps = _length(found, history, best)
        value = _results(history, best[None], steps)[0]
        rng, draws = np.random.default_rng(0), np.tile(best, (DRAWS + 1, 1, 1))
        variance, delay, delay_variance = np.zeros_like(value), np.zeros((n, m)), np.zeros((n, m))
        for i, own in enumerate(rivals):
            delay[i, found.measurable] = found.chosen[i].guess.delays
            # A rival with a further zero may have a pole anywhere, which that cancels.
            odds = np.array([weight * (1e-9 + (fit.form.terms <= found.chosen[i].form.terms)) for weight, fit in own])
            turns = np.r_[-1, rng.choice(len(own), DRAWS, p=odds / odds.sum())]
            for turn, (weight, fit) in enumerate(own):
                near, shares = transfer.deviations(found.records[i], fit)
                models = np.tile(best, (len(near), 1, 1))
                models[:, i] = [found.row(i, other, lags) for other in near]
                variance += weight * _mean_square(_results(history, models, steps), shares, value)
                chance = rng.normal(size=(np.count_nonzero(turns == turn), len(shares))) / shares
                draws[turns == turn, i] = models[0, i] + chance @ (models[1:, i] - models[0, i])
                delays = np.array([other.guess.delays for other in near])
                delay_variance[i, found.measurable] += weight * (
                    _mean_square(delays, shares, found.chosen[i].guess.delays) + (fit.form.terms > 1) / 4
                )
        quantile = stats.t.ppf(0.975, max(min(fit.samples - fit.size for fit in found.chosen), 1))
        width = np.where(unknown | np.isnan(variance), np.inf, quantile * np.sqrt(variance))
        constants = _constants(found, history, draws, period)

    moves = np.abs(value[1:-2]) > 1e-3 * np.abs(value[1:-2][: lags + 10]).max(0)
    clear, spread = moves & (np.abs(value[1:-2]) > 1.5 * width[1:-2]), quantile * np.sqrt(delay_variance)
    coupled = np.array([[fit.form.coupled] for fit in found.chosen])  # an input may then act through another output
    delays = np.where(
        coupled, [moves.argmax(0), 0 * delay, clear.argmax(0) + 1], [delay, delay - spread, delay + spread]
    )
    dead_time = Interval(*np.where(clear.any(0), period * delays.clip(0), np.nan))
    endless = np.array([[np.isinf(own.value).any()] for own in constants]) & (
        np.abs(value[-1]) > 1e4 * np.abs(value[-3])
    )
    value[-1] = np.where(endless, np.copysign(np.inf, value[-2]), value[-1])
    width[-1] = np.where(endless, np.where(width[-2] < np.abs(value[-2]), 0, np.inf), width[-1])

    def interval(index: int | slice, scale: float = 1) -> Interval:
        ends = (np.where(np.isinf(width), side * np.inf, value + side * np.nan_to_num(width)) for side in (-1, 1))
        return Interval(*(part[index] / scale for part in (value, *ends)))

    time, unit = period * np.arange(steps + 1), "s" if dt else "samples"
    return Response(time, interval(slice(-2)), interval(-1), interval(-2, period), dead_time, constants, unit)


def _mean_square(results: np.ndarray, shares: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """About the chosen model's result, given a rival's and those of its deviations."""
    return (results[0] - chosen) ** 2 + (((results[1:] - results[0]).T / shares) ** 2).T.sum(0)


def _constants(found: Found, history: History, draws: np.ndarray, period: float) -> tuple[Interval, ...]:
    """From the chosen model and random ones about it and its rivals."""
    constants, order = [], min(history.lags + 1, max(fit.form.order for fits in found.fits for fit in fits))
    together = cache(lambda: _rates(history, draws, np.arange(history.n), order))
    for i, fit in enumerate(found.chosen):
        if fit.form.coupled:
            rates = together()[:, : min(sum(other.form.order for other in found.chosen), MOST_SHARED)]
        else:
            rates = _rates(history, draws, np.array([i]), order)[:, : fit.form.order]
        slow, fast = np.quantile(np.minimum(rates[1:], 1e9), [0.025, 0.975], axis=0)
        slow, fast, grows = np.minimum(slow, rates[0]), np.maximum(fast, rates[0]), rates[0] < 0
        low, high = np.where(grows & (fast >= 0), -np.inf, 1 / fast), 1 / np.where(grows, slow, slow.clip(0))
        constants.append(Interval(period / rates[0], period * low, period * high))
    return tuple(constants)
