"""What a stack is predicted to do, how sure that is, and what room it has within the limits on the measurements."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control.estimators.arx.model import Model

SAFETY = 3.0  # standard deviations between a prediction and its limit
GROWTH = 3.0  # the model's errors count up to this many times the first step's, as feedback corrects the rest
WIDEST = 0.45  # of the room between two limits, for each margin


class Forecast(NamedTuple):
    """The n outputs after each of H steps."""

    outputs: Array  # (H, n)
    slopes: Array  # (H, n, H, m): by the stack
    noise: Array  # (H, n): the variance that the noise causes
    error: Array  # (H, n): and that the model's errors cause, to first order


def forecast(model: Model, stack: Array) -> Forecast:
    """With the stack, shape (H, m), applied as it is."""
    history, (horizon, n) = model.history, (len(stack), len(model.rows))

    def advance(x: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        inputs = model.inputs(step[0])
        y = model.output(x, inputs) + step[1]
        return history.advance(x, inputs, y), (y, jnp.concatenate([x, inputs]))

    def roll(steps: Array) -> tuple[Array, tuple[Array, Array]]:
        ys, zs = lax.scan(advance, model.x, (steps[:, :-n], steps[:, -n:]))[1]
        return ys, (ys, zs)

    slopes, (ys, zs) = jax.jacfwd(roll, has_aux=True)(jnp.pad(stack, ((0, 0), (0, n))))
    echoes = slopes[..., -n:].swapaxes(2, 3)  # (H, n, n, H): of an error in one output at one step
    # The same wrong coefficient acts at every step, so its errors are summed before they are squared.
    level = jnp.full((horizon, 1), linalg.sqrt(jnp.minimum(model.offset_variance, 1)))
    causes = jnp.concatenate([linalg.dot(zs - model.usual, model.root), level], 1)
    error = (linalg.dot(echoes.reshape(-1, horizon), causes) ** 2).sum(1).reshape(horizon, n, n)
    error += (echoes[..., 0] * model.validation.doubt) ** 2
    return Forecast(ys, slopes[..., :-n], linalg.dot((echoes**2).sum(-1), model.noise), linalg.dot(error, model.noise))


class Plan(NamedTuple):
    """An agent's stack of H actions, and what its model predicts for them. Measured disturbances are taken to stay.

    Attributes:
        actions: Shape (H, m). The first is the action that was returned, with any probe.
        outputs: The measurements after each of them, shape (H, n).
        std: The standard deviation of those predictions, shape (H, n), from the noise and from the model's
            uncertainty, if no later action were corrected. It is 0 until the noise has been seen.
    """

    actions: Any
    outputs: Any
    std: Any


def plan(model: Model, stack: Array) -> Plan:
    """The forecast, as users see it."""
    found = forecast(model, stack)
    return Plan(stack, found.outputs, jnp.sqrt(found.noise + found.error))


class Corridor(NamedTuple):
    """The limits on the n outputs over H steps, less their margins (the back-off of stochastic MPC)."""

    forecast: Forecast
    lower: Array  # (H, n)
    upper: Array
    margin: Array  # (H, n)
    steerable: Array  # (H, n): whether an input is known to reach this output by this step
    spread: Array  # (n,): the standard deviation that feedback cannot remove
    resting: tuple[Array, Array]  # (n,): the limits for a steady target


def _uncertainty_of_steps(model: Model, found: Forecast) -> Array:
    """The relative standard error, shape (H, n), of the best known answer to a step of an input so far."""
    history, horizon = model.history, len(found.outputs)
    so_far = history.age <= np.arange(horizon)[:, None]
    errors = model.by_input((model.root**2).sum(1) * so_far)[:, None] * model.noise[:, None]
    answers = found.slopes.sum(2) ** 2
    ratios = linalg.divide(errors, answers + errors) + (answers == 0)
    earlier = np.tri(horizon, dtype=bool)[..., None]
    return linalg.sqrt(jnp.where(earlier, ratios.min(-1), 1).min(1))


def corridor(model: Model, stack: Array, y_min: Array, y_max: Array) -> Corridor:
    """Around the forecast for a stack."""
    found = forecast(model, stack)
    uncertainty = _uncertainty_of_steps(model, found)
    steerable = uncertainty < 1 / SAFETY
    # Feedback answers the noise once the dead time is over, so only that much of it adds up.
    waiting = jnp.concatenate([np.ones((1, len(model.rows)), bool), ~steerable[:-1] & steerable[-1]])
    noise, error = (jnp.where(waiting, part, 0).max(0) for part in (found.noise, found.error))
    variance = jnp.minimum(found.noise, noise) + jnp.minimum(found.error, GROWTH**2 * (noise + error))
    margin, steady = (jnp.minimum(SAFETY * linalg.sqrt(v), WIDEST * (y_max - y_min)) for v in (variance, noise + error))

    def side(sign: int, limit: Array) -> Array:
        finite = jnp.isfinite(limit)
        room = sign * (jnp.where(finite, limit, 0) - found.outputs) - margin
        # An uncertain input may do more than predicted, and one that is not known to act must not be asked to help.
        room = jnp.where(steerable, jnp.minimum(room, room / (1 + SAFETY * uncertainty)), jnp.maximum(room, margin))
        return jnp.where(finite, found.outputs + sign * room, limit)

    resting = y_min + steady, y_max - steady
    return Corridor(found, side(-1, y_min), side(1, y_max), margin, steerable, steady / SAFETY, resting)
