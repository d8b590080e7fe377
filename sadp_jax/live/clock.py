"""A clock whose ticks are counted from one start, so that it does not drift."""

import math
import time


def _now() -> float:
    """Unlike the monotonic clock, this one counts the time for which the machine has slept."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic()


class Clock:
    """`time` is in the plant's seconds since the start, and is what was last waited for."""

    def __init__(self, dt: float, speed: float = 1.0) -> None:
        self.dt, self.speed, self.stopped = dt, speed, False  # a signal's handler sets the last
        self.start()

    def start(self, not_before: float = 0.0) -> None:
        """Count from now. A simulation that has run ahead of the calendar goes on from `not_before`."""
        self._origin, self.epoch = _now(), max(time.time(), not_before)
        self.tick, self.time, self.missed = -1, 0.0, 0

    def left(self, moment: float) -> float:
        """The real seconds until a moment."""
        return self._origin + moment / self.speed - _now() if math.isfinite(self.speed) else 0.0

    def date(self) -> float:
        """Seconds since 1970, for a schedule by the time of day."""
        return time.time() if self.speed == 1 else self.epoch + self.time

    def wait(self, moment: float) -> bool:
        """Whether the moment came before the order to stop."""
        while not self.stopped and (left := self.left(moment)) > 0:
            time.sleep(min(left, 0.1))
        self.time = moment
        return not self.stopped

    def advance(self) -> int | None:
        """Wait for the next tick, and return how many were skipped as over half a period late; None to stop."""
        if not self.wait((self.tick + 1) * self.dt):
            return None
        late = -self.left(self.time) if self.speed == 1 else 0  # a fast simulation waits for the loop
        skipped = max(math.ceil(late / self.dt - 0.5), 0)
        self.tick, self.missed = self.tick + 1 + skipped, self.missed + skipped
        return skipped if self.wait(self.tick * self.dt) else None
