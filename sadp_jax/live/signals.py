"""Between the equipment's raw values and numbers that can be trusted."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from sadp_jax.live.links import RETAINED, Reading
from sadp_jax.live.schema import Point

SWITCHES = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


class Value(NamedTuple):
    """A number, or NaN and the reason."""

    number: float = math.nan
    fault: str = ""
    raw: Any = None
    mark: str = ""


def number(raw: Any) -> float:
    """NaN for anything that is not plainly a finite number or a switch."""
    if isinstance(raw, str):
        text = raw.strip().lower()
        raw = float(text) if _NUMBER.fullmatch(text) else SWITCHES.get(text)
    try:
        return float(raw) if not isinstance(raw, bytes) and math.isfinite(raw) else math.nan
    except (TypeError, ValueError, OverflowError):
        return math.nan


class Inspector:
    """Judges readings. Where a link does not know their age, it is the time since they last changed."""

    def __init__(self) -> None:
        self._changes: dict[tuple[Any, ...], tuple[float, float]] = {}

    def value(self, point: Point, reading: Reading, now: float, *, may_be_retained: bool = False) -> Value:
        if reading.age == math.inf and not may_be_retained:
            return Value(fault=RETAINED)
        if reading.fault:
            return Value(fault=reading.fault)
        value, age, valid = (
            number(reading.value) * point.scale + point.offset,
            reading.age,
            getattr(point, "valid", None),
        )
        if point.max_age is not None and age is None:
            if self._changes.get(place := (point.address, point.field), (None,))[0] != value:
                self._changes[place] = value, now
            age = now - self._changes[place][1]
        if point.max_age is not None and age is not None and age > point.max_age:
            return Value(fault=f"is older than {point.max_age:g} s")
        if not math.isfinite(value):
            return Value(fault=f"is not a number: {reading.value!r:.30}", raw=reading.value, mark=reading.mark)
        if valid and not valid[0] <= value <= valid[1]:
            return Value(fault=f"is {value:.6g}, outside its valid range of {valid[0]:g} to {valid[1]:g}")
        return Value(value, raw=reading.value, mark=reading.mark)


def _is_whole(point: Point) -> bool:
    return "int" in (point.type or "")


def span(point: Point) -> tuple[float, float]:
    """The values that its type can hold."""
    if not _is_whole(point):
        return -math.inf, math.inf
    limits = np.iinfo(str(point.type))
    low, high = sorted(end * point.scale + point.offset for end in (limits.min, limits.max))
    return low, high


def encoded(point: Point, value: float) -> tuple[float, float]:
    """The raw value to write, and the value that it stands for after rounding."""
    raw = (value - point.offset) / point.scale
    raw = round(raw) if _is_whole(point) else raw
    return raw, raw * point.scale + point.offset if _is_whole(point) else value
