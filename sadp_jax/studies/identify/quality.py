"""What to know about a fitted model before trusting it."""

from collections.abc import Iterator

import numpy as np

from sadp_jax import limits
from sadp_jax.files.logs import Log
from sadp_jax.studies.identify.prediction import lagged, rmse
from sadp_jax.studies.identify.result import Identification

LAG_TRIAL_ROWS = 20_000


def model_warnings(log: Log, result: Identification) -> Iterator[str]:
    radius = np.abs(np.linalg.eigvals(result.model.A)).max()
    if radius > 1 + 1e-6:
        yield f"the model is unstable (spectral radius {radius:.6g}); if the plant is not, distrust long predictions"
    for i, name in enumerate(log.state_names):
        if result.one_step_rmse[i] > result.no_change_one_step_rmse[i]:
            yield f"the model is poor for {name!r}: one step ahead, it does worse than assuming no change"
        elif result.free_run_rmse[i] > max(np.nanstd(log.states[result.split :, i]), 2 * result.one_step_rmse[i]):
            yield f"the model is poor for {name!r} in a free run: its error is larger than the signal's own spread"
    if suggestion := _better_lags(log, result):
        yield f"more lags would help: --lags {suggestion[0]} cuts the one-step error by about {suggestion[1]:.0%}"


def _better_lags(log: Log, result: Identification) -> tuple[int, float] | None:
    """The fewest further lags that come near the best, by least squares on the rows around the split."""
    start = max(0, result.split - LAG_TRIAL_ROWS)
    states, inputs = (part[start : result.split + LAG_TRIAL_ROWS // 2] for part in (log.states, log.inputs))
    split, width, now = result.split - start, states.shape[1] + inputs.shape[1], result.model.lags
    options = [now + more for more in (0, 1, 2, 4, 8) if (now + more + 1) * width <= min(split / 4, limits.STATES)]
    if len(options) < 2:
        return None
    first, errors = options[-1] + 1, {}
    whole = np.isfinite(lagged(states, inputs, options[-1], first)).all(1) & np.isfinite(states[first:]).all(1)
    fit = np.arange(first, len(states))[whole] < split
    if fit.sum() < 2 * first * width or fit.all():
        return None
    for lags in options:
        zs, ys = lagged(states, inputs, lags, first)[whole], states[first:][whole]
        zs, ys = (part - part[fit].mean(0) for part in (zs, ys))
        zs /= np.where(zs.std(0) > 0, zs.std(0), 1)
        errors[lags] = rmse(zs[~fit] @ np.linalg.lstsq(zs[fit], ys[fit])[0], ys[~fit]) + 1e-9 * ys.std(0) + 1e-300
    gains = {lags: 1 - float(np.exp(np.log(error / errors[now]).mean())) for lags, error in errors.items()}
    best = max(gains.values())
    return next((lags, gain) for lags, gain in gains.items() if gain >= 0.8 * best) if best >= 0.1 else None
