"""The live loop: read, obey, learn, decide, write and record, once in each period."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from sadp_jax.agent.agent import Agent
from sadp_jax.control.report import FLAGS
from sadp_jax.live import alarms, orders, signals
from sadp_jax.live.clock import Clock
from sadp_jax.live.connection import Connection
from sadp_jax.live.links import RETAINED, UNSENT, Status
from sadp_jax.live.outputs import Command, Outputs
from sadp_jax.live.rig import Rig
from sadp_jax.live.schema import MODES, Point

READING, WRITING = 0.5, 0.95  # the shares of the period by which each must be over
LONGEST_READING = 5.0  # seconds


class Sample(NamedTuple):
    """What happened in one period."""

    time: float  # seconds since 1970
    readings: list[float]  # the measurements, and then the disturbances
    applied: list[float]  # the actuators in the period before this one, as far as that is known
    u: list[float]  # and now
    setpoints: list[float]
    advice: list[float]  # the controller's own action
    mode: str
    driver: str  # "learner", "backup", "pid" and so on; "operator", "safe values" or "nobody"
    flags: list[str]
    alarms: dict[str, str]
    missed: int


def prepared(rig: Rig) -> Agent:
    """A new agent, with all that it will run compiled."""
    agent, spare = (Agent(rig.controller, rig.file.seed) for _ in range(2))
    k = rig.controller.n_disturbances
    spare.act(np.zeros(len(rig.file.measurements)), disturbance=np.zeros(k) if k else None)
    spare.adopt(agent)
    spare.reset()
    return agent


class Loop:
    """The state from one sample to the next."""

    def __init__(self, rig: Rig, agent: Agent, connection: Connection, clock: Clock, given: orders.Orders) -> None:
        self.agent, self.connection, self.clock, self.orders = agent, connection, clock, given
        self.outputs, self.inspector = Outputs(rig, connection, clock), signals.Inspector()
        self.sent = np.full(len(rig.file.actuators), np.nan)  # NaN unless the equipment has confirmed it
        self.held, self.share = self.outputs.safe.copy(), 0.0  # where a handover began, and how far it has come
        self.unread, self.last_mode, self.elapsed = math.inf, "", 0.0  # the last is from runs before this one
        self.faults: dict[str, str] = {}  # the alarms of the other threads
        self.beat, self.defiance = 0, dict.fromkeys(self.outputs.relays, 0)  # samples in which a relay has not followed
        self.use(rig, agent)

    def use(self, rig: Rig, agent: Agent) -> None:
        """Go on with an edited file."""
        self.rig, self.file, self.agent = rig, rig.file, agent
        self.outputs.use(rig)
        for key, value in orders.of_file(rig.file).items():
            self.orders.offer("file", key, value)
        self.remote: dict[str, Point] = {"mode": rig.file.mode_from} if rig.file.mode_from else {}
        self.remote |= {f"setpoint {m.name}": m.setpoint_from for m in rig.file.measurements if m.setpoint_from}
        self.remote |= {f"manual {a.name}": a.manual_from for a in rig.file.actuators if a.manual_from}

    def step(self, skipped: int) -> Sample:
        """One period, which follows that many that were missed."""
        raised = dict(self.faults) | ({"missed": "the loop has missed a sample"} if skipped else {})
        readings, applied, remote = self._read(raised)
        mode, setpoints = self._obey(remote, raised)
        advice = self._advise(readings, applied, setpoints, skipped, raised)
        info = None if np.isnan(advice).any() else self.agent.info
        flags = [name for name in FLAGS if info and getattr(info, name)]
        u, driver = self._decide(mode, advice, applied, flags)
        raised |= alarms.of_flags(flags, driving=mode == "auto")
        sample = Sample(
            time=self.clock.epoch + self.clock.time,
            readings=readings.tolist(),
            applied=applied.tolist(),
            u=u.tolist(),
            setpoints=setpoints[0].tolist(),
            advice=advice.tolist(),
            mode=mode,
            driver=driver,
            flags=flags,
            alarms=raised,
            missed=self.clock.missed,
        )
        return self._write(sample, u)

    def _until(self, share: float) -> float:
        """The seconds that are left of this share of the period. A call that begins late still gets a little."""
        return max(self.clock.left(self.clock.time + share * self.clock.dt), self.clock.dt / 5)

    def _read(self, raised: dict[str, str]) -> tuple[np.ndarray, np.ndarray, dict[str, signals.Value]]:
        sensors, actuators = [*self.file.measurements, *self.file.disturbances], self.file.actuators
        # An actuator's own address is read while the loop does not know what it holds.
        backs = {i: a.readback or a for i, a in enumerate(actuators) if a.readback or np.isnan(self.sent[i])}
        points = [*sensors, *backs.values(), *self.remote.values()]
        seconds = min(self._until(READING), LONGEST_READING)
        found = zip(points, self.connection.read(points, seconds), strict=True)
        setpoints = [measurement.setpoint_from for measurement in self.file.measurements]
        values = iter(
            self.inspector.value(point, reading, self.clock.time, may_be_retained=any(point is p for p in setpoints))
            for point, reading in found
        )
        readings, applied = [next(values) for _ in sensors], self.sent.copy()
        faults = {sensor.name: value.fault for sensor, value in zip(sensors, readings, strict=True)}
        for i in backs:
            value = self.outputs.read_back(i, next(values))
            applied[i], fault = self._relay_reading(i, value) if actuators[i].relay else value[:2]
            if actuators[i].readback or self.last_mode == "advise":
                faults[f"the read-back of {actuators[i].name}"] = fault
        remote = dict(zip(self.remote, values, strict=True))
        faults |= {
            f"the link's {key}": v.fault
            for key, v in remote.items()
            if v.raw is None and v.fault not in (UNSENT, RETAINED)
        }
        if self.connection.fault:
            raised["link"] = f"the link is down: {self.connection.fault}"
        else:
            raised |= {f"unread {name}": f"{name} {fault}" for name, fault in faults.items() if fault}
        return np.array([value.number for value in readings]), applied, remote

    def _relay_reading(self, i: int, value: signals.Value) -> tuple[float, str]:
        """Its state at one moment is not its mean, so while the loop drives it that is only compared."""
        relay, is_on = self.outputs.relays[i], bool(value.number == self.outputs.upper[i])
        if np.isnan(self.sent[i]):
            relay.switch(relay.is_on if value.fault else is_on, self.clock.time)
            return value[:2]
        self.defiance[i] = (self.defiance[i] + 1) * (not value.fault and is_on != relay.is_on)
        if self.defiance[i] > 2:
            return value.number, f"stays {'on' if is_on else 'off'} against its command"
        return self.sent[i], value.fault

    def _obey(self, remote: dict[str, signals.Value], raised: dict[str, str]) -> tuple[str, np.ndarray]:
        """The mode, and the setpoints now and as far ahead as the controller looks."""
        elapsed, date = self.elapsed + self.clock.time, self.clock.date()
        for key, (mark, value) in (planned := orders.of_schedule(self.file, elapsed, date)).items():
            self.orders.offer("schedule", key, value, mark)
        for key, value in remote.items():
            if (order := self._order(key, value)) is not None:
                self.orders.offer("link", key, order, value.mark)
            elif value.raw is not None:
                raised[f"refused {key}"] = f"the link's {key}, {value.raw!r:.30}, is not valid and is ignored"
        keys = [f"setpoint {measurement.name}" for measurement in self.file.measurements]
        rows = [self.orders.values]
        for ahead in self.clock.dt * np.arange(1, 1 + self.rig.controller.preview * bool(self.file.schedule)):
            then = orders.of_schedule(self.file, elapsed + ahead, date + ahead)
            rows.append(rows[0] | {key: order[1] for key, order in then.items() if order != planned.get(key)})
        return self.orders.values["mode"], np.array([[row[key] for key in keys] for row in rows], float)

    def _order(self, key: str, value: signals.Value) -> Any:
        """What the link has sent, if it is valid."""
        if key == "mode":
            words = {word: mode for code, mode in enumerate(MODES) for word in (mode, f"{code}", f"{code}.0")}
            return words.get(str(value.raw).strip().lower())
        ranges = {f"setpoint {m.name}": m.valid or (-math.inf, math.inf) for m in self.file.measurements}
        bounds = zip(self.file.actuators, self.outputs.lower, self.outputs.upper, strict=True)
        low, high = (ranges | {f"manual {a.name}": (lower, upper) for a, lower, upper in bounds})[key]
        return value.number if low <= value.number <= high else None

    def _advise(
        self, readings: np.ndarray, applied: np.ndarray, setpoints: np.ndarray, skipped: int, raised: dict[str, str]
    ) -> np.ndarray:
        """The controller's action; NaN if there is none to trust."""
        n, k = len(self.file.measurements), self.rig.controller.n_disturbances
        y, disturbance = readings[:n], readings[n:] if k else None
        lost = self.unread + skipped > self.file.patience
        self.unread = self.unread + skipped + 1 if np.isnan(y).all() else 0
        if self.unread > self.file.patience:
            raised["blind"] = "there is no measurement to control with"
            return np.full_like(applied, np.nan)
        try:
            if lost:  # the plant has moved on, and the step from the last reading to this one is not to be learnt
                self.agent.reset()
                applied, self.share = np.where(np.isnan(applied) & (self.last_mode != "advise"), self.held, applied), 0
            for _ in range(0 if lost else skipped):
                self.agent.act(np.nan * y, setpoints, applied, disturbance)
            return self.agent.act(y, setpoints, applied, disturbance)
        except ValueError as error:  # only the published controllers refuse a step
            raised["refused"] = str(error)
            return np.full_like(applied, np.nan)

    def _decide(self, mode: str, advice: np.ndarray, applied: np.ndarray, flags: list[str]) -> tuple[np.ndarray, str]:
        """What the actuators are to hold, and on whose word."""
        outputs, values = self.outputs, self.orders.values
        if mode != self.last_mode or (mode == "auto" and not self.share):
            known = np.where(np.isnan(self.sent), applied, self.sent)
            self.held, self.share = np.where(np.isnan(known), self.held, known), 0
        for i, actuator in enumerate(self.file.actuators):
            key = f"manual {actuator.name}"
            if mode != "manual":  # so that a change to manual holds the actuator, unless a value comes with it
                values[key] = None
            elif (value := actuator.manual if values[key] is None and not self.last_mode else values[key]) is not None:
                self.held[i] = value
        if mode == "advise":
            return applied, "nobody"
        if mode == "manual":
            bounded = np.clip(self.held, outputs.lower, outputs.upper)
            return np.where(self.held == outputs.safe, self.held, bounded), "operator"
        if np.isnan(advice).any() or ("blind" in flags and self.unread):
            self.held, self.share = outputs.safe.copy(), 0
            return self.held, "safe values"
        self.share = min(self.share + 1 / self.file.handover, 1)
        u = np.clip(self.held + self.share * (advice - self.held), outputs.lower, outputs.upper)
        self.held = u if self.share == 1 else self.held
        return u, "backup" if "backup" in flags else self.rig.scheme if self.rig.scheme in ("pid", "lqr") else "learner"

    def _write(self, sample: Sample, u: np.ndarray) -> Sample:
        outputs, commands, meant = self.outputs, list[Command](), np.nan * u
        if sample.driver == "safe values":
            commands, meant = outputs.safe_commands(), u.copy()
        elif sample.mode != "advise":
            commands, meant = outputs.commands(u)
        elif outputs.driven:  # a relay has no value that could be left as it is
            commands = outputs.safe_commands(relays_only=True)
        count = len(commands)
        if self.file.heartbeat and sample.mode != "advise" and np.isfinite(self.sent).all():  # commands get through
            self.beat = 1 - self.beat
            commands.append((self.file.heartbeat, self.beat))
        if self.file.status:
            commands.append((self.file.status, status(self.rig, sample)))
        faults = outputs.send(commands, self._until(WRITING))
        for (point, _), fault in zip(commands, faults, strict=True):
            if fault and not self.connection.fault:
                name = getattr(point, "name", "the heartbeat" if point is self.file.heartbeat else "the status")
                sample.alarms[f"unwritten {name}"] = f"the command to {name} {fault}"
        if sample.mode == "advise":
            outputs.driven &= any(faults[:count])
        else:
            meant[[bool(fault) for fault in faults[:count]]] = np.nan
        self.sent, self.last_mode = meant, sample.mode
        return sample if sample.mode == "advise" else sample._replace(u=meant.tolist())


def status(rig: Rig, sample: Sample) -> Status:
    """The mode's number, plus 4 while a backup drives and 8 during an alarm; or all of it as JSON."""
    code = Status(MODES.index(sample.mode) + 4 * (sample.driver == "backup") + 8 * bool(sample.alarms))
    numbers = (*sample.readings, *sample.u, *sample.setpoints, *sample.advice)
    values = {
        name: value if math.isfinite(value) else None for name, value in zip(rig.columns[1:], numbers, strict=False)
    }
    code.text = json.dumps(
        {"mode": sample.mode, "driver": sample.driver, "alarms": [*sample.alarms.values()], "values": values}
    )
    return code
