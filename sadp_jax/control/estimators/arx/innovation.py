"""How large a prediction's error is, beside what the model expected of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.estimators.arx.fit import Fit
from sadp_jax.control.estimators.arx.level import Level
from sadp_jax.models.history import History
from sadp_jax.solvers import regression


class Tuning(NamedTuple):
    """When an error counts as large."""

    outlier: float = 25.0  # a squared error of this many variances
    dwarfing: float = 1e3  # a move of this many times the noise and the input's effect counts as one of that size
    tolerance: float = 0.2  # a move that is predicted to within this fraction is no surprise, however quiet the plant
    tails: tuple[float, float] = (5, 30)  # a variance with ν degrees of freedom is widened by 1 + a/ν + b/ν²


class Innovation(NamedTuple):
    """Shapes are (n,) or ()."""

    error: Array
    move: Array  # the predicted change of the outputs
    score: Array  # the error in standard deviations
    scale: Array  # 1 over a standard deviation that also allows for the tolerance
    weight: Array  # Huber's: a large error is weighted down, not dropped
    surprise: Array  # the error times `scale`, as a share of an outlier's
    leverage: Array  # what the coefficients' uncertainty adds to the variance, in noise variances


def measure(
    tuning: Tuning, fit: Fit, history: History, level: Level, z: Array, y: Array, motion: Array, probe: Array
) -> Innovation:
    """Judge the transition from z to y. `motion` is the mean square of recent moves."""
    present = z[: len(y)]
    error = y - level.y - linalg.dot(fit.rows, z - level.z)
    move = y - error - present
    # The offset's extra variance after a shift is left out, or the errors that caused it would look small.
    offset = jnp.minimum(level.variance, 1 / (fit.data.samples.max() + 1e-6))
    leverage = regression.leverage(fit.root, z - level.z)
    spread = 1 + leverage + offset
    few = jnp.maximum(fit.freedom, 0.5)  # Student's t: a variance from few samples may be far too small
    rounding = (100 * linalg.epsilon() * present) ** 2
    variance = fit.noise * spread * (1 + tuning.tails[0] / few + tuning.tails[1] / few**2) + rounding
    strict, scale = (
        (fit.noise > 0) * linalg.divide(1, linalg.sqrt(variance + allowance))
        for allowance in (0, tuning.tolerance**2 * jnp.maximum(move**2, motion))
    )
    largest = linalg.epsilon() ** -1.25  # beyond any error that rounding leaves room for, and short of overflow
    score = jnp.clip(error * strict, -largest, largest)
    # No sample may outvote the rest: not one far beyond the noise, nor one from a runaway that drowns the input.
    effects = history.by_signal(fit.rows**2)[:, history.n :]  # at any lag
    matters = fit.noise + linalg.dot(effects, probe**2 + z[-history.m :] ** 2)
    dwarfing = linalg.divide(move**2, matters) / tuning.dwarfing**2
    # An outlier's noise grows until the whole variance fits it, or an uncertain coefficient would take all the blame.
    whole = spread + jnp.minimum(linalg.divide(rounding, fit.noise), largest)
    inflation = jnp.minimum(1 + whole * jnp.maximum(score**2 / tuning.outlier - 1, 0), largest**3)
    weight = 1 / jnp.maximum(jnp.maximum(inflation, dwarfing).max(), 1)
    return Innovation(error, move, score, scale, weight, jnp.abs(error * scale) / tuning.outlier**0.5, leverage)
