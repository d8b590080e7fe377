"""The mode, the setpoints and the manual values. Of the file, the schedule and the link, the last change holds."""

import datetime
from typing import Any

from sadp_jax.live.schema import RigFile


def of_file(file: RigFile) -> dict[str, Any]:
    """What the file itself orders."""
    setpoints = {f"setpoint {m.name}": m.setpoint or 0.0 for m in file.measurements}
    return {"mode": file.mode, **setpoints, **{f"manual {a.name}": a.manual for a in file.actuators}}


def of_schedule(file: RigFile, elapsed: float, date: float) -> dict[str, tuple[str, Any]]:
    """The latest order of each kind, with a mark that tells it from an earlier order of the same value."""
    if file.schedule and isinstance(file.schedule[0].at, datetime.time):
        now = datetime.datetime.fromtimestamp(date)
        yesterday = [(f"{now.date() - datetime.timedelta(1)} {entry.at}", entry) for entry in file.schedule]
        due = yesterday + [(f"{now.date()} {entry.at}", entry) for entry in file.schedule if entry.at <= now.time()]
    else:
        due = [(str(entry.at), entry) for entry in file.schedule if entry.at <= elapsed + 1e-3 * file.dt]
    orders: dict[str, tuple[str, Any]] = {}
    for mark, entry in due:
        orders |= {f"setpoint {name}": (mark, value) for name, value in entry.setpoints.items()}
        orders |= {"mode": (mark, entry.mode)} if entry.mode else {}
    return orders


class Orders:
    """`values` and `seen` are plain JSON, so that a restart does not undo what an operator has set."""

    def __init__(self, values: dict[str, Any] | None = None, seen: dict[str, Any] | None = None) -> None:
        self.values, self.seen = values or {}, seen or {}

    def offer(self, source: str, key: str, value: Any, mark: str = "") -> None:
        """Take a value if it is not the one that this source gave last time, or has a new mark."""
        last = self.seen.get(place := f"{source}: {key}")
        if last is None or last[1] != value or mark not in ("", last[0]):
            self.seen[place], self.values[key] = [mark, value], value
