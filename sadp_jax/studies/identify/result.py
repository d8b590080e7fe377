"""What `identify` returns."""

from typing import NamedTuple

import numpy as np

from sadp_jax.models.linear import LinearModel
from sadp_jax.pytree import with_attributes


@with_attributes(structure=None, response=None, pi=None)
class Identification(NamedTuple):
    """The result of `identify`. Errors have shape (n,) and are in the states' own units.

    Attributes:
        model: The `LinearModel` fitted to the rows before `split`, or with `lags="auto"` to all of them.
        split: The first row that is predicted and scored.
        one_step: Predictions of the rows from `split` on, each from the row before, shape (rows - split, n).
        free_run: Predictions of them from the inputs alone, likewise.
        one_step_rmse: The root-mean-square error of `one_step`.
        free_run_rmse: That of `free_run`.
        no_change_one_step_rmse: That of repeating the row before.
        no_change_free_run_rmse: That of repeating the row from which the free run starts.
        snapshot_rows: The rows after which `snapshots` were taken, shape (T,).
        snapshots: The filter's estimate of the first n rows of [A B], shape (T, n, N + m). With "auto", T is 1.
        warnings: What to know before trusting the model.
        structure: With `lags="auto"` the model's `Structure`, and otherwise None. This and the following are attributes
            only, which are left out when the tuple is unpacked.
        response: With `lags="auto"` the model's `Response`: gains, dead times and time constants with intervals.
        pi: With `lags="auto"`, one input and one output, the arguments of `pid` by the SIMC rule; or None.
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
