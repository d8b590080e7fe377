"""Sequential tests of whether the plant is still the one that was learnt."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax.linalg import dot


class Tuning(NamedTuple):
    """Each cumulative sum forgives its allowance at every step, and raises its alarm at the threshold."""

    size_allowance: float = 2.5  # in variances
    size_alarm: float = 30.0
    loss_allowance: float = 0.1  # in nats
    rise_allowance: float = 0.35  # feedback of sensor noise looks like a larger gain, by up to ¼ nat a step
    gain_alarm: float = 12.0
    quickest: float = 3.5  # steps to an alarm, and half a step more for each lag
    established: float = 20.0  # degrees of freedom from which a model is kept as the guess after an alarm
    restored: float = 30.0  # samples that the guess is worth when an input that was cut off comes back
    confirming: float = 6.0  # nats that confirm an input's effect; one sample gives at most half
    least_move: float = 0.5  # in probes: smaller moves of an input are mostly its answer to noise
    first: int = 4  # steps in which the noise is not known yet
    false_start: float = 1e3  # an error in them whose square is this many times the next moves' was a bad reading


class Tests(NamedTuple):
    """`cusum` and `support` are fractions of their thresholds."""

    cusum: Array  # (n + 2m,): for the size of each output's error, and for a rise and a loss of each input's effect
    support: Array  # (m,): for each input's predicted effect, against none
    opening: Array  # (2, n): the largest squared error of the first few steps, and the largest squared move after them


def start(n: int, m: int) -> Tests:
    """No evidence either way."""
    return Tests(jnp.zeros(n + 2 * m), jnp.zeros(m), jnp.zeros((2, n)))


def cusum(tuning: Tuning, tests: Tests, score: Array, effects: Array, steady: Array, lags: int) -> Tests:
    """Page's test (1954), given the errors (n,) and each input's predicted effects (n, m) in standard deviations.

    `steady` is the share of an error that the offset's movement does not explain.
    """
    along, length = steady * dot(score, effects), steady * (effects**2).sum(0)
    # The log-likelihood ratios of "this input's effect has doubled" and of "it has vanished".
    gains = jnp.concatenate([along - length / 2 - tuning.rise_allowance, -along - length / 2 - tuning.loss_allowance])
    steps = jnp.concatenate([(score**2 - tuning.size_allowance) / tuning.size_alarm, gains / tuning.gain_alarm])
    # A load spoils the predictions until it has passed through the lags, and must stay short of an alarm.
    return tests._replace(cusum=jnp.maximum(tests.cusum + jnp.minimum(steps, 1 / (tuning.quickest + lags / 2)), 0))


def confirm(tuning: Tuning, tests: Tests, score: Array, effects: Array, upset: Array) -> Tests:
    """Wald's test (1945), given the effects of the inputs' last moves. What went before an `upset` no longer counts."""
    ratio = dot(score, effects) + (effects**2).sum(0) / 2
    return tests._replace(
        support=jnp.clip(tests.support * (1 - upset) + jnp.minimum(ratio / tuning.confirming, 0.5), -1, 2)
    )


def opening(tuning: Tuning, tests: Tests, error: Array, move: Array, age: Array) -> tuple[Tests, Array]:
    """Whether a first reading was bad. The noise was not known then, so that shows only beside the moves after it."""
    largest = jnp.maximum(tests.opening, jnp.stack([(age < tuning.first) * error**2, (age >= tuning.first) * move**2]))
    false_start = (age == tuning.first + 2) & ((largest[0] > tuning.false_start * largest[1]) & (largest[1] > 0)).any()
    return tests._replace(opening=largest), false_start
