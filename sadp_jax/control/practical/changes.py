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
LOSS_ALLOWANCE = 0.1  # in nats
RISE_ALLOWANCE = 0.35  # feedback of sensor noise looks like a larger gain, by up to ¼ nat a step
GAIN_ALARM = 12.0
PROOF = 6.0  # nats that prove an input's effect; one sample gives at most half
LEAST_JUMP = 0.5  # in probes: smaller changes of an input are mostly its answer to noise


class Verdict(NamedTuple):
    """The reading of one prediction error."""

    weight: Array  # of the sample in the fit; 0 for an outlier, and while one is among the regressors
    outlier: Array
    extra_squares: Array  # (n,): what an outlier adds to the noise estimate all the same
    changed: Array  # the plant is no longer the one that was learnt
    alarms: Array  # (n + 2m,), as fractions of their thresholds
    proof: Array  # (m,), likewise


def judge(model: AdaptiveModel, error: Array, move: Array, inputs: Array, share: Array, input_scale: Array) -> Verdict:
    """Test the size of each output's error and the gain of each input.

    `move` is the predicted change of the outputs, `inputs` the past and present ones, and `share` the part of the
    squared error that the parameters' own uncertainty does not explain.
    """
    n, u, freedom = len(error), inputs[-len(model.usual_input) :], model.evidence.freedom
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
    gains = jnp.concatenate([along - length / 2 - RISE_ALLOWANCE, -along - length / 2 - LOSS_ALLOWANCE])
    steps = jnp.concatenate([(size - SIZE_ALLOWANCE) / SIZE_ALARM, gains / GAIN_ALARM])
    # One bad reading spoils lags + 2 predictions, which together must stay short of an alarm.
    alarms = jnp.maximum(model.alarms + jnp.minimum(steps, 1 / (model.lags + 2.9)), 0)

    # That of "this input's last change had its predicted effect" against "it had none".
    jumps = (inputs - model.last_inputs).reshape(-1, len(u))
    jumps *= jnp.abs(jumps) >= LEAST_JUMP * input_scale
    effects = (model.input_effects.reshape(n, *jumps.shape) * jumps).sum(1)
    support = dot(error * precision, effects) + dot(precision, effects**2) / 2
    proof = jnp.clip(model.proof + jnp.minimum(support / PROOF, 0.5), -1, 2)

    # No sample may outvote the rest: not one far beyond the noise, nor one from a runaway that drowns the input.
    matters = model.noise + dot(model.B[:n] ** 2, input_scale**2 + u**2)
    excess = jnp.maximum(
        divide(share * error**2, variance).max() / OUTLIER, divide(move**2, matters).max() / DWARFING**2
    )
    extra = outlier * jnp.minimum(share * error**2, OUTLIER * (model.noise + rounding))
    weight = ~(outlier | (model.tainted > 0)) / jnp.maximum(excess, 1)
    return Verdict(weight, outlier, extra, (alarms > 1).any(), alarms, proof)
