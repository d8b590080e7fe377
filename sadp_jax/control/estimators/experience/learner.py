"""The estimator of `reward_controller`, and the imagination that it gives the critic and the actor."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sadp_jax.control import imagination
from sadp_jax.control.estimators.experience import dynamics, novelty, rewards, store
from sadp_jax.control.imagination import Imagination, Outcome
from sadp_jax.control.interfaces import Estimator
from sadp_jax.control.problem import Evidence, Problem
from sadp_jax.control.report import Report
from sadp_jax.control.specification import Specification
from sadp_jax.pytree import pytree, static
from sadp_jax.solvers.network import single


class Experience(NamedTuple):
    """The estimator's state. Its N signals are the n states, with the cosine and the sine in the place of an angle."""

    store: store.Store
    frame: store.Frame
    dynamics: dynamics.Dynamics
    rewards: rewards.Rewards
    visits: novelty.Counts
    curiosity: Array  # the weight of the bonus
    x: Array  # (n,): the last reading, or what was predicted in its place
    missed: Array  # (n,): readings of each state in a row
    linked: Array  # the next reading follows this one
    clock: Array


@pytree
class ExperienceLearner(Estimator["ExperienceModel"]):
    """After the n measurements it is given the last step's reward, and whether that ended the episode."""

    bounds: Array  # (2, m): the inputs are scaled by these
    ranges: Array  # (N, 2), with NaN for what is to be found
    angles: tuple[int, ...] = static()
    room: int = static(default=2048)  # steps
    opening: int = static(default=50)  # random steps before the first fit,
    short_opening: int = static(default=20)  # or this many if they end episodes, which are then dear
    refit_every: tuple[int, int] = static(default=(8, 24))  # steps: at first, and from `mature` on
    mature: int = static(default=200)
    rounds: int = static(default=5)  # of a young model's fit
    patience: int = static(default=10)  # steps without a reading, after which a state is lost
    jitters: tuple[float, ...] = static(default=(0.02, 0.05, 0.15))  # of a rollout's start from a stored state
    anywhere: float = static(default=0.15)  # the share of the starts that are drawn from the whole range,
    redrawn: float = static(default=0.2)  # and of the other starts' signals
    nearby: float = static(default=0.35)  # the share that start from the present state, where the value matters most
    field: dynamics.Tuning = static(default=dynamics.Tuning())
    rewarding: rewards.Tuning = static(default=rewards.Tuning())
    exploring: novelty.Tuning = static(default=novelty.Tuning())

    def signals(self, x: Array) -> Array:
        """From states, shape (n, …), to signals. The sines come last."""
        is_angle = np.isin(np.arange(len(x)), self.angles).reshape(-1, *(1,) * (x.ndim - 1))
        return jnp.concatenate([jnp.where(is_angle, jnp.cos(x), x), jnp.sin(x[np.array(self.angles, int)])])

    def _states(self, signals: Array) -> Array:
        n, angles = len(signals) - len(self.angles), np.array(self.angles, int)
        return signals[:n].at[angles].set(jnp.arctan2(signals[n:], signals[angles]))

    def _scaled_input(self, u: Array) -> Array:
        return (2 * u - self.bounds.sum(0)) / (self.bounds[1] - self.bounds[0])

    def is_ready(self, steps: store.Store) -> Array:
        """Whether the opening is over. A model that was fitted sooner would take the first wall for the rule."""
        return steps.added >= jnp.where(steps.ended.any(), self.short_opening, self.opening)

    def init(self, n: int, m: int) -> Experience:
        size = n + len(self.angles)
        steps = store.empty(size, m, self.room)
        return Experience(
            store=steps,
            frame=store.Frame(jnp.zeros(size), jnp.ones(size), jnp.arange(size, dtype=jnp.int32)),
            dynamics=dynamics.start(self.field, size, m, self.room),
            rewards=rewards.start(self.rewarding, steps),
            visits=novelty.start(self.exploring, size),
            curiosity=jnp.ones(()),
            x=jnp.zeros(n),
            missed=jnp.full(n, self.patience, jnp.int32),
            linked=jnp.array(False),
            clock=jnp.zeros((), jnp.uint32),
        )

    def reset(self, state: Experience) -> Experience:
        return state._replace(linked=jnp.array(False), missed=jnp.full_like(state.missed, self.patience))

    def learnt(self, state: Experience) -> Any:
        raise ValueError(
            "the model of a reward_controller cannot be taken out of it: agent.value shows what it has learnt"
        )

    def model(self, state: Experience) -> "ExperienceModel":
        return ExperienceModel(state, self)

    def update(self, state: Experience, y: Array, u: Array) -> tuple[Experience, Report]:
        y, reward, ended, read = y[:-2], y[-2], y[-1] > 0, jnp.isfinite(y[:-2])
        usable = state.linked & read.all() & jnp.isfinite(u).all()
        step = self.signals(state.x), self._scaled_input(u), self.signals(y), reward, ended
        added, was_ready = state.store.added, self.is_ready(state.store)
        missing = ~read.all() | (state.linked & jnp.isnan(reward))
        x = lax.cond(
            read.all(), lambda: y, lambda: jnp.where(read, y, self.model(state).step(state.x, jnp.nan_to_num(u)))
        )
        state = state._replace(
            store=store.add(state.store, step, state.frame.half, usable),
            x=x,
            missed=~read * jnp.minimum(state.missed + 1, self.patience + 1),
            linked=read.all() & ~ended,
            clock=state.clock + 1,
        )
        # A reward outside those that were seen, or a first end, is news that must not wait.
        known = state.rewards
        news = (jnp.abs((reward - known.least) / known.span - 0.5) > 0.75) | (ended & ~known.can_end)
        is_time = state.clock % jnp.where(added < self.mature, *self.refit_every).astype(jnp.uint32) == 0
        due = usable & self.is_ready(state.store) & (~was_ready | is_time | news)
        state = lax.cond(due, self._refitted, lambda same: same, state)
        informative = state.rewards.informative
        fit = lax.cond(
            informative | (added > self.rewarding.enough[0] - self.refit_every[1]),  # it must know the misfits by then
            lambda old: rewards.fit(self.rewarding, old, state.store, state.frame, state.dynamics.misfit, state.clock),
            lambda old: old,
            state.rewards,
        )
        curiosity = state.curiosity * jnp.where(informative, 0.5 ** (1 / self.exploring.half_life), 1)
        # A bonus would pay for putting off a goal that ends the episode.
        curiosity *= (curiosity > self.exploring.least) & ~(informative & fit.ends_well)
        return state._replace(rewards=fit, curiosity=curiosity), Report(missing=missing, unrewarded=~informative)

    def _refitted(self, state: Experience) -> Experience:
        frame = store.frame(state.store, self.ranges)
        visited = single(frame.scaled(state.store.after))
        seen = rewards.survey(self.rewarding, state.rewards, state.store)
        guided = seen.informative * (1 - seen.scarcity)
        return state._replace(
            frame=frame,
            dynamics=dynamics.refit(self.field, state.dynamics, frame, state.store, jnp.array(self.rounds)),
            rewards=seen,
            visits=lax.cond(
                state.curiosity > 0,
                lambda: novelty.count(self.exploring, visited, frame.paired, state.store.filled, guided),
                lambda: state.visits,
            ),
        )


