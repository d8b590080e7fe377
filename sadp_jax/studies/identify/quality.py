"""What to know about a fitted model before trusting it."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from sadp_jax import capacity
from sadp_jax.files.logs import Log
from sadp_jax.models.history import History
from sadp_jax.studies.identify.auto import Found
from sadp_jax.studies.identify.fit import FAINT
from sadp_jax.studies.identify.prediction import lagged, rmse
from sadp_jax.studies.identify.response import Response
from sadp_jax.studies.identify.result import Identification
from sadp_jax.studies.identify.transfer import DIGITS

LAG_TRIAL_ROWS = 20_000
MORE_LAGS = 32
VAGUE = 0.15  # of an effect: an interval that reaches further than this to either side is warned of
POOR = 0.5  # of an output's standard deviation, for the error of a free run


def _unstable(result: Identification) -> list[str]:
    radius = np.abs(np.linalg.eigvals(result.model.A)).max()
    warning = f"the model is unstable (spectral radius {radius:.6g}); if the plant is not, distrust long predictions"
    return [warning] * int(radius > 1 + 1e-6)


def vague(log: Log, answer: Response) -> np.ndarray:
    """The effects, shape (n, m), whose intervals are too wide to rely on. A weak one is judged beside the others."""
    typical = np.nanstd(log.states, 0)[:, None] / np.nanstd(log.inputs, 0).clip(1e-150)
    weak = typical * (np.isnan(answer.dead_time.value) | (typical.size > 1))
    band = (answer.step.high - answer.step.value).mean(0) <= VAGUE * np.maximum(np.abs(answer.step.value).max(0), weak)
    with np.errstate(invalid="ignore"):
        gain, slope = (
            effect.high - effect.value <= VAGUE * np.maximum(np.abs(effect.value), least)
            for effect, least in ((answer.gain, weak), (answer.slope, weak / answer.time[-1]))
        )
    return ~(band & np.where(np.isinf(answer.gain.value), slope, gain))


def of_response(log: Log, result: Identification, answer: Response, found: Found, unknown: np.ndarray) -> Iterator[str]:
    """For `lags="auto"`. The inputs that are `unknown` have been warned of already."""
    yield from (unstable := _unstable(result))
    seen = ~np.isnan(answer.dead_time.value).all(0)
    for j in np.flatnonzero(~unknown & ~seen):
        yield (
            f"the log does not show the effect of {log.input_names[j]!r}, so the model's is a guess; record a longer "
            "one, with larger steps"
        )
    for i, j in np.argwhere(vague(log, answer) & seen & ~unknown):
        what, effect = ("rate of change", answer.slope) if np.isinf(answer.gain.value[i, j]) else ("gain", answer.gain)
        yield (
            f"the effect of {log.input_names[j]!r} on {log.state_names[i]!r} is uncertain: its {what} is between "
            f"{effect.low[i, j]:.3g} and {effect.high[i, j]:.3g}, and the band of its step response is wide; record "
            "larger steps, and hold each until the plant has settled"
        )
    for i, (name, fit) in enumerate(zip(log.state_names, found.chosen, strict=True)):
        if fit.guess.delays.max(initial=0) >= found.records[i].longest > 0:
            yield f"the dead time of {name!r} is the longest that was tried; record for longer, or use a longer --dt"
        if np.isinf(answer.gain.value[i]).any():
            yield f"{name!r} is taken to integrate, as the log does not show it settle; if it does, record for longer"
        elif not (unstable or unknown.all()) and result.free_run_rmse[i] > POOR * np.nanstd(log.states[:, i]):
            yield (
                f"the inputs explain little of how {name!r} moves: in a free run the model is off by "
                f"{result.free_run_rmse[i]:.3g}. Noise, loads that were not measured or a nonlinear plant do the rest"
            )


def of_least_squares(log: Log, result: Identification) -> Iterator[str]:
    """For a given number of lags."""
    yield from _unstable(result)
    for i, name in enumerate(log.state_names):
        if result.one_step_rmse[i] > result.no_change_one_step_rmse[i]:
            yield f"the model is poor for {name!r}: one step ahead, it does worse than assuming no change"
        elif result.free_run_rmse[i] > max(np.nanstd(log.states[result.split :, i]), 2 * result.one_step_rmse[i]):
            yield f"the model is poor for {name!r} in a free run: its error is larger than the signal's own spread"
    if suggestion := _better_lags(log, result):
        lags, gain, delay = suggestion
        cause = f"the inputs show a dead time of {delay} samples, and " if delay > result.model.lags else ""
        yield (
            f"more lags would help: {cause}--lags {lags} cuts the one-step error by about {gain:.0%}; "
            "--lags auto chooses for you"
        )


def _better_lags(log: Log, result: Identification) -> tuple[int, float, int] | None:
    """The fewest lags that come near the best, their gain and the dead time, by least squares around the split."""
    start = max(0, result.split - LAG_TRIAL_ROWS)
    states, inputs = (part[start : result.split + LAG_TRIAL_ROWS // 2] for part in (log.states, log.inputs))
    (n, m), split, now = (states.shape[1], inputs.shape[1]), result.split - start, result.model.lags
    for most in range(min(now + MORE_LAGS, min(split // 4, capacity.STATES) // (n + m) - 1), now, -1):
        zs, ys = lagged(states, inputs, most, most + 1), states[most + 1 :]
        whole = np.isfinite(zs).all(1) & np.isfinite(ys).all(1)
        fit = np.arange(most + 1, len(states))[whole] < split
        if fit.sum() >= 2 * zs.shape[1] and not fit.all():
            break
    else:
        return None
    history = History(n, m, most)
    order = np.argsort(history.age, kind="stable")  # so that one factor serves every number of lags
    zs, ys = (part - part[fit].mean(0) for part in (zs[whole][:, order], ys[whole]))
    zs /= np.where(zs.std(0) > 0, zs.std(0), 1)
    rows = np.vstack([np.c_[zs[fit], ys[fit]], FAINT * np.eye(len(order), len(order) + n)])
    table = np.asarray(np.linalg.qr(rows, "r"))
    errors, slopes = {}, {}
    for lags in range(now, most + 1):
        size = (lags + 1) * (n + m)
        slopes[lags] = solve_triangular(table[:size, :size], table[:size, len(order) :])
        errors[lags] = np.hypot(rmse(zs[~fit, :size] @ slopes[lags], ys[~fit]), DIGITS * ys.std(0)) + 1e-300
    gains = {lags: 1 - float(np.exp(np.log(error / errors[now]).mean())) for lags, error in errors.items()}
    if (best := max(gains.values())) < 0.1:
        return None
    lags = next(lags for lags, gain in gains.items() if gain >= 0.9 * best)
    effects = np.abs(slopes[lags]).reshape(lags + 1, n + m, n)[:, n:].max((1, 2))
    return lags, gains[lags], int(np.argmax(effects >= 0.25 * effects.max()))
