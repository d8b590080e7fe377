"""A value over the whole range: fitted TD(λ) on rollouts that the model imagines (Sutton, 1991; Gordon, 1995)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sadp_jax.control.imagination import Imagination, Outcome
from sadp_jax.control.problem import Model, Problem
from sadp_jax.control.report import Report
from sadp_jax.pytree import pytree, static
from sadp_jax.solvers import network


class Value(NamedTuple):
    """V = mean + spread·network, so that the network's targets keep their size (van Hasselt et al., 2016)."""

    network: network.Network
    mean: Array
    spread: Array
    step: Array
    average: Array  # of the recent weights, which the actor goes by: it holds less of the last batches' noise


@pytree
class FittedCritic:
    """V is the discounted sum of the rewards to come, and Q(x, u) is the next reward plus γV."""

    inputs: int = static()  # E
    hidden: tuple[int, ...] = static(default=(64, 64))
    starts: int = static(default=96)  # of the rollouts in one step,
    depth: int = static(default=8)  # and their length
    trace: float = static(default=0.9)  # λ
    batch: int = static(default=128)
    passes: int = static(default=2)  # through one step's targets
    rates: tuple[float, float] = static(default=(4e-3, 4e-4))  # Adam's, from the first batch to the last
    pace: float = static(default=0.2)  # at which the mean and the spread follow the targets
    least_spread: float = static(default=0.05)
    averaging: float = static(default=0.3)  # the newest weights' share in the average

    @property
    def sizes(self) -> network.Sizes:
        return self.inputs, *self.hidden, 1

    def init(self, n: int, m: int) -> Value:
        untrained = network.start(self.sizes, 2.0)
        return Value(untrained, jnp.zeros(()), jnp.ones(()), jnp.zeros((), jnp.uint32), untrained.weights)

    def value(self, weights: Value, x: Array, u: Array) -> Array:
        """V, for states of shape (E, B) that `Imagination.embed` has made. The best action is taken for granted."""
        mean, spread = network.single((weights.mean, weights.spread))
        return mean + spread * network.apply(network.layers(self.sizes, weights.average), x)[0]

    def update(self, weights: Value, problem: Problem[Model], u: Array) -> tuple[Value, Report]:
        world, discount = problem.imagination, jnp.asarray(problem.spec.discount, jnp.float32)
        assert world is not None

        def improved(old: Value) -> tuple[Value, Array]:
            z, targets = self._targets(old, world, discount, len(u))
            new = self._rescaled(old, targets)
            error = jnp.sqrt(((self.value(old, z[0], u) - targets[0]) ** 2).mean()).astype(float)
            new = self._fitted(new, z, targets)
            average = new.average + self.averaging * (new.network.weights - new.average)
            return new._replace(step=old.step + 1, average=average), error

        weights, error = lax.cond(world.ready, improved, lambda same: (same, jnp.zeros(())), weights)
        return weights, Report(bellman_error=error)

    def _greedy(self, weights: Value, world: Imagination, discount: Array, m: int, x: Array) -> Outcome:
        """The step with the best action. That is found from a parabola through three values of each input."""
        actions = np.hstack([np.zeros((m, 1)), np.eye(m), -np.eye(m)]).astype(np.float32).repeat(x.shape[1], 1)
        tried = world.step(jnp.tile(x, 1 + 2 * m), jnp.asarray(actions))
        tried = tried._replace(going=tried.going + jnp.zeros_like(tried.reward))

        def parabola(values: Any) -> tuple[Array, Array, Array]:
            middle, above, below = jnp.split(values.reshape(*values.shape[:-1], 1 + 2 * m, -1), [1, 1 + m], -2)
            return middle[..., 0, :], (above - below) / 2, (above + below) / 2 - middle

        _, slope, bend = parabola(tried.reward + discount * tried.going * self.value(weights, world.embed(tried.x), x))
        u = jnp.clip(slope / jnp.maximum(-2 * bend, 1e-9), -1, 1)
        return Outcome(*(middle + (u * (a + u * b)).sum(-2) for middle, a, b in map(parabola, tried)))

    def _targets(self, weights: Value, world: Imagination, discount: Array, m: int) -> tuple[Array, Array]:
        """The states of greedy rollouts, shape (depth, E, starts), and their λ-returns."""

        def advance(x: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
            following, reward, going = self._greedy(weights, world, discount, m, x)
            value = self.value(weights, world.embed(following), x)
            return following, (world.embed(x), reward + world.bonus(x, following), jnp.clip(going, 0, 1), value)

        z, *steps = lax.scan(
            advance, world.starts(jnp.ones(2, jnp.uint32), weights.step, self.starts), length=self.depth
        )[1]

        def back(later: Array, step: list[Array]) -> tuple[Array, Array]:
            reward, going, value = step
            return (reward + discount * going * ((1 - self.trace) * value + self.trace * later),) * 2

        returns = lax.scan(back, steps[-1][-1], steps, reverse=True)[1]
        least, most = jnp.minimum(world.rewards[0], 0), jnp.maximum(world.rewards[1], 0)
        returns = jnp.clip(returns, least / (1 - discount), most / (1 - discount)).astype(jnp.float32)
        return jnp.nan_to_num(z), jnp.where(jnp.isnan(returns), least / (1 - discount), returns).astype(jnp.float32)

    def _rescaled(self, old: Value, targets: Array) -> Value:
        """The same V, with a mean and a spread that are nearer to those of the targets."""
        mean = old.mean + self.pace * (targets.mean() - old.mean)
        spread = old.spread + self.pace * (jnp.sqrt(((targets - mean) ** 2).mean()) + self.least_spread - old.spread)

        def kept(weights: Array) -> Array:
            inner, last, bias = jnp.split(weights, [len(weights) - self.hidden[-1] - 1, len(weights) - 1])
            return jnp.concatenate([inner, last * old.spread / spread, (bias * old.spread + old.mean - mean) / spread])

        return Value(old.network._replace(weights=kept(old.network.weights)), mean, spread, old.step, kept(old.average))

    def _fitted(self, value: Value, z: Array, targets: Array) -> Value:
        count, targets = targets.size // self.batch, network.single((targets - value.mean) / value.spread)
        # A batch has all the steps of a few rollouts.
        z = z.reshape(self.depth, self.inputs, -1, count).transpose(3, 1, 0, 2).reshape(count, self.inputs, -1)
        targets = targets.reshape(self.depth, -1, count).transpose(2, 0, 1).reshape(count, -1)
        batches = jnp.tile(z, (self.passes, 1, 1)), jnp.tile(targets, (self.passes, 1))

        def loss(layers: network.Layers, batch: tuple[Array, Array]) -> Array:
            return ((network.apply(layers, batch[0])[0] - batch[1]) ** 2).mean()

        rates = np.linspace(*self.rates, count * self.passes)
        return value._replace(network=network.fitted(self.sizes, value.network, loss, batches, rates))
