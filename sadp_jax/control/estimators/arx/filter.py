"""A Kalman filter on the coefficients of an ARX model, and the tests that watch it."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from sadp_jax import capacity, linalg
from sadp_jax.control.estimators.arx import changes, fit, innovation, level, prior, readings, residuals
from sadp_jax.control.estimators.arx.innovation import Innovation
from sadp_jax.control.estimators.arx.model import ArxModel, EvidenceTuning
from sadp_jax.control.estimators.arx.state import Disturbances, Estimate
from sadp_jax.control.estimators.sampling import Sampling
from sadp_jax.control.interfaces import Estimator
from sadp_jax.control.report import Plan, Report
from sadp_jax.models.history import History
from sadp_jax.models.linear import LinearModel
from sadp_jax.models.structure import Structure, structure
from sadp_jax.pytree import pytree, select, static

AUTO_SIZE = 48  # lags·(n + m)


def auto_lags(n: int, m: int) -> int:
    """How many lags the data may choose from, by default."""
    return min(max(AUTO_SIZE // (n + m), 1), (capacity.STATES - n) // (n + m))


@pytree
class ArxFilter(Estimator[ArxModel]):
    """Learns x⁺ = Ax + Bu + c from the transitions that it is shown."""

    input_scale: Array  # (m,)
    u0: Array  # (m,)
    prior: Array | None  # (n, N + m + 1): the measured rows of [A B c]
    prior_weight: Array  # for each output and input, or for all
    memory: Array
    lags: int | None = static()  # None: `auto_lags`, once the sizes are known
    offset: bool = static()
    n_disturbances: int = static(default=0)
    fitting: fit.Tuning = static(default=fit.Tuning())
    drifting: level.Tuning = static(default=level.Tuning())
    outliers: innovation.Tuning = static(default=innovation.Tuning())
    believing: readings.Tuning = static(default=readings.Tuning())
    changing: changes.Tuning = static(default=changes.Tuning())
    omitted_lags: residuals.Tuning = static(default=residuals.Tuning())
    sampling: Sampling = static(default=Sampling())
    evidence: EvidenceTuning = static(default=EvidenceTuning())

    def history(self, n: int, m: int) -> History:
        """The layout of the state, in which the disturbances count as further inputs."""
        inputs = m + self.n_disturbances
        return History(n, inputs, auto_lags(n, inputs) if self.lags is None else self.lags)

    def scales(self, state: Estimate) -> Array:
        """The size of a typical move of each input and disturbance."""
        probe = jnp.broadcast_to(self.input_scale, state.first_input.shape)
        return probe if state.disturbances is None else jnp.concatenate([probe, state.disturbances.scale])

    def init(self, n: int, m: int) -> Estimate:
        history, k = self.history(n, m), self.n_disturbances
        scales, u0 = (jnp.pad(jnp.broadcast_to(part, m), (0, k)) for part in (self.input_scale, self.u0))
        guess, worth, constant = prior.default_guess(self.fitting.kernel, history), jnp.ones(n + m + k), jnp.zeros(n)
        if self.prior is not None:
            guess, worth, constant = self.prior[:, :-1], worth * self.prior_weight, self.prior[:, -1]
        return Estimate(
            fit.unfitted(self.fitting, history, guess, self.prior is not None, worth, scales),
            level.start(jnp.zeros(history.size + m + k), constant, free=self.offset),
            readings.start(history, u0),
            changes.start(n, m + k),
            residuals.start(self.omitted_lags, history),
            Disturbances(jnp.zeros(k), jnp.zeros(k, bool), jnp.zeros(k)) if k else None,
            first_input=u0[:m],
            placed=jnp.array(not self.offset),
            held=self.sampling.start(n),
            doubt=jnp.zeros(()),
            outage=jnp.zeros((), jnp.int32),
            clock=jnp.zeros((), jnp.int32),
        )

    def reset(self, state: Estimate) -> Estimate:
        tests = state.tests._replace(cusum=jnp.zeros_like(state.tests.cusum))
        held = self.sampling.start(state.history.n)
        return state._replace(readings=readings.restart(state.readings), tests=tests, held=held)

    def told(self, state: Estimate, disconnected: Array, doubt: Array) -> Estimate:
        return state._replace(outage=jnp.where(disconnected, 1, 2 * jnp.sign(state.outage)), doubt=doubt)

    def learnt(self, state: Estimate) -> LinearModel:
        return LinearModel.of(state)

    def plan(self, state: Estimate, stack: Array) -> Plan:
        outputs, _, noise, error = self.model(state).forecast(stack)
        return Plan(stack, outputs, jnp.sqrt(noise + error))

    def structure(self, state: Estimate) -> Structure:
        return structure(state.history, state.fit.rows, state.fit.root, state.noise)

    def model(self, state: Estimate) -> ArxModel:
        history, found, m, k = state.history, state.fit, len(state.first_input), self.n_disturbances
        return ArxModel(
            rows=found.rows,
            usual=state.level.z,
            usual_next=state.level.y,
            x=readings.believed(state.readings),
            y=jnp.where(state.readings.doubt > 0, jnp.nan, state.x[: history.n]),
            error=state.readings.error,
            disturbed=linalg.dot(found.rows[:, -k:], (state.readings.last - state.level.z)[-k:]) if k else 0.0,
            scale=self.scales(state)[:m],
            root=found.root,
            variances=found.variances,
            sum_errors=found.sum_errors[:, :m],
            revised=found.news == 0,
            noise=found.noise,
            offset_variance=state.level.variance,
            disturbance=state.disturbances and state.disturbances.value,
            first_input=state.first_input,
            recent_input=state.readings.recent_input[:m],
            samples=found.data.samples.max(),
            freedom=jnp.maximum(found.freedom + found.worth[history.n :][:m] - 1, 0),
            excitation=found.excitation[:m],
            confirmed=state.tests.support[:m] >= 1,
            maybe_short=(state.correlations.alarm >= 1) | state.correlations.suspicious,
            doubt=state.readings.doubt,
            lost=state.readings.doubt > self.believing.lost,
            tuning=self.evidence,
        )

    def update(self, state: Estimate, y: Array, u: Array) -> tuple[Estimate, Report]:
        history, model, first = state.history, self.model(state), state.readings.streak < 0
        complete, applied = jnp.isfinite(y).all(), jnp.isfinite(u).all() | first
        u = jnp.where(jnp.isfinite(u), u, model.recent_input)
        state = state._replace(first_input=jnp.where(first, u, state.first_input))
        if (before := state.disturbances) is not None:  # the last ones have acted, and the new ones are yet to
            now = before.observe(y[history.n :], state.level.z[-self.n_disturbances :], state.placed)
            y, u = y[: history.n], jnp.concatenate([u, jnp.where(first, now.value, before.value)])
            state, applied = state._replace(disturbances=now), applied & (before.seen.all() | first)
        held, y = self.sampling.hold(state.held, y)
        state, measured = state._replace(held=held, clock=(state.clock + 1) % self.fitting.longest), jnp.isfinite(y)
        past = readings.repair(self.believing, state.readings, model, y, u)
        repaired = past.suspects < state.readings.suspects  # what was a bad reading is no sign of a load
        state = state._replace(level=replace(state.level, bias=state.level.bias * ~repaired))
        z, predicted = jnp.concatenate([past.x, u]), model.output(past.x, u)
        y = jnp.where(measured, y, jnp.where(jnp.isfinite(predicted) & ~first, predicted, past.x[: history.n]))

        usable = measured.all() & applied & readings.are_measured(self.believing, past, history.lags)
        state, surprised, changed, leverage = self._judge(
            state._replace(readings=past), z, y, (usable, applied & ~first), measured
        )
        state = state._replace(
            readings=readings.advance(
                self.believing, state.readings, model, y, u, (measured, applied), (surprised & ~changed, leverage)
            ),
            correlations=residuals.remember(state.correlations, history, z, first),
        )
        if self.offset:
            state = select(measured.all() & ~state.placed, self._place(state, y, u), state)
        too_short = state.correlations.alarm >= 1
        return state, Report(surprised=surprised | changed, missing=~complete, too_short=too_short)

    def _place(self, state: Estimate, y: Array, u: Array) -> Estimate:
        """Count from the first measurement. A prior keeps its meaning; without one, the plant is expected to stay."""
        z = state.history.steady(y, u)
        following = y if self.prior is None else self.model(state).output(z[: -len(u)], u)
        return state._replace(level=level.start(z, following, free=True), placed=jnp.array(True))

    def _judge(
        self, state: Estimate, z: Array, y: Array, fit_for: tuple[Array, Array], measured: Array
    ) -> tuple[Estimate, Array, Array, Array]:
        """The state after a transition, whether that was a surprise, whether the plant has changed, and its leverage.

        `fit_for` says whether the transition can be learnt from, and whether its prediction can be judged.
        """
        sizes, past = jnp.abs(jnp.concatenate([z - state.level.z, y - state.level.y])), state.readings
        moderate = sizes.max() < jnp.finfo(y.dtype).max ** 0.45  # or squares overflow
        usable, judged, lost = fit_for[0] & moderate, fit_for[1] & moderate, past.doubt > self.believing.lost
        z, y = jnp.where(judged, z, state.level.z), jnp.where(judged, y, state.level.y)
        seen = innovation.measure(
            self.outliers, state.fit, state.history, state.level, z, y, past.motion, self.scales(state)
        )
        learnt, changed = self._learn(state, z, y, seen)
        found, sums = learnt.fit, (learnt.readings.motion, learnt.correlations.squares)
        parts = (found.rows, found.variances, found.noise, found.kernel.own, *sums)
        usable &= changed | jnp.stack([jnp.isfinite(part).all() for part in parts]).all()
        mature = state.fit.freedom > self.changing.established
        if len(y) > 1:  # while a sensor is lost, the others keep their integral action
            partly = mature & judged & ~usable & (lost == ~measured).all() & measured.any() & lost.any()
            state = state._replace(level=select(partly, learnt.level, state.level))
        error = jnp.where(usable & mature, seen.score, 0)
        state = select(usable, select(changed, self._forget(state, z, y), learnt), state)
        surprised = judged & (~lost & (seen.surprise > 1 + past.doubt * ~usable)).any()
        # An unstable plant that has changed cannot wait a step, but there the errors are of the size of the moves.
        wild = (seen.error**2 > self.believing.wild**2 * jnp.maximum(seen.move**2, past.motion)).any()
        surprises = surprised * (2 - (wild & (past.surprises == 0)).astype(jnp.int32))
        return (
            state._replace(readings=state.readings._replace(error=error, surprises=surprises)),
            surprised,
            usable & changed,
            seen.leverage,
        )

    def _learn(self, state: Estimate, z: Array, y: Array, seen: Innovation) -> tuple[Estimate, Array]:
        history, past, probe = state.history, state.readings, self.scales(state)
        means, shift = state.level, jnp.zeros(())
        if self.offset:
            lone = (seen.surprise > 1).any() & (past.surprises == 0)
            credence = jnp.where(lone, 0, 1 / (1 + (state.doubt / self.drifting.doubt) ** 2))
            means, shift = level.drift(self.drifting, means, seen.score, seen.weight, credence)
        weight = level.is_known(means) / (1 / seen.weight + means.variance)
        tests, changed = self._test(state, z, y, seen, weight / seen.weight, shift)

        # A reading that repeats exactly comes from a coarse sensor or a plant at rest, and says nothing of the noise.
        move, scale = y - z[: history.n], linalg.sqrt(weight)
        counts = 1.0 * (((move != 0) | ((state.noise == 0) & (seen.error != 0))) & (weight > 0))
        sample = scale * jnp.concatenate([z - means.z, y - means.y])
        news = weight * seen.leverage * (1 + (seen.score**2).mean()) / 2
        found = fit.absorb(self.fitting, state.fit, sample[: len(z)], sample[len(z) :], counts, news, self.memory)
        found = fit.revise(self.fitting, history, probe, found, state.clock)
        older = scale * residuals.candidates(state.correlations, history, z, probe)
        correlations = residuals.add(state.correlations, sample, older, scale * move, self.memory)
        return state._replace(
            fit=found,
            level=level.follow(means, z, y, seen.weight) if self.offset else means,
            readings=past._replace(
                motion=past.motion + self.believing.recent * (seen.weight * seen.move**2 - past.motion)
            ),
            tests=tests,
            correlations=residuals.test(self.omitted_lags, correlations, history, found, probe, older),
        ), changed

    def _test(
        self, state: Estimate, z: Array, y: Array, seen: Innovation, steady: Array, shift: Array
    ) -> tuple[changes.Tests, Array]:
        history, score = state.history, jnp.clip(seen.error * seen.scale, -1e9, 1e9)

        def effects(of: Array) -> Array:
            return jnp.clip(history.by_signal(state.fit.rows * of)[:, history.n :] * seen.scale[:, None], -1e9, 1e9)

        moves = z - state.readings.last
        moves *= jnp.abs(moves) >= self.changing.least_move * history.steady(jnp.zeros(history.n), self.scales(state))
        tests = changes.cusum(self.changing, state.tests, score, effects(z - state.level.z), steady, history.lags)
        tests = changes.confirm(
            self.changing, tests, score, effects(moves), jnp.maximum((seen.surprise > 1).any(), shift)
        )
        tests, false_start = changes.opening(
            self.changing, tests, seen.weight**0.5 * seen.error, y - z[: history.n], state.fit.age
        )
        return tests, (tests.cusum > 1).any() | false_start | (state.outage == 2)

    def _forget(self, state: Estimate, z: Array, y: Array) -> Estimate:
        """Drop the data. The last good model stays as a guess, which is a strong one if the plant was only cut off."""
        history, old, back = state.history, state.fit, state.outage == 2
        established, connected = old.freedom > self.changing.established, state.outage == 0
        good = established & connected & (self.model(state).significance() >= 1).any()
        kept = old.informed & (established | ~connected)  # a guess that has led straight to a new alarm is dropped too
        guess = jnp.where(kept, old.guess, prior.default_guess(self.fitting.kernel, history))
        worth = jnp.where(back & kept, self.changing.restored, jnp.ones_like(old.worth))
        return state._replace(
            fit=fit.unfitted(
                self.fitting, history, jnp.where(good, old.rows, guess), good | kept, worth, self.scales(state)
            ),
            level=level.start(history.steady(y, z[-history.m :]), y, free=True) if self.offset else state.level,
            tests=changes.start(history.n, history.m),
            correlations=residuals.forget(state.correlations),
            outage=state.outage * ~back,
        )
