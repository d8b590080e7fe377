"""The one interface to equipment, and a thin adapter for each protocol."""

import os
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from sadp_jax.live.schema import Point

if TYPE_CHECKING:
    from sadp_jax.live.clock import Clock
    from sadp_jax.live.rig import Rig


class Reading(NamedTuple):
    """A raw value, or the reason why there is none."""

    value: Any = None
    fault: str = ""
    age: float | None = None  # seconds since the equipment sent it, if the link knows
    mark: str = ""  # tells one message from another with the same value


UNSENT, RETAINED = "has not been sent yet", "is only a retained message"


class Status(int):
    """A code for a place that holds a number, with a `text` for one that holds text."""

    text: str


class Link:
    """One connection. An exception from any method means that it is lost, and that it is closed and opened again.

    One thread at a time calls it. It keeps no command that it could not deliver.
    """

    needed: ClassVar[tuple[str, ...]] = ()  # keys of [link]
    allowed: ClassVar[tuple[str, ...]] = ()
    pushed: ClassVar[bool] = False  # the equipment sends readings unasked, so they go stale by default
    blocks: ClassVar[bool] = True  # a call may have to wait

    def __init__(self, rig: "Rig", clock: "Clock", *, writes: bool) -> None:
        """Check the settings, and touch no equipment."""
        self.table, self.rig, self.clock, self.writes = rig.file.link, rig, clock, writes
        self.timeout = min(max(rig.file.dt, 0.5), 3.0)  # the loop itself waits for less

    @staticmethod
    def usual_type(point: Point, *, written: bool) -> Any:
        """For a point that names none."""
        return None

    def places(self, point: Point) -> set[Any]:
        """All that a point takes up."""
        return {(point.address, point.field)}

    def check(self, point: Point, *, written: bool) -> None:
        """Refuse a point that this protocol cannot have."""

    def open(self) -> None:
        """Connect."""

    def read(self, points: Sequence[Point]) -> list[Reading]:
        """The present value of each."""
        raise NotImplementedError

    def write(self, commands: Sequence[tuple[Point, Any]]) -> list[str]:
        """Send raw values. For each, the reason why it was refused, or nothing."""
        raise NotImplementedError

    def close(self) -> None:
        """Disconnect."""

    def password(self) -> str | None:
        """From the environment."""
        if (name := self.table.password_env) is not None and name not in os.environ:
            raise ValueError("password_env must name an environment variable that is set")  # it may hold the password
        return None if name is None else os.environ[name]

    def path(self, key: str) -> str | None:
        """The file that a key names."""
        if (name := getattr(self.table, key)) is None:
            return None
        if not (found := Path(self.rig.folder, name)).is_file():
            raise ValueError(f"{key}: there is no file {found}")
        return str(found)

    def port(self, default: int) -> int:
        """For TCP."""
        port = default if self.table.port is None else self.table.port
        if type(port) is not int or not 0 < port < 2**16:
            raise ValueError(f"port must be a whole number from 1 to 65535, got {port!r:.40}")
        return port


def adapter(kind: str) -> type[Link]:
    """The class for a `kind` of link."""
    return import_module(f"{__name__}.{kind}").Adapter
