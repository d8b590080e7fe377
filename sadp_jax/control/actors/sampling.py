"""Plan a short stack with a learnt value at its end, by keeping the best of many random changes to it.

Candidates along the objective's gradient were no better than random ones, and took a tenth more time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sadp_jax import noise
from sadp_jax.control import imagination
from sadp_jax.control.interfaces import Actor
from sadp_jax.control.problem import Decision, Model, Problem, QFunction
from sadp_jax.control.report import Report
from sadp_jax.pytree import pytree, static

OBJECTIVES = ("rollout", "stacked", "running")


class Draws(NamedTuple):
    """What the actor carries besides its stack."""

    stream: Array
    step: Array


@pytree
class SamplingActor(Actor[Model]):
    """Maximises the stack's rewards and V at its end ("rollout"), a sum of Q ("stacked") or the rewards alone."""

    horizon: int = static()
    objective: str = static(default="rollout")
    candidates: int = static(default=64)  # in each pass
    passes: int = static(default=2)
    fresh: float = static(default=0.25)  # the share of them that do not start from the best so far
    sizes: tuple[float, float] = static(default=(0.03, 1.0))  # of a change, in half ranges: the least and the most
    fresh_sizes: tuple[float, ...] = static(default=(0.3, 1.0, 2.0))
    smoothness: tuple[float, ...] = static(default=(0.0, 0.7, 0.9, 0.97))  # correlations from one step to the next

    def init(self, key: Array, u0: Array, size: int) -> tuple[Array, Draws]:
        return jnp.tile(u0, (self.horizon, 1)), self.reseed(Draws(noise.stream(key), jnp.zeros((), jnp.uint32)), key)

    def reseed(self, memory: Draws, key: Array) -> Draws:
        return memory._replace(stream=noise.stream(jax.random.split(key)[0]))

    def _changes(self, memory: Draws, m: int) -> Array:
        """Smooth noise of many sizes, shape (passes, H, m, candidates). The first candidate gets none."""
        count, near = self.candidates, round(self.candidates * (1 - self.fresh))
        white = imagination.bell(*memory, 0, self.horizon, self.passes, m, count)
        kept = np.resize(np.array(self.smoothness, np.float32), count)

        def smooth(last: Array, new: Array) -> tuple[Array, Array]:
            return (kept * last + np.sqrt(1 - kept**2) * new,) * 2

        rows = jnp.concatenate([white[:1], lax.scan(smooth, white[0], white[1:])[1]])
        sizes = np.r_[0, np.geomspace(*self.sizes, near - 1), np.resize(self.fresh_sizes, count - near)]
        return (rows * sizes.astype(np.float32)).swapaxes(0, 1)

    def _merits(self, problem: Problem[Model], q: QFunction, stacks: Array) -> tuple[Array, Array]:
        """The objective's discounted terms, shape (H, B), and the states, for stacks of shape (H, m, B)."""
        world, discount = problem.imagination, jnp.asarray(problem.spec.discount, jnp.float32)
        assert world is not None

        def advance(carry: tuple[Array, Array], u: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            before, weight = carry
            x, reward, going = world.step(before, u)
            gain = reward + world.bonus(before, x)
            gain += discount * going * q(world.embed(x), u) if self.objective == "stacked" else 0
            return (x, weight * discount * going), (weight * gain, x)

        first = jnp.tile(world.x[:, None], stacks.shape[-1]), jnp.ones(stacks.shape[-1], jnp.float32)
        (last, weight), (terms, xs) = lax.scan(advance, first, stacks)
        if self.objective == "rollout":
            terms = jnp.concatenate([terms[:-1], terms[-1:] + weight * q(world.embed(last), stacks[-1])])
        return terms, xs

    def plan(self, memory: Draws, problem: Problem[Model], q: QFunction) -> tuple[Draws, Decision]:
        spec, world, m = problem.spec, problem.imagination, len(problem.sent)
        assert world is not None
        middle, half = (spec.u_max + spec.u_min) / 2, (spec.u_max - spec.u_min) / 2
        is_near = np.arange(self.candidates) < round(self.candidates * (1 - self.fresh))

        def confined(stacks: Array) -> Array:
            def one(stack: Array) -> Array:
                return (spec.confine(middle + half * stack, problem.previous, problem.bounds) - middle) / half

            return jax.vmap(one, 2, 2)(stacks).astype(jnp.float32)

        best = ((jnp.concatenate([problem.stack[1:], problem.stack[-1:]]) - middle) / half).astype(jnp.float32)
        for changes in self._changes(memory, m):
            stacks = confined(best[..., None] * is_near + changes)
            terms, xs = self._merits(problem, q, stacks)
            chosen = jnp.nan_to_num(terms.sum(0), nan=-jnp.inf).argmax()
            best = stacks[..., chosen]

        costs, path = -terms[:, chosen].astype(float), jnp.concatenate([world.x[None], xs[..., chosen]])
        states = None if world.states is None else world.states(path.T).T[:, : problem.n].astype(float)
        sound, resting = jnp.isfinite(costs.sum()), ~world.ready | problem.resting.all()
        stack = jnp.where(resting, spec.u0, jnp.where(sound, middle + half * best, problem.previous))
        stack, report = spec.confine(stack, problem.previous), Report(fallback=~sound & ~resting)
        costs = jnp.where(resting, 0, costs)
        decision = Decision(stack, stack[0], costs, costs.sum(), report, states, resting | ~sound)
        return memory._replace(step=memory.step + 1), decision
