"""Time-proportioning: an on/off actuator follows a fractional command in the mean."""

import math
from dataclasses import dataclass


@dataclass
class Relay:
    """What the least times keep it from giving is owed, and made up later."""

    min_on: float
    min_off: float
    is_on: bool = False
    since: float = 0.0  # the last switch. After a start that is not known, so the least off time is waited out
    owed: float = 0.0  # seconds of on time

    def switch(self, is_on: bool, now: float) -> None:
        if is_on != self.is_on:
            self.is_on, self.since = is_on, now

    def plan(self, duty: float, now: float, dt: float) -> list[tuple[float, bool]]:
        """The state at `now`, and at most one switch before the next sample."""
        if duty in (0, 1):  # nothing is made up against a command to stay off, or on
            self.owed = 0
        wanted, least = self.owed + duty * dt, (self.min_off, self.min_on)
        is_free = now - self.since >= least[self.is_on] - 1e-9 * dt
        # A new state must last its least time, so it begins only once half of that is called for.
        called_for = dt - wanted if self.is_on else wanted
        stays = dt - called_for
        worth = duty == (not self.is_on) or called_for > max(least[not self.is_on] / 2, 0.01 * dt)
        plan, end = [(now, self.is_on)], now + dt
        if worth:
            at = max(now + (stays if stays > 0.01 * dt else 0), now if is_free else self.since + least[self.is_on])
            if at < end - 0.01 * dt:
                plan = [*(plan if at > now else ()), (at, not self.is_on)]
        ends = [*(at for at, _ in plan[1:]), end]
        self.owed = wanted - math.fsum(until - at for (at, is_on), until in zip(plan, ends, strict=True) if is_on)
        return plan
