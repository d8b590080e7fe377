"""The nonlinear controller, for docs/nonlinear.md."""

import os
import resource
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import casadi
import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import sadp_jax as sadp
from benchmarks import options, tasks
from benchmarks.options import SEED, size
from benchmarks.peers.mpc import DoMpc
from sadp_jax.control.estimators.field.filter import FieldModel
from sadp_jax.control.interfaces import Estimator
from sadp_jax.control.report import Report
from sadp_jax.pytree import pytree
from sadp_jax.studies import statistics


class Reading(NamedTuple):
    x: Array


@pytree
class Oracle(Estimator[FieldModel]):
    """An estimator that has nothing to learn."""

    dynamics: sadp.NonlinearModel

    def init(self, n: int, m: int) -> Reading:
        return Reading(jnp.zeros(n))

    def reset(self, state: Reading) -> Reading:
        return state

    def update(self, state: Reading, y: Array, u: Array) -> tuple[Reading, Report]:
        return Reading(y), Report()

    def model(self, state: Reading) -> FieldModel:
        x, moves = state.x, jnp.full(len(self.dynamics.basis.centre) - len(state.x), 1e6)
        return FieldModel(self.dynamics, x, jnp.full(len(x), 1e-6), jnp.stack([x, x]), moves, x, jnp.isnan(x))


def gym_pendulum_change(x: Array, u: Array) -> Array:
    rate = jnp.clip(x[1] + 0.05 * (15 * jnp.sin(x[0]) + 3 * u[0]), -8, 8)
    return jnp.stack([0.05 * rate, rate - x[1]])


def oracle(seeds: int = 10, episodes: int = 3) -> None:
    """Gymnasium's pendulum, beside the same critic and actor on its true model, from the same starts."""
    make = partial(sadp.nonlinear_controller, **tasks.settings([2, 0.2], 0.002, -2, 2, [tasks.TURN, (-8, 8)], 40))
    informed = make(angles=[0], features=gym_pendulum_change, max_features=5)
    basis = informed.estimator.basis
    weights = jnp.concatenate([jnp.zeros((2, 5)), jnp.diag(basis.known_sizes / basis.spread[:2])], 1)
    true = sadp.NonlinearModel(basis, weights, jnp.zeros((2, 7, 7)), jnp.full(2, 1e-12), jnp.ones(2, bool))

    def returns(controller: sadp.Controller, seed: int) -> list[float]:
        play = partial(sadp.run_gym, "Pendulum-v1", cos_sin=[(0, 1)], agent=sadp.Agent(controller, seed))
        return [play(seed=100 * seed + episode)[1][0].reward for episode in range(episodes)]

    learnt, given = (
        np.array([returns(controller, seed) for seed in options.seeds(seeds)])
        for controller in (make(angles=[0], probe=2), replace(informed, estimator=Oracle(true)))
    )
    print(f"mean return by episode: learnt {learnt.mean(0).round(1)}, true model {given.mean(0).round(1)}")
    shortfall = statistics.mean((learnt - given)[:, 1:].mean(1) / given[:, 1:].mean())
    print("from episode 2, worse by {:.1%} [{:.1%}, {:.1%}]".format(*shortfall))


def mountain_car(seeds: int = 10) -> None:
    def cost(e: Array, u: Array) -> Array:
        return jnp.tanh(jax.nn.softplus(-10 * e[0]) / 10) + 0.1 * u[0] ** 2

    play = partial(sadp.run_gym, "MountainCarContinuous-v0", cost, nonlinear=True, horizon=100, probe=1, max_steps=300)
    firsts = [play(reference=[0.5, 0], seed=seed)[1][0] for seed in options.seeds(seeds)]
    flags, mean = sum(first.terminated for first in firsts), np.mean([first.reward for first in firsts])
    print(f"mountain car: {flags} of {len(firsts)} reach the flag in episode 1; mean return {mean:.1f}")


def double_pendulum(seeds: int = 16, episodes: int = 8) -> None:
    def cost(x: Array, u: Array) -> Array:  # the environment's penalties, with 0.1x² + 0.1u² added
        across = x[0] + 0.6 * jnp.sin(x[1]) + 0.6 * jnp.sin(x[1] + x[2])
        height = 0.6 * jnp.cos(x[1]) + 0.6 * jnp.cos(x[1] + x[2])
        speeds = 1e-3 * x[4] ** 2 + 5e-3 * x[5] ** 2
        return 0.01 * across**2 + (height - 2) ** 2 + speeds + 0.1 * x[0] ** 2 + 0.1 * u[0] ** 2

    ranges = [(-half, half) for half in (1, np.pi, np.pi, 5, 10, 10)]
    controller = sadp.nonlinear_controller(cost, -1, 1, ranges=ranges, angles=[1, 2], probe=0.3)
    space = gymnasium.spaces.Box(-np.inf, np.inf, (8,), float)  # without the constraint's force, which is no state
    env = gymnasium.wrappers.TransformObservation(gymnasium.make("InvertedDoublePendulum-v5"), lambda o: o[:8], space)

    def episodes_needed(seed: int) -> float:
        play = partial(sadp.run_gym, env, cos_sin=[(3, 1), (4, 2)], max_steps=150, agent=sadp.Agent(controller, seed))
        return next((k + 1 for k in range(episodes) if not play(seed=100 * seed + k)[1][0].terminated), np.inf)

    print("double pendulum: balanced in episode", sorted(map(episodes_needed, options.seeds(seeds))))