class ExperienceModel(NamedTuple):
    """What the learner tells the other parts."""

    state: Experience
    learner: ExperienceLearner

    @property
    def x(self) -> Array:
        return self.state.x

    def scaled(self, x: Array) -> Array:
        """States of shape (n, points), as they are imagined."""
        return single(self.state.frame.scaled(self.learner.signals(x)))

    def step(self, x: Array, u: Array) -> Array:
        learner, frame = self.learner, self.state.frame
        scaled = self.imagination(0.0).step(self.scaled(x[:, None]), single(learner._scaled_input(u))[:, None]).x
        return learner._states(frame.centre + frame.half * scaled[:, 0])

    def evidence(self, spec: Specification) -> Evidence:
        missed, samples = self.state.missed, self.state.store.added.astype(float)
        y, lost = jnp.where(missed > 0, jnp.nan, self.x), missed > self.learner.patience
        return Evidence(
            y,
            lost,
            spec.u0,
            samples=samples,
            known=jnp.ones(len(spec.u0), bool),
            opening=~self.learner.is_ready(self.state.store),
        )

    def imagination(self, discount: Array | float) -> Imagination:
        state, learner = self.state, self.learner
        frame, field, visits, curiosity = single((state.frame, state.dynamics, state.visits, state.curiosity))
        present, least = (
            self.scaled(self.x[:, None]),
            single(state.rewards.informative * state.rewards.least / state.rewards.span),
        )

        def step(x: Array, u: Array) -> Outcome:
            middle, following = dynamics.advance(learner.field, field, frame, x, u)
            return Outcome(
                following,
                *rewards.predict(
                    learner.rewarding, state.rewards, state.store, middle, u, jnp.float32(discount), curiosity
                ),
            )

        def starts(stream: Array, count: Array, size: int) -> Array:
            places = rewards.draw(state.rewards, imagination.uniform(stream, count, 1, size))
            seen, share = frame.scaled(single(state.store.after[:, places])), (np.arange(size) + 0.5) / size
            seen = jnp.where(share > 1 - learner.nearby, present, seen)
            jitter = np.resize(np.array(learner.jitters, np.float32), size) * imagination.bell(
                stream, count, 2, *seen.shape
            )
            wide, lots = imagination.uniform(stream, count, 3, 2, *seen.shape)
            # Redrawing a few signals carries a good state's value to those that differ only in what does not matter.
            redrawn = (share < learner.anywhere) | (
                lots[jnp.minimum(frame.partner, np.arange(len(seen)))] < learner.redrawn
            )
            return frame.on_circles(jnp.where(redrawn, 2 * wide - 1, seen + jitter))

        def bonus(before: Array, x: Array) -> Array:
            return lax.cond(
                curiosity > 0,
                lambda: curiosity * novelty.bonus(learner.exploring, visits, frame.paired, before, x),
                lambda: 0 * x[0],
            )

        extremes = least - learner.rewarding.beyond, least + 1 + learner.rewarding.beyond + curiosity
        return Imagination(
            present[:, 0], step, lambda x: x, starts, bonus, extremes, learner.is_ready(state.store), self.scaled
        )


@pytree
class Rewarded:
    """In the place of a target: there is only the reward to go by."""

    def aim(self, problem: Problem[ExperienceModel]) -> Problem[ExperienceModel]:
        return replace(problem, imagination=problem.model.imagination(problem.spec.discount))
