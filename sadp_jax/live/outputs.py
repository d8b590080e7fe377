"""What is written to the equipment, and when."""

import math
from typing import Any

import numpy as np

from sadp_jax.live import signals
from sadp_jax.live.clock import Clock
from sadp_jax.live.connection import Connection
from sadp_jax.live.relay import Relay
from sadp_jax.live.rig import Rig
from sadp_jax.live.schema import Point

Command = tuple[Point, Any]
LAST_WORD = 6.0  # seconds for which the safe values are tried at the end


class Outputs:
    """The actuators. `driven` says whether the loop has them, and so owes them their safe values."""

    def __init__(self, rig: Rig, connection: Connection, clock: Clock) -> None:
        self.connection, self.clock, self.driven = connection, clock, False
        self.relays = {i: Relay(a.relay.min_on, a.relay.min_off) for i, a in enumerate(rig.file.actuators) if a.relay}
        self.switches: list[tuple[float, int, bool]] = []  # before the next sample
        self.use(rig)

    def use(self, rig: Rig) -> None:
        self.actuators, (self.lower, self.upper), self.simulated = rig.file.actuators, rig.bounds, rig.plant is not None
        self.safe = np.array([actuator.safe for actuator in self.actuators])

    def _state(self, i: int, is_on: bool) -> Any:
        """A relay's raw value."""
        given: Any = self.actuators[i].relay
        usual = (self.lower[i], self.upper[i])[is_on] if self.simulated else int(is_on)
        return usual if (own := given.on if is_on else given.off) is None else own

    def _switch(self, i: int, is_on: bool) -> Command:
        self.relays[i].switch(is_on, self.clock.time)
        return self.actuators[i], self._state(i, is_on)

    def read_back(self, i: int, value: signals.Value) -> float:
        """An actuator's reading in the controller's units."""
        if i not in self.relays:
            return value.number
        states = {signals.number(self._state(i, on)): on for on in (False, True)} | {
            self._state(i, on): on for on in (False, True)
        }
        is_on = (
            states.get(value.raw, states.get(signals.number(value.raw)))
            if isinstance(value.raw, str | int | float)
            else None
        )
        return math.nan if is_on is None else (self.lower[i], self.upper[i])[is_on]

    def commands(self, u: np.ndarray) -> tuple[list[Command], np.ndarray]:
        """One for each actuator, and the values that they stand for."""
        commands, meant, self.switches, self.driven = [], np.array(u), [], True
        for i, actuator in enumerate(self.actuators):
            if i in self.relays:
                duty = (u[i] - self.lower[i]) / (self.upper[i] - self.lower[i])
                (_, is_on), *later = self.relays[i].plan(duty, self.clock.time, self.clock.dt)
                self.switches += [(at, i, state) for at, state in later]
                commands.append(self._switch(i, is_on))
            else:
                raw, meant[i] = signals.encoded(actuator, float(u[i]))
                commands.append((actuator, raw))
        return commands, meant

    def switch_relays(self) -> None:
        """Make the switches before the next sample. If one is lost, that sample sends the state again."""
        switches, self.switches = sorted(self.switches), []
        for at, i, is_on in switches:
            if self.clock.wait(at):
                self.connection.write([self._switch(i, is_on)], self.clock.left((self.clock.tick + 1) * self.clock.dt))

    def safe_commands(self, *, relays_only: bool = False) -> list[Command]:
        """A relay goes to its safe state at once, whatever its least times."""
        self.switches = []
        return [
            self._switch(i, bool(a.safe == self.upper[i])) if i in self.relays else (a, signals.encoded(a, a.safe)[0])
            for i, a in enumerate(self.actuators)
            if i in self.relays or not relays_only
        ]

    def leave(self) -> list[str]:
        """Give each actuator that is driven its safe value, and name those that may not have got it."""
        faults = self.connection.insist(self.safe_commands(), LAST_WORD) if self.driven else []
        return [f"{actuator.name} {fault}" for actuator, fault in zip(self.actuators, faults, strict=False) if fault]
