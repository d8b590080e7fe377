"""The steps from a log to a scored model."""

import os

import numpy as np

from sadp_jax import capacity, checks
from sadp_jax.files.logs import Log
from sadp_jax.models.history import History, history_shift, model_size
from sadp_jax.models.linear import LinearModel
from sadp_jax.models.structure import Structure
from sadp_jax.studies.identify import auto, quality, transfer
from sadp_jax.studies.identify.excitation import Excitation, Laws
from sadp_jax.studies.identify.fit import fit
from sadp_jax.studies.identify.prediction import lagged, rmse, run_free
from sadp_jax.studies.identify.response import response
from sadp_jax.studies.identify.result import Identification
from sadp_jax.studies.identify.screening import screen
from sadp_jax.studies.identify.simc import simc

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
    """Fit x⁺ = Ax + Bu + c to a log, in double precision, and score it.

    Bad readings are left out, and nothing is learnt across a gap in time or a reset of the clock.

    Args:
        log: From `read_log`. The inputs of a row take its states to those of the next row.
        lags: With "auto", the data choose the order, the dead times and the noise model, and all rows are fitted. Use
            that for a step test. A number is that of the past outputs and inputs to add to the state, for least
            squares on the first 70% of the rows.
    """
    if not isinstance(log, Log):
        path = os.fspath(log) if isinstance(log, str | os.PathLike) else "log.csv"
        raise ValueError(
            f"identify takes a Log, got {type(log).__name__}: make one with "
            f'sadp.read_log({path!r}, states=["y"], inputs=["u"]), naming your own columns'
        )
    checks.count("the number of inputs", log.inputs.shape[1], most=capacity.INPUTS)
    if isinstance(lags, str) and lags != "auto":
        raise ValueError(f'lags must be a whole number or "auto", got {lags!r:.60}')
    _require_memory(log, given := 0 if lags == "auto" else checks.count("lags", lags, least=0, most=capacity.LAGS))
    log, left_out = screen(log)
    result = _by_criterion(log, left_out) if lags == "auto" else _by_least_squares(log, given, left_out)
    return result._replace(warnings=[*log.notes, *left_out, *result.warnings])


def _require_memory(log: Log, lags: int) -> None:
    (rows, n), m = log.states.shape, log.inputs.shape[1]
    needed = 24 * rows * (model_size(n, m, lags) + m)
    capacity.require_memory(needed, f"{rows:,} rows with {lags} lags", "use fewer rows or lags")


def _by_least_squares(log: Log, lags: int, left_out: list[str]) -> Identification:
    split, first = int(TRAINING_SHARE * len(log.states)), lags + 1
    zs, fitted = _transitions(log, lags, split, left_out)
    block = -(-split // SNAPSHOTS)
    stops, excitation = (
        np.minimum(np.arange(block, split + block, block), split),
        Laws(log, fitted, lags).excitation(lags),
    )
    estimates = fit(zs[fitted - first] * excitation.measurable, log.states[fitted], np.searchsorted(fitted, stops))
    zs = zs[split - first :]
    result = _scored(log, _model(log, estimates[-1], lags, excitation, fitted), zs, zs, stops, estimates)
    return result._replace(warnings=[*excitation.warnings, *quality.of_least_squares(log, result)])


def _by_criterion(log: Log, left_out: list[str]) -> Identification:
    (rows, n), whole = log.states.shape, _whole(log, 0)[1]
    if len(whole) < (needed := 2 * log.inputs.shape[1] + 6):
        raise ValueError(
            f"too few rows: the fit needs {needed} transitions without gaps, and the {rows} rows hold {len(whole)}"
            + "".join(f"; {cause}" for cause in left_out)
        )
    laws = Laws(log, whole, None)
    found = auto.estimate(log, laws.measurable)
    _require_memory(log, lags := max(laws.reach, *map(transfer.lags_of, found.chosen)))
    (estimate, smooth), excitation = found.rows(lags), laws.excitation(lags)
    # A log that starts at rest is predicted from its first row, so that an early step counts.
    split = 1 if all(fit.form.start == transfer.AT_REST for fit in found.chosen) else min(lags + 3, rows - 1)

    def before(states: np.ndarray) -> np.ndarray:
        ys, us = (np.pad(part, ((lags, 0), (0, 0)), "edge") for part in (states, log.inputs))
        return lagged(ys, us, lags, lags + split)

    model, starts = _model(log, estimate, lags, excitation, whole, auto_lags=True), smooth + 0 * log.states
    result = _scored(log, model, before(log.states), before(starts), np.array([rows]), estimate[None])
    answer = response(found, log.dt, laws.involved)
    order = sum(fit.form.order for fit in found.chosen) * (not np.isnan(answer.dead_time.value).all())
    structure = Structure(order, answer.dead_time.value / answer.time[1], answer.gain.value)
    single = n == log.inputs.shape[1] - log.n_disturbances == 1 and not quality.vague(log, answer)[0, 0]
    pi = simc(estimate[0, :-1][History(1, log.inputs.shape[1], lags).signal < 2], answer) if single else None
    result = result._replace(structure=structure, response=answer, pi=pi)  # type: ignore[call-arg]
    return result._replace(
        warnings=[*excitation.warnings, *quality.of_response(log, result, answer, found, laws.involved)]
    )


def _model(
    log: Log, rows: np.ndarray, lags: int, excitation: Excitation, fitted: np.ndarray, auto_lags: bool = False
) -> LinearModel:
    """From the measured rows of [A B c]."""
    n, m = log.states.shape[1], log.inputs.shape[1]
    A, B = np.hsplit(np.vstack([rows[:, :-1], history_shift(n, m, lags)]), [size := model_size(n, m, lags)])
    usual = None if excitation.unexcited is None else log.inputs[fitted - 1].mean(0)
    offset = np.pad(rows[:, -1], (0, size - n))
    return LinearModel(A, B, offset, lags, log.dt, excitation.unexcited, usual, log.n_disturbances, auto_lags)


def _scored(
    log: Log, model: LinearModel, zs: np.ndarray, starts: np.ndarray, stops: np.ndarray, estimates: np.ndarray
) -> Identification:
    """`zs` holds (x, u) before each of the last rows, and `starts` the same for a free run to start from."""
    n, F, split = log.states.shape[1], np.c_[model.A, model.B], len(log.states) - len(zs)
    one_step, actual = zs @ F[:n].T + model.offset[:n], log.states[split:]
    free, start = run_free(F, model.offset, starts, n)
    unchanged = np.where(np.isnan(one_step), np.nan, zs[:, :n])
    errors = (rmse(predicted, actual) for predicted in (one_step, free, unchanged, start))
    return Identification(model, split, one_step, free, *errors, stops, estimates[:, :, :-1], [])  # type: ignore[call-arg, arg-type]