def reactor(seeds: int = 32) -> None:
    for limit in (380, np.inf):
        controller = sadp.nonlinear_controller(**tasks.REACTOR, y_max=[np.inf, limit])
        runs = [tasks.reactor_pass(sadp.Agent(controller, seed), seed) for seed in options.seeds(seeds)]
        errors, peaks = np.transpose(runs)
        print(
            f"y_max {limit}: {np.sum(errors < 0.25)} of {len(runs)} within 0.25 K, worst {errors.max():.2f} K; "
            f"{np.sum(peaks > 390)} pass 390 K, peak {peaks.max():.1f} K"
        )


class Timed:
    """Keeps the CPU time of each of an agent's steps."""

    def __init__(self, act: Callable[..., np.ndarray], reset: Callable[[], None] = lambda: None) -> None:
        self._act, self.reset = act, reset
        self.seconds: list[float] = []

    def act(self, *arguments: Any) -> np.ndarray:
        started = time.process_time()
        u = self._act(*arguments)
        self.seconds.append(time.process_time() - started)
        return u


def speed(rounds: int = size(8, 1), samples: int = size(5000, 40)) -> None:
    """Cart-pole episodes in turn with do-mpc's, and then time and memory as the samples grow."""
    task, rng = tasks.CART_POLE, np.random.default_rng(SEED)

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

    jax.config.update("jax_enable_compilation_cache", False)
    before, started = peak(), sum(os.times()[:4])
    agent = sadp.Agent(task.controller(), SEED)
    agent.act(task.start, task.goal)
    print(f"first action after {sum(os.times()[:4]) - started:.0f} s of CPU; peak {before:.0f} → {peak():.0f} MiB")
    jax.config.update("jax_enable_compilation_cache", True)

    def cost(x: Any, u: Any, _: None = None) -> Any:
        return tasks.tip_cost(x - task.goal, u, casadi)

    def derivative(x: Any, u: Any) -> Any:
        return casadi.vertcat(*tasks.cart_pole(x, u, casadi))

    costs, start = (cost, lambda x, _: cost(x, [0])), (task.start, np.zeros(1))
    solve = DoMpc(derivative, costs, start, (-10, 10), task.settings["horizon"], task.dt)
    players = {"sadp": Timed(agent.act, agent.reset), "do-mpc": Timed(lambda y, _: solve(y))}
    times = [[task.arrival(task.episode(player, rng)) for player in players.values()] for _ in range(rounds)]
    for (name, player), ups in zip(players.items(), np.isfinite(times).sum(0), strict=True):
        ms = 1e3 * np.array(player.seconds)
        print(f"{name}: mean {ms.mean():.2f} ms, median {np.median(ms):.2f}, most {ms.max():.0f}; up in {ups}/{rounds}")

    before = peak()
    for _ in range(samples // task.steps):
        task.episode(agent, rng)
    young = sadp.Agent(agent.controller, SEED)
    pair = [Timed(one.act, one.reset) for one in (young, agent)]
    for player in pair * 3:
        task.episode(player, rng)
    for name, one, player in zip(("new", f"after {samples} samples"), (young, agent), pair, strict=True):
        kibibytes = sum(leaf.nbytes for leaf in jax.tree.leaves(one.state)) / 1024
        print(f"{name}: {1e3 * np.median(player.seconds):.2f} ms a step, a state of {kibibytes:.0f} KiB")
    print(f"peak {before:.0f} → {peak():.0f} MiB")


def report(name: str, task: tasks.Task, seeds: int, episodes: int = 2) -> None:
    controller, rows, seconds = task.controller(), [], []
    for seed in options.seeds(seeds):
        agent = sadp.Agent(controller, seed)
        rows.append(task.arrivals(timed := Timed(agent.act, agent.reset), seed, episodes))
        seconds += timed.seconds
    times = task.learning_times(np.array(rows))
    print(
        f"{name}: {len(controller.estimator.basis.terms)} features, at the goal in {np.isfinite(rows).sum(0)} of "
        f"{len(rows)}, after a median {np.median(times) / task.dt:.0f} steps; {1e3 * np.median(seconds):.1f} ms a step",
        flush=True,
    )


def plants() -> None:
    for name, task in list(tasks.TASKS.items())[: size(None, 1)]:
        report(name, task, 6)


def scale() -> None:
    for count in size((4, 6), (1,)):
        report(f"{2 * count} states", tasks.chain_task(count), 3)
