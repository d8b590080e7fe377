"""What a rig file may hold."""

import datetime
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from sadp_jax.files import schema
from sadp_jax.files.schema import Table, Whole

MODES = ("manual", "advise", "auto")  # over a link, also by their places here

Mode = Literal["manual", "advise", "auto"]
Finite = Annotated[float, Field(allow_inf_nan=False)]
Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Period = Annotated[float, Field(gt=0, allow_inf_nan=False)]


def _name(name: str) -> str:
    if not re.fullmatch(r"[^\s=+\-@#\d.](.*\S)?", name) or not name.isprintable() or len(name) > 100:
        raise ValueError(
            "must be up to 100 printable characters, and must not start with a digit or with one of . = + - @ #, "
            f"or the log would take it for a number or a formula; got {name!r:.40}"
        )
    return name


def _range(ends: list[float]) -> list[float]:
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise ValueError(f"must be [lowest, highest], got {ends}")
    return ends


def _scale(scale: float) -> float:
    if not scale:
        raise ValueError("must not be 0")
    return scale


def _time(at: Any) -> Any:
    if isinstance(at, str) and re.fullmatch(r"\d\d?:\d\d(:\d\d)?", at):
        return datetime.time.fromisoformat(at if at[2] == ":" else f"0{at}")
    if not isinstance(at, datetime.time) and (type(at) not in (int, float) or not 0 <= at < 1e12):
        raise ValueError(f'must be seconds from the first start, or a time of day such as "06:30", got {at!r:.40}')
    return at


class Point(Table):
    """A place on the equipment, and how its raw number is read: value = raw · scale + offset."""

    address: Annotated[str | None, BeforeValidator(lambda a: str(a) if type(a) is int else a)] = None
    field: str | None = None
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64"] | None = None
    word_order: Literal["big", "little"] = "big"
    scale: Annotated[Finite, AfterValidator(_scale)] = 1.0
    offset: Finite = 0.0
    max_age: Period | None = None


def _point(value: Any) -> Any:
    return {"address": value} if isinstance(value, str | int) else value


OtherPoint = Annotated[Point | None, BeforeValidator(_point)]
Range = Annotated[list[float], AfterValidator(_range)]


class Signal(Point):
    name: Annotated[str, AfterValidator(_name)]


class Disturbance(Signal):
    valid: Range | None = None


class Measurement(Disturbance):
    setpoint: Finite | None = None
    setpoint_from: OtherPoint = None


class RelayTable(Table):
    min_on: Seconds = 0.0
    min_off: Seconds = 0.0
    on: Any = None
    off: Any = None


class Actuator(Signal):
    safe: Finite
    readback: OtherPoint = None
    manual: Finite | None = None
    manual_from: OtherPoint = None
    relay: Annotated[RelayTable | None, BeforeValidator(lambda v: {} if v is True else None if v is False else v)] = (
        None
    )


class LinkTable(Table):
    kind: Literal["modbus", "mqtt", "opcua", "serial", "python", "simulated"]
    host: str | None = None
    port: Any = None
    unit: Annotated[Whole, Field(ge=0, le=255)] | None = None
    url: str | None = None
    baud: Annotated[Whole, Field(gt=0)] | None = None
    object: str | None = None
    experiment: str | None = None
    speed: Annotated[float, Field(gt=0)] | None = None
    username: str | None = None
    password_env: str | None = None
    tls: bool | None = None
    ca: str | None = None
    certificate: str | None = None
    key: str | None = None
    server_certificate: str | None = None


class Entry(Table):
    at: Annotated[Any, BeforeValidator(_time)]
    mode: Mode | None = None
    setpoints: dict[str, Finite] = Field(default_factory=dict)


class RigFile(Table):
    version: Whole = schema.VERSION
    dt: Annotated[float, Field(ge=1e-3, le=1e6)]
    mode: Mode = "advise"
    controller: str | None = None
    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 0
    patience: Annotated[Whole, Field(ge=0)] = 10
    handover: Annotated[Whole, Field(ge=1)] = 10
    save_every: Period = 60.0
    mode_from: OtherPoint = None
    heartbeat: OtherPoint = None
    status: OtherPoint = None
    link: LinkTable
    measurements: Annotated[list[Measurement], Field(min_length=1)]
    disturbances: list[Disturbance] = Field(default_factory=list)
    actuators: Annotated[list[Actuator], Field(min_length=1)]
    schedule: list[Entry] = Field(default_factory=list)
    cost: schema.CostTable = schema.CostTable()
    controllers: Annotated[list[schema.ControllerTable], Field(min_length=1)]
    plant: schema.PlantTable | None = None
    noise: schema.NoiseTable = schema.NoiseTable()
    load: list[schema.ScheduleEntry] = Field(default_factory=list)


TABLES: dict[str, type[Table]] = {
    "": RigFile,
    "link": LinkTable,
    "measurements": Measurement,
    "disturbances": Disturbance,
    "actuators": Actuator,
    "schedule": Entry,
    "relay": RelayTable,
    **{name: table for name, table in schema.TABLES.items() if name not in ("", "reference")},
    **dict.fromkeys(("heartbeat", "status", "mode_from", "setpoint_from", "manual_from", "readback"), Point),
}
