"""Is the model too short? A Lagrange multiplier test for omitted lags of the inputs (Godfrey, 1978)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.estimators.arx.fit import Fit
from sadp_jax.models.history import History


class Tuning(NamedTuple):
    """What an older input must show before the model is called too short."""

    reach: int = 32  # the lags beyond the model's own that are tested
    least_freedom: float = 25.0  # and two more for each lag: until its prior has settled, a model has errors of its own
    explained: float = 0.1  # the share of the squared residuals that one older input must explain
    of_moves: float = 0.02  # and of the output's squared moves, which mild nonlinearity does not reach
    suspicious: float = 13.0  # its F-statistic, for a suspicion
    beyond_chance: float = 20.0  # and for the flag
    matters: float = 0.5  # its effect, over the one that the model has
    raising: int = 5  # steps of testing that raise the flag,
    lowering: int = 200  # and that lower it again


class Correlations(NamedTuple):
    """Sums over the fit's samples. A candidate is an older input less the model's oldest, in probes."""

    inputs: Array  # (reach, m): those that have left the model's state, newest first
    cross: Array  # (D + n, m·reach): of the regressors and outputs times each candidate
    squares: Array  # (m·reach,): of the candidates
    moves: Array  # (n,): of the outputs' squared moves
    alarm: Array  # the flag is raised from 1
    suspicious: Array  # weaker evidence, which is enough once the loop has also failed


def start(tuning: Tuning, history: History) -> Correlations:
    """No samples."""
    n, m = history[:2]
    cross = jnp.zeros((history.size + m + n, tuning.reach * m))
    return Correlations(jnp.zeros((tuning.reach, m)), cross, cross[0], jnp.zeros(n), jnp.zeros(()), jnp.array(False))


def forget(old: Correlations) -> Correlations:
    """Drop the sums. The flag stays: a model that is too short often takes its errors for a change."""
    return old._replace(
        cross=jnp.zeros_like(old.cross), squares=jnp.zeros_like(old.squares), moves=jnp.zeros_like(old.moves)
    )


def _oldest(history: History, z: Array) -> Array:
    return z[-history.m * (1 + (history.lags > 0)) :][: history.m]


def remember(old: Correlations, history: History, z: Array, first: Array) -> Correlations:
    """Keep the input that is about to leave the state. Before an episode's `first` step it was held."""
    inputs = jnp.concatenate([_oldest(history, z)[None], old.inputs[:-1]])
    return old._replace(inputs=jnp.where(first, z[-history.m :], inputs))


def candidates(old: Correlations, history: History, z: Array, probe: Array) -> Array:
    """Their values at this sample, shape (m·reach,)."""
    return linalg.divide(old.inputs - _oldest(history, z), probe).ravel()


def add(old: Correlations, sample: Array, candidates: Array, move: Array, memory: Array) -> Correlations:
    """Take in the regressors and outputs, the candidates and the outputs' move, all weighted as in the fit."""
    fade = 1 - 1 / memory
    return old._replace(
        cross=fade * old.cross + jnp.outer(sample, candidates),
        squares=fade * old.squares + candidates**2,
        moves=fade * old.moves + move**2,
    )


def test(
    tuning: Tuning, sums: Correlations, history: History, fit: Fit, probe: Array, candidates: Array
) -> Correlations:
    """Count this step for or against the flag."""
    n, size = fit.rows.shape
    slopes = (sums.cross[size:] - linalg.dot(fit.rows, sums.cross[:size])) * linalg.divide(1, sums.squares)
    residual, explained = (fit.noise * fit.freedom)[:, None], slopes**2 * sums.squares
    effects = jnp.tile(history.by_signal(jnp.abs(fit.rows))[:, n:] * probe, len(sums.inputs))
    large = (explained > tuning.explained * residual) & (explained > tuning.of_moves * sums.moves[:, None])
    suspicious, found = (
        large & (explained * fit.freedom > F * (residual - explained))
        for F in (tuning.suspicious, tuning.beyond_chance)
    )
    found &= jnp.abs(slopes) > tuning.matters * effects
    moving = jnp.abs(candidates).max() > 1  # a loop at rest clears no model
    step = jnp.where(found.any(), 1 / tuning.raising, jnp.where(sums.alarm >= 1, -1.0 * moving / tuning.lowering, -1))
    alarm = jnp.clip(sums.alarm + step * (fit.freedom > tuning.least_freedom + 2 * history.lags), 0, 2)
    return sums._replace(alarm=jnp.where(found.any() & (alarm >= 1), 2, alarm), suspicious=suspicious.any())
