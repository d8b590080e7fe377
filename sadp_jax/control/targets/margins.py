"""How far a plan keeps from the limits on the measurements, with each kind of model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.estimators.arx.model import ArxModel
from sadp_jax.control.estimators.field.filter import FieldModel
from sadp_jax.control.output_limits import Forecast, OutputLimits


class Margins(NamedTuple):
    """The sizes of the margins."""

    safety: float = 3.0  # standard deviations between a prediction and its limit
    widest: float = 0.45  # of the room between two limits, for each margin
    growth: float = 3.0  # the model's errors count up to this many times the first step's: feedback corrects the rest
    venture: float = 0.12  # of the way from the furthest state yet seen to its limit, for a nonlinear model

    def of(self, std: Array, y_min: Array, y_max: Array) -> Array:
        """The margin for a prediction with this standard deviation."""
        return jnp.minimum(self.safety * std, self.widest * (y_max - y_min))

    def along(self, model: ArxModel, stack: Array, y_min: Array, y_max: Array) -> OutputLimits:
        """Around a linear model's forecast for a stack."""
        outputs, slopes, noises, errors = model.forecast(stack)
        uncertainty = _uncertainty_of_steps(model, slopes)
        steerable = uncertainty < 1 / self.safety
        # Feedback answers the noise once the dead time is over, so only that much of it adds up.
        waiting = jnp.concatenate([np.ones((1, len(model.rows)), bool), ~steerable[:-1] & steerable[-1]])
        noise, error = (jnp.where(waiting, part, 0).max(0) for part in (noises, errors))
        variance = jnp.minimum(noises, noise) + jnp.minimum(errors, self.growth**2 * (noise + error))
        margin, steady = (self.of(linalg.sqrt(v), y_min, y_max) for v in (variance, noise + error))

        def side(sign: int, limit: Array) -> Array:
            finite = jnp.isfinite(limit)
            room = sign * (jnp.where(finite, limit, 0) - outputs) - margin
            # An uncertain input may do more than predicted, and one that is not known to act must not be asked to help.
            careful = jnp.minimum(room, room / (1 + self.safety * uncertainty))
            return jnp.where(finite, outputs + sign * jnp.where(steerable, careful, jnp.maximum(room, margin)), limit)

        stds, resting = (margin / self.safety, steady / self.safety), (y_min + steady, y_max - steady)
        forecast = Forecast(stack, outputs, slopes, steerable, margin, *stds, resting)
        return OutputLimits(side(-1, y_min), side(1, y_max), forecast)

    def explored(self, model: FieldModel, y_min: Array, y_max: Array) -> OutputLimits:
        """A nonlinear model cannot vouch for states that it has not seen, so it nears a limit step by step."""
        margin = self.of(model.std, y_min, y_max)

        def side(sign: int, limit: Array, furthest: Array) -> Array:
            finite = jnp.isfinite(limit)
            unexplored = sign * (jnp.where(finite, limit, 0) - jnp.clip(furthest, y_min, y_max))
            return limit - sign * jnp.where(finite, jnp.maximum(margin, (1 - self.venture) * unexplored), 0)

        lower, upper = side(-1, y_min, model.extent[0]), side(1, y_max, model.extent[1])
        return OutputLimits(jnp.minimum(lower, upper), jnp.maximum(lower, upper))


def _uncertainty_of_steps(model: ArxModel, slopes: Array) -> Array:
    """The relative standard error, shape (H, n), of the best known answer to a step of an input so far."""
    so_far = model.history.age <= np.arange(len(slopes))[:, None]
    errors = model.by_input(model.variances * so_far)[:, None] * model.noise[:, None]
    answers = slopes.sum(2) ** 2
    ratios = linalg.divide(errors, answers + errors) + (answers == 0)
    earlier = np.tri(len(slopes), dtype=bool)[..., None]
    return linalg.sqrt(jnp.where(earlier, ratios.min(-1), 1).min(1))
