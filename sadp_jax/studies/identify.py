"""Learn a model from a recorded log with the practical controller's Kalman filter, and score it on held-out rows."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sadp_jax import checks, limits
from sadp_jax.compiler import kernel
from sadp_jax.control.practical.estimator import SquareRootFilter
from sadp_jax.files.logs import Log
from sadp_jax.linalg import dot
from sadp_jax.models.history import model_size
from sadp_jax.models.linear import LinearModel

TRAINING_SHARE = 0.7
SNAPSHOTS = 400
LAG_TRIAL_ROWS = 20_000
UNEVEN = 0.1  # of the usual sample period
WILD = 50.0  # times a large ordinary move


class Identification(NamedTuple):
    """The result of `identify`. Errors have shape (n,) and are in the states' own units.

    Attributes:
        model: The `LinearModel` fitted to the rows before `split`.
        split: The first row that was held out.
        one_step: Predictions of the held-out rows from the row before, shape (rows - split, n).
        free_run: Predictions of them from the inputs alone, likewise.
        one_step_rmse: The root-mean-square error of `one_step`.
        free_run_rmse: That of `free_run`.
        no_change_one_step_rmse: That of repeating the row before.
        no_change_free_run_rmse: That of repeating the row from which the free run starts.
        snapshot_rows: The rows after which `snapshots` were taken, shape (T,).
        snapshots: The filter's estimate of the first n rows of [A B], shape (T, n, N + m).
        warnings: What to know before trusting the model.
    """

    model: LinearModel
    split: int
    one_step: np.ndarray
    free_run: np.ndarray
    one_step_rmse: np.ndarray
    free_run_rmse: np.ndarray
    no_change_one_step_rmse: np.ndarray
    no_change_free_run_rmse: np.ndarray
    snapshot_rows: np.ndarray
    snapshots: np.ndarray
    warnings: list[str]


def _lagged(states: np.ndarray, inputs: np.ndarray, lags: int, first: int) -> np.ndarray:
    """The model's (x, u) for predicting each row from `first` on."""
    ys, us = ([part[first - 1 - lag : len(part) - 1 - lag] for lag in range(lags + 1)] for part in (states, inputs))
    return np.hstack([*ys, *us[1:], us[0]])


def _run_filter(estimator: SquareRootFilter, ys: Array, us: Array) -> tuple[Any, Array]:
    n = ys.shape[-1]

    def absorb(model: Any, block: tuple[Array, Array]) -> tuple[Any, Array]:
        model, _ = lax.scan(lambda model, row: (estimator.update(model, *row)[0], None), model, block)
        return model, jnp.concatenate([model.A[:n], model.B[:n]], 1)

    return lax.scan(absorb, estimator.init(n, us.shape[-1]), (ys, us))


