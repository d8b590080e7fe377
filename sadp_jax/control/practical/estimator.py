"""The practical estimator: decides what the Kalman filter may learn from, and turns its parameters into a model."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.parts import Report
from sadp_jax.control.practical import changes, disturbance, evidence
from sadp_jax.control.practical.model import AdaptiveModel
from sadp_jax.linalg import dot
from sadp_jax.models.history import history_shift, model_size
from sadp_jax.pytree import pytree, select, static

GUESS_TRUST = 1.0  # in samples: the worth of A = 0, B = 0 at first, and of the old model after a change
RECENT = 0.1  # the weight of the newest sample in short averages


@pytree
class SquareRootFilter:
    """Learns x⁺ = Ax + Bu + c from the transitions that it is shown."""

    input_scale: Array  # (m,)
    prior: Array | None  # (n, N + m + 1): the measured rows of [A B c]
    prior_weight: Array
    memory: Array
    lags: int = static()
    offset: bool = static()
    adaptive: bool = static(default=True)  # False gives the plain filter: every sample counts, and equally

    def init(self, n: int, m: int) -> AdaptiveModel:
        size = model_size(n, m, self.lags)
        d = size + m + self.offset
        blank = AdaptiveModel(
            A=jnp.zeros((size, size)),
            B=jnp.zeros((size, m)),
            offset=jnp.zeros(size),
            x=jnp.zeros(size),
            root=jnp.zeros((d, d)),
            noise=jnp.zeros(n),
            evidence=evidence.start(jnp.zeros((n, d)), GUESS_TRUST),
            centre=jnp.zeros(n),
            usual_input=jnp.zeros(m),
            motion=jnp.zeros(n),
            disturbance=disturbance.none(n),
            alarms=jnp.zeros(n + 2 * m),
            last_inputs=jnp.zeros((self.lags + 1) * m),
            proof=jnp.zeros(m),
            tainted=jnp.array(0, jnp.int32),
            streak=jnp.array(-1, jnp.int32),
            centred=jnp.array(not self.offset),
        )
        known = blank.evidence if self.prior is None else evidence.start(self.prior[:, :d], self.prior_weight)
        return self._without_data(blank, known)

    def reset(self, model: AdaptiveModel) -> AdaptiveModel:
        return model._replace(streak=jnp.full_like(model.streak, -1), alarms=jnp.zeros_like(model.alarms))

    def update(self, model: AdaptiveModel, y: Array, u: Array) -> tuple[AdaptiveModel, Report]:
        n, measured = len(y), jnp.isfinite(y)
        applied = jnp.isfinite(u).all() | (model.streak < 0)
        u = jnp.where(jnp.isfinite(u), u, model.usual_input)
        predicted = model.predict(u)
        predicted = jnp.where(jnp.isfinite(predicted) & (model.streak >= 0), predicted, model.x)
        y = jnp.where(measured, y, predicted[:n])

        learnt, surprised = self._learn(
            model, y, u, predicted[:n], measured.all() & applied & (model.streak > self.lags)
        )
        x = jnp.where(model.streak < 0, model.resting(y, u), jnp.concatenate([y, predicted[n:]]))
        streak = measured.all() * (applied * jnp.clip(model.streak, 0, self.lags) + 1)
        model = learnt._replace(x=x, streak=streak)
        if self.offset:
            model = select(measured.all() & ~model.centred, self._centre(model, y), model)
        return model, {"surprised": surprised, "missing": ~measured.all()}

    def _learn(
        self, model: AdaptiveModel, y: Array, u: Array, predicted: Array, usable: Array
    ) -> tuple[AdaptiveModel, Array]:
        n = len(y)
        z = jnp.concatenate([model.x - model.origin, u, jnp.ones(int(self.offset))])
        signals = (z, u, y - model.centre, y - predicted, predicted - model.x[:n])
        usable &= jnp.abs(jnp.concatenate(signals)).max() < jnp.finfo(y.dtype).max ** 0.25  # or squares overflow
        z, u, output, error, move = (jnp.where(usable, signal, 0) for signal in signals)
        if not self.adaptive:
            known = evidence.absorb(model.evidence, z, output, error, jnp.ones(n, bool), self.memory)
            return select(usable, self._fit(model._replace(evidence=known)), model), jnp.array(False)

        share, inputs = 1 / (1 + (dot(z, model.root) ** 2).sum()), z[model.input_columns]
        verdict = changes.judge(model, error, move, inputs, share, self.input_scale)
        scale = linalg.sqrt(verdict.weight)
        # A reading that repeats exactly comes from a coarse sensor or a plant at rest, and says nothing of the noise.
        informative = (y != model.x[:n]) & (verdict.weight > 0)
        known = evidence.absorb(model.evidence, scale * z, scale * output, scale * error, informative, self.memory)
        learnt = model._replace(
            evidence=known._replace(squares=known.squares + verdict.extra_squares),
            usual_input=model.usual_input + RECENT * (u - model.usual_input),
            motion=model.motion + RECENT * (verdict.weight * move**2 - model.motion),
            alarms=verdict.alarms,
            proof=verdict.proof,
        )
        if self.offset:
            followed = disturbance.follow(model.disturbance, share * (error + model.disturbance.value), known.freedom)
            learnt = learnt._replace(disturbance=select(verdict.weight > 0, followed, model.disturbance))
        learnt = select(verdict.changed, self._forget(model), self._fit(learnt))
        tainted = jnp.where(verdict.outlier & (model.tainted == 0), self.lags + 1, jnp.maximum(model.tainted - 1, 0))
        learnt = learnt._replace(tainted=tainted, last_inputs=inputs)
        usable &= jnp.stack(
            [jnp.isfinite(part).all() for part in (learnt.A, learnt.B, learnt.root, learnt.noise)]
        ).all()
        return select(usable, learnt, model), usable & (verdict.outlier | verdict.changed)

    def _information(self, model: AdaptiveModel) -> Array:
        input_scale = jnp.broadcast_to(self.input_scale, model.usual_input.shape)
        return evidence.prior_information(model.evidence, self.lags, input_scale, self.offset)

    def _fit(self, model: AdaptiveModel) -> AdaptiveModel:
        shrinkable = jnp.asarray(np.arange(len(model.root)) < sum(model.B.shape)) if self.adaptive else None
        return self._publish(model, *evidence.estimate(model.evidence, self._information(model), shrinkable))

    def _without_data(self, model: AdaptiveModel, known: evidence.Evidence) -> AdaptiveModel:
        model = model._replace(
            evidence=known,
            disturbance=disturbance.none(len(model.noise)),
            alarms=jnp.zeros_like(model.alarms),
            proof=jnp.zeros_like(model.proof),
        )
        return self._publish(model, known.anchor, linalg.diagonal_matrix(1 / jnp.sqrt(self._information(model))))

    def _publish(self, model: AdaptiveModel, theta: Array, root: Array) -> AdaptiveModel:
        """Write the parameters as A, B and offset."""
        n, (size, m) = len(theta), model.B.shape
        F = jnp.concatenate([theta[:, : size + m], history_shift(n, m, self.lags)])
        offset = model.offset
        if self.offset:
            constant = theta[:, -1] + model.centre - dot(theta[:, :size], model.origin) + model.disturbance.value
            offset = jnp.concatenate([constant, offset[n:]])
        return model._replace(
            A=F[:, :size], B=F[:, size:], offset=offset, root=root, noise=evidence.noise(model.evidence)
        )

    def _parameters(self, model: AdaptiveModel) -> Array:
        """The inverse of `_publish`."""
        n = len(model.noise)
        constant = model.offset[:n] + dot(model.A[:n], model.origin) - model.centre
        return jnp.concatenate([model.A[:n], model.B[:n], constant[:, None][:, : int(self.offset)]], 1)

    def _centre(self, model: AdaptiveModel, y: Array) -> AdaptiveModel:
        """Count states from `y` on. A prior keeps its meaning; without one, the plant is expected to stay at `y`."""
        offset = model.offset if self.prior is not None else jnp.concatenate([y, model.offset[len(y) :]])
        model = model._replace(centre=y, centred=jnp.array(True), offset=offset)
        return model._replace(evidence=model.evidence._replace(anchor=self._parameters(model)))

    def _forget(self, model: AdaptiveModel) -> AdaptiveModel:
        """Drop the data, and keep the present model only as a guess."""
        return self._without_data(model, evidence.start(self._parameters(model), GUESS_TRUST))
