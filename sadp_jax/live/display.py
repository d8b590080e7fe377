"""Tell the operator what the loop does, without ever making it wait for the terminal."""

import datetime
import math
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from sadp_jax.live.loop import Sample
from sadp_jax.live.schema import RigFile

EVERY = 1.0  # seconds
DRIVERS = {
    "learner": "the learner drives",
    "backup": "the backup drives",
    "operator": "the operator drives",
    "safe values": "the safe values are sent",
    "nobody": "nothing is written",
}


def _number(value: float) -> str:
    return "missing" if math.isnan(value) else f"{value:.5g}"


def describe(file: RigFile, sample: Sample) -> str:
    """The values, and who drives."""
    n, is_auto = len(file.measurements), sample.mode == "auto"
    measured = zip(file.measurements, sample.readings, sample.setpoints, strict=False)
    parts = [f"{m.name} {_number(y)} (setpoint {wanted:g})" for m, y, wanted in measured]
    parts += [f"{d.name} {_number(value)}" for d, value in zip(file.disturbances, sample.readings[n:], strict=True)]
    for actuator, u, advice in zip(file.actuators, sample.u, sample.advice, strict=True):
        parts.append(f"{actuator.name} {_number(u)}" + ("" if is_auto else f" (advice {_number(advice)})"))
    driver = DRIVERS.get(sample.driver, f"the {sample.driver.upper()} drives")
    return f"{', '.join(parts)}; {sample.mode}: {driver}{', and probes' * (is_auto and 'probing' in sample.flags)}"


class Display:
    """A line a second at most, and one whenever an alarm begins or ends."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self._lines: queue.Queue[str | None] = queue.Queue(1000)
        self._shown: dict[str, str] = {}
        self._recent: dict[str, str] = {}  # an alarm that comes and goes within a second is told once
        self._due, self._say = 0.0, say
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        while (line := self._lines.get()) is not None:
            with suppress(OSError, ValueError):  # a closed pipe or a full disk
                self._say(line)

    def tell(self, text: str, when: float) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(f"{datetime.datetime.fromtimestamp(when):%H:%M:%S}  {text}")

    def show(self, file: RigFile, sample: Sample) -> None:
        self._recent |= sample.alarms
        for key in [key for key in sample.alarms if key not in self._shown]:
            self._shown[key] = sample.alarms[key]
            self.tell(f"ALARM: {sample.alarms[key]}", sample.time)
        if (now := time.monotonic()) >= self._due:
            for key in [key for key in self._shown if key not in self._recent]:
                self.tell(f"over: {self._shown.pop(key)}", sample.time)
            count = f"; {len(self._shown)} alarm{'s' * (len(self._shown) > 1)}" if self._shown else ""
            self.tell(describe(file, sample) + count, sample.time)
            self._due, self._recent = now + 0.9 * EVERY, {}

    def close(self) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(None)
        self._thread.join(2)
