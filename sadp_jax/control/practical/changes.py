"""Tell noise from an outlier, and an outlier from a change in the plant."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.practical.model import AdaptiveModel
from sadp_jax.linalg import divide, dot

OUTLIER = 25.0  # a squared error of this many variances
TOLERANCE = 0.2  # a move that is predicted to within this fraction is no surprise, however quiet the plant
DWARFING = 1e3  # a move of this many times the noise and the input's effect counts as one of that size
# Each cumulative-sum test forgives its allowance at every step, and raises the alarm at its threshold.
SIZE_ALLOWANCE = 2.5  # in variances
SIZE_ALARM = 40.0
GAIN_ALLOWANCE = 0.1  # in nats
GAIN_ALARM = 12.0


class Verdict(NamedTuple):
    """The reading of one prediction error."""

    weight: Array  # of the sample in the fit; 0 for an outlier, and while one is among the regressors
    outlier: Array
    extra_squares: Array  # (n,): what an outlier adds to the noise estimate all the same
    changed: Array  # the plant is no longer the one that was learnt
    alarms: Array  # (n + 2m,), as fractions of their thresholds


def judge(model: AdaptiveModel, error: Array, move: Array, u: Array, share: Array, input_scale: Array) -> Verdict:
    """Test the size of each output's error and the gain of each input.

    `move` is the predicted change of the outputs, and `share` the part of the squared error that the parameters'
    own uncertainty does not explain.
    """
    n, freedom = len(error), model.evidence.freedom
    share = share * (freedom >= 1)
    few = jnp.maximum(freedom, 1)  # a variance from few samples may be far too small
    rounding = (1e3 * linalg.epsilon() * model.x[:n]) ** 2
    variance = model.noise * (1 + 5 / few + 30 / few**2) + rounding
    precision = divide(share, variance + share * TOLERANCE**2 * jnp.maximum(move**2, model.motion))
    size = error**2 * precision
    outlier = (size > OUTLIER).any()

    # The log-likelihood ratios of "this input's effect has doubled" and of "it has vanished".
    effects = model.B[:n] * (u - model.usual_input)
    along, length = dot(error * precision, effects), dot(precision, effects**2)
    gains = jnp.concatenate([along - length / 2, -along - length / 2])
    steps = jnp.concatenate([(size - SIZE_ALLOWANCE) / SIZE_ALARM, (gains - GAIN_ALLOWANCE) / GAIN_ALARM])
    # One bad reading spoils lags + 2 predictions, which together must stay short of an alarm.
    alarms = jnp.maximum(model.alarms + jnp.minimum(steps, 1 / (model.lags + 2.9)), 0)

    # No sample may outvote the rest: not one far beyond the noise, nor one from a runaway that drowns the input.
    matters = model.noise + dot(model.B[:n] ** 2, input_scale**2 + u**2)
    excess = jnp.maximum(
        divide(share * error**2, variance).max() / OUTLIER, divide(move**2, matters).max() / DWARFING**2
    )
    extra = outlier * jnp.minimum(share * error**2, OUTLIER * (model.noise + rounding))
    return Verdict(
        ~(outlier | (model.tainted > 0)) / jnp.maximum(excess, 1), outlier, extra, (alarms > 1).any(), alarms
    )
