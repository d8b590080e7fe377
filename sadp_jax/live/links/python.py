"""A user's own object, whose attributes or methods are the signals."""

import inspect
from collections.abc import Sequence
from typing import Any

from sadp_jax.live.links import Link, Reading
from sadp_jax.live.schema import Actuator, Point


class Adapter(Link):
    needed = ("object",)

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if ":" not in (reference := str(self.table.object)):
            raise ValueError(f'object must look like "file.py:name" or "module:name", got {reference!r:.40}')
        self.given, self.device = self.rig.files.anything(reference), None
        self.is_maker = inspect.isclass(self.given) or inspect.isroutine(self.given)

    def check(self, point: Point, *, written: bool) -> None:
        if not (point.address or "").isidentifier():
            raise ValueError(f"address must be the name of an attribute or a method, got {point.address!r:.40}")

    def open(self) -> None:
        self.device = self.given() if self.is_maker else self.given

    def close(self) -> None:
        device, self.device = self.device, None
        if self.is_maker and hasattr(device, "close"):
            device.close()  # type: ignore[attr-defined]

    def read(self, points: Sequence[Point]) -> list[Reading]:
        readings, errors = [], []
        for point in points:
            try:
                value = getattr(self.device, str(point.address))
                if callable(value) and isinstance(point, Actuator):  # calling it could set it
                    readings.append(Reading(fault="is a method, so it needs a readback"))
                else:
                    readings.append(Reading(value() if callable(value) else value))
            except Exception as error:
                readings.append(Reading(fault=f"raised {type(error).__name__}: {error}"))
                errors += [error] * isinstance(error, OSError)
        if errors and all(reading.fault for reading in readings):
            raise errors[0]
        return readings

    def write(self, commands: Sequence[tuple[Point, Any]]) -> list[str]:
        return [self._write(str(point.address), value) for point, value in commands]

    def _write(self, name: str, value: Any) -> str:
        try:
            known = inspect.getattr_static(self.device, name)  # a mistyped name must not become a new attribute
            if not inspect.isdatadescriptor(known) and callable(method := getattr(self.device, name)):
                method(value)
            else:
                setattr(self.device, name, value)
        except Exception as error:
            return f"raised {type(error).__name__}: {error}"
        return ""
