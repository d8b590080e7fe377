"""The steps from a log to a scored model."""

import numpy as np

from sadp_jax import checks, limits
from sadp_jax.files.logs import Log
from sadp_jax.models.history import history_shift, model_size
from sadp_jax.models.linear import LinearModel
from sadp_jax.studies.identify.excitation import judge_excitation
from sadp_jax.studies.identify.fit import fit
from sadp_jax.studies.identify.prediction import lagged, rmse, run_free
from sadp_jax.studies.identify.quality import model_warnings
from sadp_jax.studies.identify.result import Identification
from sadp_jax.studies.identify.screening import screen

TRAINING_SHARE = 0.7
SNAPSHOTS = 400


def identify(log: Log, lags: int = 0) -> Identification:
    """Fit x⁺ = Ax + Bu + c to the first 70% of a log, in double precision, and score it on the rest.

    Bad readings are left out, and nothing is learnt across a missing value, a gap in time or a reset of the clock.

    Args:
        log: From `read_log`. The inputs of a row take its states to those of the next row.
        lags: The past outputs and inputs to add to the state.
    """
    (rows, n), m = log.states.shape, checks.count("the number of inputs", log.inputs.shape[1], most=limits.INPUTS)
    lags = checks.count("lags", lags, least=0, most=limits.LAGS)
    size = model_size(n, m, lags)
    limits.require_memory(24 * rows * (size + m), f"{rows:,} rows with {lags} lags", "use fewer rows or lags")
    log, left_out = screen(log)
    split, first = int(TRAINING_SHARE * rows), lags + 1
    zs = lagged(log.states, log.inputs, lags, first) if split > lags else np.empty((0, size + m))
    whole = first + np.flatnonzero(np.isfinite(zs).all(1) & np.isfinite(log.states[first:][: len(zs)]).all(1))
    fitted = whole[whole < split]
    if len(fitted) < size + m + 2 or len(fitted) == len(whole):
        raise ValueError(
            f"too few rows: the fit needs {size + m + 2} transitions without gaps in the first 70% and one in the "
            f"rest, and the {rows} rows hold {len(fitted)} and {len(whole) - len(fitted)}"
            + "".join(f"; {cause}" for cause in left_out)
        )

    block = -(-split // SNAPSHOTS)
    snapshot_rows = np.minimum(np.arange(block, split + block, block), split)
    excitation = judge_excitation(log, fitted, lags)
    estimates = fit(
        zs[fitted - first] * excitation.measurable, log.states[fitted], np.searchsorted(fitted, snapshot_rows)
    )
    F = np.vstack([estimates[-1, :, :-1], history_shift(n, m, lags)])
    offset = np.r_[estimates[-1, :, -1], np.zeros(size - n)]

    zs, actual = zs[split - first :], log.states[split:]
    one_step = zs @ F[:n].T + offset[:n]
    free, start = run_free(F, offset, zs, n)
    result = Identification(
        model=LinearModel(F[:, :size], F[:, size:], offset, lags, log.dt, excitation.unexcited),
        split=split,
        one_step=one_step,
        free_run=free,
        one_step_rmse=rmse(one_step, actual),
        free_run_rmse=rmse(free, actual),
        no_change_one_step_rmse=rmse(np.where(np.isnan(one_step), np.nan, zs[:, :n]), actual),
        no_change_free_run_rmse=rmse(start, actual),
        snapshot_rows=snapshot_rows,
        snapshots=estimates[:, :, :-1],
        warnings=[],
    )
    return result._replace(warnings=[*log.notes, *left_out, *excitation.warnings, *model_warnings(log, result)])
