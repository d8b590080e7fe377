"""The steps from a log to a scored model."""

import numpy as np

from sadp_jax import capacity, checks
from sadp_jax.files.logs import Log
from sadp_jax.models.history import History, history_shift, model_size
from sadp_jax.models.linear import LinearModel
from sadp_jax.studies.identify import auto
from sadp_jax.studies.identify.excitation import judge_excitation
from sadp_jax.studies.identify.fit import fit
from sadp_jax.studies.identify.prediction import lagged, rmse, run_free
from sadp_jax.studies.identify.quality import model_warnings
from sadp_jax.studies.identify.result import Identification
from sadp_jax.studies.identify.screening import screen

TRAINING_SHARE = 0.7
SNAPSHOTS = 400


def _whole(log: Log, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The model's (x, u) before each row from `lags` + 1 on, and the rows whose transition has no gap."""
    first, width = lags + 1, log.states.shape[1] + log.inputs.shape[1]
    zs = lagged(log.states, log.inputs, lags, first) if len(log.states) > first else np.empty((0, first * width))
    return zs, first + np.flatnonzero(np.isfinite(zs).all(1) & np.isfinite(log.states[first:]).all(1))


def _transitions(log: Log, lags: int, split: int, left_out: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """`_whole` with only the rows before `split`, or an error if there are too few."""
    zs, whole = _whole(log, lags)
    fitted, needed = whole[whole < split], zs.shape[1] + 2
    if len(fitted) < needed or len(fitted) == len(whole):
        raise ValueError(
            f"too few rows: the fit needs {needed} transitions without gaps in the first 70% and one in the "
            f"rest, and the {len(log.states)} rows hold {len(fitted)} and {len(whole) - len(fitted)}"
            + "".join(f"; {cause}" for cause in left_out)
        )
    return zs, fitted


def identify(log: Log, lags: int | str = 0) -> Identification:
    """Fit x⁺ = Ax + Bu + c to the first 70% of a log, in double precision, and score it on the rest.

    Bad readings are left out, and nothing is learnt across a missing value, a gap in time or a reset of the clock.

    Args:
        log: From `read_log`. The inputs of a row take its states to those of the next row.
        lags: The past outputs and inputs to add to the state. With "auto" the data choose them, by the estimator of
            `controller`, and the result has a `structure`.
    """
    (rows, n), m = log.states.shape, checks.count("the number of inputs", log.inputs.shape[1], most=capacity.INPUTS)
    if isinstance(lags, str) and lags != "auto":
        raise ValueError(f'lags must be a whole number or "auto", got {lags!r:.60}')
    split, found = int(TRAINING_SHARE * rows), None
    most = auto.most_lags(n, m, split) if lags == "auto" else checks.count("lags", lags, least=0, most=capacity.LAGS)
    needed = 24 * rows * (model_size(n, m, most) + m)
    capacity.require_memory(needed, f"{rows:,} rows with {most} lags", "use fewer rows or lags")
    log, left_out = screen(log)
    if lags == "auto":
        while most and len(_whole(log, most)[1]) < len(_whole(log, 0)[1]) / 2:  # gaps must not cost most of the rows
            most //= 2
        zs, fitted = _transitions(log, most, split, left_out)
        measurable = judge_excitation(log, fitted, most).measurable
        found = auto.estimate(History(n, m, most), zs[fitted - most - 1] * measurable, log.states[fitted])
    lags = most if found is None else found.lags
    size, first = model_size(n, m, lags), lags + 1
    zs, fitted = _transitions(log, lags, split, left_out)

    block = -(-split // SNAPSHOTS)
    snapshot_rows = np.minimum(np.arange(block, split + block, block), split)
    excitation = judge_excitation(log, fitted, lags)
    estimates = fit(
        zs[fitted - first] * excitation.measurable, log.states[fitted], np.searchsorted(fitted, snapshot_rows)
    )
    if found is not None:
        estimates[-1] = found.rows
    usual = None if excitation.unexcited is None else log.inputs[fitted - 1].mean(0)
    F = np.vstack([estimates[-1, :, :-1], history_shift(n, m, lags)])
    offset = np.r_[estimates[-1, :, -1], np.zeros(size - n)]

    zs, actual = zs[split - first :], log.states[split:]
    one_step = zs @ F[:n].T + offset[:n]
    free, start = run_free(F, offset, zs, n)
    result = Identification(
        model=LinearModel(
            F[:, :size], F[:, size:], offset, lags, log.dt, excitation.unexcited, usual, log.n_disturbances
        ),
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
        structure=None if found is None else found.structure,  # type: ignore[call-arg]
    )
    return result._replace(warnings=[*log.notes, *left_out, *excitation.warnings, *model_warnings(log, result)])
