"""What to know about a fitted model before trusting it."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from sadp_jax import capacity
from sadp_jax.files.logs import Log
from sadp_jax.models.history import History
from sadp_jax.studies.identify.fit import FAINT
from sadp_jax.studies.identify.prediction import lagged, rmse
from sadp_jax.studies.identify.result import Identification

LAG_TRIAL_ROWS = 20_000
MORE_LAGS = 32
DIGITS = 1e-4  # errors this far below a signal's spread are the rounding of the file


def model_warnings(log: Log, result: Identification) -> Iterator[str]:
    radius = np.abs(np.linalg.eigvals(result.model.A)).max()
    if radius > 1 + 1e-6:
        yield f"the model is unstable (spectral radius {radius:.6g}); if the plant is not, distrust long predictions"
    for i, name in enumerate(log.state_names):
        if result.one_step_rmse[i] > result.no_change_one_step_rmse[i]:
            yield f"the model is poor for {name!r}: one step ahead, it does worse than assuming no change"
        elif result.free_run_rmse[i] > max(np.nanstd(log.states[result.split :, i]), 2 * result.one_step_rmse[i]):
            yield f"the model is poor for {name!r} in a free run: its error is larger than the signal's own spread"
    if getattr(result, "structure", None) is None and (suggestion := _better_lags(log, result)):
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
