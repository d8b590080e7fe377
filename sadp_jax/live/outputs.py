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

    def read_back(self, i: int, value: signals.Value) -> signals.Value:
        """An actuator's reading in the controller's units."""
        lower, upper = self.lower[i], self.upper[i]
        if value.raw is None or (i not in self.relays and math.isnan(value.number)):
            return value
        if i not in self.relays:  # another controller may have wider bounds, but not much wider
            is_near = value.number == self.safe[i] or abs(2 * value.number - upper - lower) <= 3 * (upper - lower)
            return value if is_near else signals.Value(fault=f"is {value.number:.6g}, far outside u_min and u_max")
        for is_on in (False, True):
            if value.raw == (state := self._state(i, is_on)) or signals.number(value.raw) == signals.number(state):
                return signals.Value((lower, upper)[is_on])
        return signals.Value(fault=f"is neither on nor off: {value.raw!r:.30}")

    def commands(self, u: np.ndarray) -> tuple[list[Command], np.ndarray]:
        """One for each actuator, and the values that they stand for."""
        commands, meant, self.switches, self.driven = list[Command](), np.array(u), [], True
        for i, actuator in enumerate(self.actuators):
            if i in self.relays:
                duty = (u[i] - self.lower[i]) / (self.upper[i] - self.lower[i])
                (_, is_on), *later = self.relays[i].plan(duty, self.clock.time, self.clock.dt)
                self.switches += [(at, i, state) for at, state in later]
                commands.append((actuator, self._state(i, is_on)))
            else:
                raw, meant[i] = signals.encoded(actuator, float(u[i]))
                commands.append((actuator, raw))
        return commands, meant

    def send(self, commands: list[Command], seconds: float) -> list[str]:
        """`Connection.write`. A relay's least times count from when it is known to have switched."""
        faults = self.connection.write(commands, seconds) if commands else []
        now = self.clock.time - min(self.clock.left(self.clock.time), 0) * (self.clock.speed == 1)
        for (point, raw), fault in zip(commands, faults, strict=True):
            for i, relay in self.relays.items():
                if point is self.actuators[i] and not fault:
                    relay.switch(bool(raw == self._state(i, True)), now)
        return faults

    def switch_relays(self) -> None:
        """Make the switches before the next sample. If one is lost, that sample makes it."""
        switches, self.switches = sorted(self.switches), []
        for at, i, is_on in switches:
            if self.clock.wait(at):
                seconds = self.clock.left((self.clock.tick + 1) * self.clock.dt)
                self.send([(self.actuators[i], self._state(i, is_on))], seconds)

    def safe_commands(self, *, relays_only: bool = False) -> list[Command]:
        """A relay goes to its safe state at once, whatever its least times."""
        self.switches, self.driven = [], True
        return [
            (a, self._state(i, bool(a.safe == self.upper[i])) if i in self.relays else signals.encoded(a, a.safe)[0])
            for i, a in enumerate(self.actuators)
            if i in self.relays or not relays_only
        ]

    def leave(self) -> list[str]:
        """Give each actuator that is driven its safe value, and name those that may not have got it."""
        faults = self.connection.insist(self.safe_commands(), LAST_WORD) if self.driven else []
        return [f"{actuator.name} {fault}" for actuator, fault in zip(self.actuators, faults, strict=False) if fault]
