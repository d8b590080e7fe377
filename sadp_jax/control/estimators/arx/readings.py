"""The recent past: which readings to believe, and what stands in for the others."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.estimators.arx.model import ArxModel
from sadp_jax.models.history import History


class Tuning(NamedTuple):
    """Which readings and predictions are believed."""

    recent: float = 0.1  # the weight of the newest sample in short averages
    suspects: int = 3  # surprising readings in a row that may yet turn out to be bad
    better: float = 9.0  # times smaller a squared error must be without them
    wild: float = 3.0  # times the plant's own moves an error must be, for its reading to be doubted
    few_lags: int = 4  # a model with more may learn from a past that is partly predicted
    precise: float = 0.4  # the least that a step adds to the doubt, where the noise is nothing beside the plant's moves
    lost: float = 40.0  # standard deviations of the noise, by which a prediction may have drifted


class Readings(NamedTuple):
    """The model's state, and how much of it was measured."""

    x: Array  # (N,)
    shadow: Array  # (N,): x with the prediction in place of the suspect readings
    suspects: Array
    streak: Array  # complete measurements in a row; -1 before an episode's first
    doubt: Array  # (n,): how far each predicted output may have drifted, in standard deviations of the noise
    last: Array  # (D,): z of the last transition
    motion: Array  # (n,): the mean square of recent moves
    largest_motion: Array  # (n,)
    recent_input: Array  # (m,)
    error: Array  # (n,): of the last prediction, in standard deviations
    surprises: Array  # 1 for a surprising reading that is doubted, 2 for one that is not, and otherwise 0


def start(history: History, u: Array) -> Readings:
    """Before any measurement."""
    z, none, zero = history.steady(jnp.zeros(history.n), u), jnp.zeros(history.n), jnp.zeros((), jnp.int32)
    return Readings(z[: history.size], z[: history.size], zero, zero - 1, none, z, none, none, u, none, zero)


def restart(readings: Readings) -> Readings:
    """Before an episode's first measurement."""
    return readings._replace(streak=jnp.full_like(readings.streak, -1), suspects=jnp.zeros_like(readings.suspects))


def repair(tuning: Tuning, readings: Readings, model: ArxModel, y: Array, u: Array) -> Readings:
    """Surprising readings were bad if the next fits far better without them (the additive outlier of Fox, 1972)."""
    with_them, without = (
        (linalg.divide(jnp.where(jnp.isfinite(y), y - model.output(x, u), 0), linalg.sqrt(model.noise)) ** 2).sum()
        for x in (readings.x, readings.shadow)
    )
    # A model may give the newest reading no weight. Then both fit, and it is enough that the jump has not lasted.
    jump = (linalg.divide((readings.x - readings.shadow)[: len(y)], linalg.sqrt(model.noise)) ** 2).sum()
    undone = jnp.isfinite(y).all() & (without < with_them + tuning.better) & (tuning.better * without < jump)
    bad = (readings.suspects > 0) & ((tuning.better * without < with_them) | undone)
    return readings._replace(x=jnp.where(bad, readings.shadow, readings.x), suspects=readings.suspects * ~bad)


def believed(readings: Readings) -> Array:
    """The state to act on. A surprising reading counts only once the next one has borne it out."""
    return jnp.where(readings.surprises == 1, readings.shadow, readings.x)


def are_measured(tuning: Tuning, readings: Readings, lags: int) -> Array:
    """Whether x can be learnt from. A long model would never be whole, so predictions may fill in its older part."""
    return readings.streak > (lags if lags <= tuning.few_lags else 0)


def advance(
    tuning: Tuning,
    old: Readings,
    model: ArxModel,
    y: Array,
    u: Array,
    known: tuple[Array, Array],
    found: tuple[Array, Array],
) -> Readings:
    """The past after u has led to y. `known` says which entries of y were measured, and whether u was.

    `found` is whether y was a surprise, and the prediction's leverage.
    """
    history, first, (measured, applied), (surprised, leverage) = model.history, old.streak < 0, known, found
    z = jnp.concatenate([old.x, u])
    x = jnp.where(first, history.steady(y, u)[: history.size], history.advance(old.x, u, y))
    shadow = jnp.where(old.suspects > 0, old.shadow, old.x)
    suspects = surprised * (old.suspects + 1) * (old.suspects < tuning.suspects)
    shadow = jnp.where(suspects > 0, history.advance(shadow, u, model.output(shadow, u)), x)
    # The errors of a model add up, at worst, in a straight line; those of a young one are larger than it knows.
    youth = tuning.lost / (1 + model.freedom.min()) ** 2
    own = jnp.clip(
        linalg.divide(tuning.lost * linalg.sqrt(model.noise), linalg.sqrt(old.largest_motion)), tuning.precise, 1
    )
    drift = jnp.sqrt(own**2 + leverage + youth**2)
    return old._replace(
        x=x,
        shadow=shadow,
        suspects=suspects,
        streak=measured.all() * (applied * jnp.clip(old.streak, 0, tuning.few_lags) + 1),
        doubt=jnp.where(measured, 0, jnp.fmin(old.doubt + drift + 2 * tuning.lost * first, 2 * tuning.lost)),
        last=z,
        largest_motion=jnp.maximum(old.largest_motion, old.motion),
        recent_input=old.recent_input + jnp.where(first, 1, tuning.recent) * (u - old.recent_input),
    )