def _run_free(F: Array, offset: Array, zs: Array) -> tuple[Array, Array]:
    """Predicted states, and the state that each stretch started from. A missing input ends a stretch."""
    size = len(F)

    def advance(carry: tuple[Array, Array], z: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        x, start = carry
        restart = jnp.isnan(start).any()
        x, start = jnp.where(restart, z[:size], x), jnp.where(restart, z[:size], start)
        x = dot(F, jnp.concatenate([x, z[size:]])) + offset
        start = jnp.where(jnp.isnan(z[size:]).any() | jnp.isnan(start).any(), jnp.nan, start)
        x = jnp.where(jnp.isnan(start), jnp.nan, jnp.where(jnp.isnan(x), jnp.inf, x))  # NaN here is overflow
        return (x, start), (x, start)

    return lax.scan(advance, (jnp.full(size, jnp.nan),) * 2, zs)[1]


def _rmse(predicted: np.ndarray, actual: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        squares = (predicted - actual) ** 2
        return np.sqrt(np.nansum(squares, 0) / (~np.isnan(squares)).sum(0))


def identify(log: Log, lags: int = 0) -> Identification:
    """Fit x⁺ = Ax + Bu + c to the first 70% of a log, in double precision, and score it on the rest.

    Args:
        log: From `read_log`. The inputs of a row take its states to those of the next row.
        lags: The past outputs and inputs to add to the state.
    """
    states, inputs = log.states, log.inputs
    (rows, n), m = states.shape, checks.count("the number of inputs", inputs.shape[1], most=limits.INPUTS)
    lags = checks.count("lags", lags, least=0, most=limits.LAGS)
    size = model_size(n, m, lags)
    limits.require_memory(24 * rows * (size + m), f"{rows:,} rows with {lags} lags", "use fewer rows or lags")
    split = int(TRAINING_SHARE * rows)
    whole = np.zeros(rows, bool)
    if split > lags:
        zs = _lagged(states, inputs, lags, lags + 1)
        whole[lags + 1 :] = np.isfinite(zs).all(1) & np.isfinite(states[lags + 1 :]).all(1)
    if whole[:split].sum() < size + m + 2 or not whole[split:].any():
        raise ValueError(
            f"too few rows: the fit needs {size + m + 2} transitions without gaps in the first 70% "
            f"and one in the rest, and the {rows} rows hold {whole[:split].sum()} and {whole[split:].sum()}"
        )

    # Centred inputs and a faint prior make the filter's estimate that of least squares.
    level, spread = np.nanmean(inputs[:split], 0), np.nanstd(inputs[:split], 0)
    varies = np.nanmax(inputs[:split], 0) > np.nanmin(inputs[:split], 0)
    block = math.ceil(split / SNAPSHOTS)
    ys, us = (np.full((math.ceil(split / block) * block, width), np.nan) for width in (n, m))
    ys[:split], us[1:split] = states[:split], (inputs[: split - 1] - level) * varies
    zs, platform = zs[split - lags - 1 :], kernel.default_platform()
    with jax.enable_x64(True):
        scale = jnp.asarray(np.where(varies, 1e-3 * spread, 1.0))
        estimator = SquareRootFilter(scale, None, jnp.ones(()), jnp.asarray(1e30), lags, offset=True, adaptive=False)
        learnt, snapshots = kernel.compiled(_run_filter, platform)(
            estimator, ys.reshape(-1, block, n), us.reshape(-1, block, m)
        )
        model = LinearModel.of(learnt, _period(log.time))
        F = np.hstack([model.A, model.B])
        model.offset[:n] -= F[:n, n * (lags + 1) :] @ np.tile(level, lags + 1)
        free, start = (np.asarray(part)[:, :n] for part in kernel.compiled(_run_free, platform)(F, model.offset, zs))

    one_step = zs @ F[:n].T + model.offset[:n]
    previous = np.where(np.isnan(one_step), np.nan, zs[:, :n])
    result = Identification(
        model=model,
        split=split,
        one_step=one_step,
        free_run=free,
        one_step_rmse=_rmse(one_step, states[split:]),
        free_run_rmse=_rmse(free, states[split:]),
        no_change_one_step_rmse=_rmse(previous, states[split:]),
        no_change_free_run_rmse=_rmse(start, states[split:]),
        snapshot_rows=np.minimum(block * np.arange(1, len(snapshots) + 1), split),
        snapshots=np.asarray(snapshots),
        warnings=[],
    )
    return result._replace(warnings=[*log.notes, *_data_warnings(log, varies), *_model_warnings(log, result)])


def _period(time: np.ndarray | None) -> float | None:
    intervals = np.empty(0) if time is None else np.diff(time)
    intervals = intervals[intervals > 0]
    return float(np.median(intervals)) if len(intervals) else None


def _wild_row(values: np.ndarray) -> int | None:
    """The row of the worst spike, if there is one."""
    rows = np.flatnonzero(np.isfinite(values))
    moves = np.diff(values[rows])
    spikes = np.minimum(np.abs(moves[:-1]), np.abs(moves[1:])) * (np.sign(moves[:-1]) != np.sign(moves[1:]))
    usual = np.quantile(np.abs(moves[moves != 0]), 0.9) if moves.any() else np.inf
    return int(rows[spikes.argmax() + 1]) if spikes.max(initial=0) > WILD * usual else None


def _data_warnings(log: Log, varies: np.ndarray) -> Iterator[str]:
    for name in np.array(log.input_names, object)[~varies]:
        yield f"the input {name!r} never varies in the rows used for the fit, so its effect is unknown and set to 0"
    for name, values in zip(log.state_names, log.states.T, strict=True):
        if (row := _wild_row(values)) is not None:
            yield (
                f"{name!r} jumps to {values[row]:g} and back in row {row + 1} of the data; "
                "if that is a bad reading, empty the cell, or it will spoil the fit"
            )
    if gaps := int((np.isnan(log.states).any(1) | np.isnan(log.inputs).any(1)).sum()):
        yield f"{gaps} of {len(log.states)} rows have a missing value; no transition was learnt across them"
    if log.time is not None and (period := _period(log.time)):
        intervals = np.diff(log.time)
        if uneven := int((np.abs(intervals - period) > UNEVEN * period).sum()):
            yield (
                f"the sampling is uneven: {uneven} of {len(intervals)} intervals are more than {UNEVEN:.0%} "
                f"off the usual {period:.4g} (from {np.nanmin(intervals):.4g} to {np.nanmax(intervals):.4g}), "
                "but each counts as one step"
            )


def _model_warnings(log: Log, result: Identification) -> Iterator[str]:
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
    whole = np.isfinite(_lagged(states, inputs, options[-1], first)).all(1) & np.isfinite(states[first:]).all(1)
    fit = np.arange(first, len(states))[whole] < split
    if fit.sum() < 2 * first * width or fit.all():
        return None
    for lags in options:
        zs, ys = _lagged(states, inputs, lags, first)[whole], states[first:][whole]
        zs, ys = (part - part[fit].mean(0) for part in (zs, ys))
        zs /= np.where(zs.std(0) > 0, zs.std(0), 1)
        errors[lags] = _rmse(zs[~fit] @ np.linalg.lstsq(zs[fit], ys[fit])[0], ys[~fit]) + 1e-9 * ys.std(0) + 1e-300
    gains = {lags: 1 - float(np.exp(np.log(error / errors[now]).mean())) for lags, error in errors.items()}
    best = max(gains.values())
    return next((lags, gain) for lags, gain in gains.items() if gain >= 0.8 * best) if best >= 0.1 else None
