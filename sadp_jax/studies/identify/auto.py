"""Let the data choose the lags, with the estimator that `controller(lags="auto")` uses."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sadp_jax.control.estimators.arx import fit, prior
from sadp_jax.control.estimators.arx.filter import auto_lags
from sadp_jax.models.history import History
from sadp_jax.models.structure import Structure, structure
from sadp_jax.solvers.regression import Data

REFITS = 60
SIGNIFICANT = 3.5  # standard errors of the oldest coefficient that is kept


class Found(NamedTuple):
    """A model with as many lags as matter."""

    lags: int
    rows: np.ndarray  # (n, N + m + 1): the measured rows of [A B c]
    structure: Structure


def most_lags(n: int, m: int, rows: int) -> int:
    """The lags to choose from, in a log whose fitted part has so many rows."""
    return max(0, min(auto_lags(n, m), rows // (2 * (n + m)) - 2))


@partial(jax.jit, static_argnums=0)
def _converged(history: History, data: Data, probe: jax.Array) -> fit.Fit:
    tuning = fit.Tuning()
    blank = fit.unfitted(
        tuning, history, prior.default_guess(tuning.kernel, history), False, jnp.ones(history.n + history.m), probe
    )
    return jax.lax.fori_loop(
        0, REFITS, lambda _, last: fit.refit(tuning, history, probe, last), blank._replace(data=data)
    )


def estimate(history: History, zs: np.ndarray, ys: np.ndarray) -> Found:
    """From transitions with the most lags."""
    size, level, centre = zs.shape[1], zs.mean(0), ys.mean(0)
    table: Any = np.linalg.qr(np.c_[(zs - level) * (np.ptp(zs, axis=0) > 0), ys - centre], "r")
    table *= np.where(np.diag(table) < 0, -1, 1)[:, None]
    samples: Any = np.full(history.n, len(zs) - 1.0)
    data = Data(table[:size], (table[size:, size:] ** 2).sum(0), samples)
    spread = zs[:, -history.m :].std(0)
    with jax.enable_x64(True):
        found = jax.tree.map(np.asarray, _converged(history, data, np.where(spread > 0, spread, 1)))
        shown = structure(history, found.rows, found.root, found.noise)

    errors = np.sqrt(np.outer(found.noise, (found.root**2).sum(1)))
    visible = np.abs(found.rows) * zs.std(0) > 1e-4 * ys.std(0)[:, None]  # above the rounding of a file's digits
    lags = int(history.age[(visible & (np.abs(found.rows) > SIGNIFICANT * errors)).any(0)].max(initial=0))
    # The older coefficients are set to 0, and the others to what the posterior then expects of them.
    older, rows = history.age > lags, found.rows
    if older.any():
        rows = rows - np.linalg.lstsq(found.root[older], rows[:, older].T)[0].T @ found.root.T
    rows = rows[:, ~older]
    return Found(lags, np.c_[rows, centre - rows @ level[~older]], shown)
