"""An experiment's plant in the place of equipment."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax.compiler import native
from sadp_jax.live.links import Link, Reading
from sadp_jax.live.schema import Point
from sadp_jax.plants.plant import Plant, respond


def _advance(plant: Plant, state: Array, u: Array, load: Array) -> Array:
    """The state is x, and then the inputs within the dead time."""
    x, pending = jnp.split(state, [plant.n_states])
    queue = None if plant.dead_time is None else pending.reshape(plant.dead_time.start().shape)
    x, queue = respond(plant, x, queue, u, None if plant.load is None else load)
    return x if queue is None else jnp.concatenate([x, queue.ravel()])


def _output(plant: Plant, x: Array) -> Array:
    return x if plant.output is None else plant.output(x)


class Adapter(Link):
    """Measurements, actuators and disturbances are the plant's outputs, inputs and loads, in their order."""

    allowed = ("experiment", "speed")
    blocks = False

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        plant, file = self.rig.plant, self.rig.file
        assert plant is not None
        programs = (partial(function, plant) for function in (_advance, _output))
        self.advance, self.output = (native.Preferred(program, jax.jit(program), None) for program in programs)
        self.plant, self.rng = jax.tree.map(np.asarray, plant), np.random.default_rng(file.seed)
        queue = np.zeros(0) if plant.dead_time is None else np.ravel(plant.dead_time.start())
        self.state, self.loads = (
            np.r_[plant.x0, queue],
            np.zeros((1, plant.n_loads)) if plant.load is None else self.plant.load,
        )
        self.u = np.zeros(plant.n_inputs) + (0 if plant.dead_time is None else self.plant.dead_time.u0)
        self.inputs = {actuator.address: i for i, actuator in enumerate(file.actuators)}
        self.steps, self.since, self.given = 0, 0.0, 0 * self.u  # the inputs' integral in this step, up to `since`
        self.advance(self.state, self.u, self.loads[0]), self.output(self.plant.x0)  # compile before the clock starts

    def _noisy(self, values: Any, level: Any) -> np.ndarray:
        return np.array(values) if level is None else values + level * self.rng.standard_normal(len(level))

    def _catch_up(self) -> np.ndarray:
        """Bring the plant up to the clock, and return its present load."""
        dt, now, size = self.rig.file.dt, self.clock.time, self.plant.n_states
        while (end := (self.steps + 1) * dt) <= now + 1e-6 * dt:
            mean, load = (
                (self.given + self.u * (end - self.since)) / dt,
                self.loads[min(self.steps, len(self.loads) - 1)],
            )
            self.state = np.array(self.advance(self.state, mean, load))
            self.state[:size] = self._noisy(self.state[:size], self.plant.process_noise)
            self.steps, self.since, self.given = self.steps + 1, end, 0 * self.u
        self.since, self.given = now, self.given + self.u * (now - self.since)
        return self.loads[min(self.steps, len(self.loads) - 1)]

    def read(self, points: Sequence[Point]) -> list[Reading]:
        load, file = self._catch_up(), self.rig.file
        y = self._noisy(self.output(self.state[: self.plant.n_states]), self.plant.measurement_noise)
        groups = (file.measurements, y), (file.disturbances, load), (file.actuators, self.u)
        known = {
            point.address: value for own, values in groups for point, value in zip(own, values.tolist(), strict=False)
        }
        return [Reading(known[p.address]) if p.address in known else Reading(fault="is not simulated") for p in points]

    def write(self, commands: Sequence[tuple[Point, Any]]) -> list[str]:
        self._catch_up()
        for point, value in commands:
            if point.address in self.inputs:
                self.u[self.inputs[point.address]] = value
        return [""] * len(commands)
