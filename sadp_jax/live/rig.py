"""Turn a rig file into a controller and a checked list of signals."""

import datetime
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path

import numpy as np

from sadp_jax import checks
from sadp_jax.control.controller import Controller
from sadp_jax.control.schemes import SCHEMES
from sadp_jax.control.specification import interval
from sadp_jax.files import controllers as controller_tables
from sadp_jax.files import experiment, schema
from sadp_jax.files.named import NamedFiles
from sadp_jax.live import links, signals
from sadp_jax.live.clock import Clock
from sadp_jax.live.schema import TABLES, Actuator, Point, RigFile
from sadp_jax.plants import Plant

# What an edit of the file may change while it runs.
EDITABLE = {
    **dict.fromkeys(
        ("mode", "controller", "patience", "handover", "save_every", "schedule", "cost", "controllers"), True
    ),
    "measurements": {"__all__": {"setpoint", "valid"}},
    "disturbances": {"__all__": {"valid"}},
    "actuators": {"__all__": {"manual", "safe"}},
}


@dataclass(frozen=True, eq=False)
class Rig:
    """A checked rig file."""

    path: Path
    file: RigFile
    files: NamedFiles
    controller: Controller
    scheme: str
    plant: Plant | None

    @property
    def folder(self) -> Path:
        return self.path.resolve().parent

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The controller's, or for one without any what the actuators' types can hold."""
        spec, held = self.controller.spec, np.transpose([signals.span(actuator) for actuator in self.file.actuators])
        lower, upper = (-np.inf, np.inf) if spec is None else spec.bounds
        return np.where(np.isfinite(lower), lower, held[0]), np.where(np.isfinite(upper), upper, held[1])

    def points(self) -> Iterator[tuple[str, Point, bool]]:
        """Each point with its place in the file, and whether it is written."""
        for key in ("mode_from", "heartbeat", "status"):
            if point := getattr(self.file, key):
                yield key, point, key != "mode_from"
        for group in ("measurements", "disturbances", "actuators"):
            for number, table in enumerate(getattr(self.file, group), 1):
                yield f"{group}[{number}]", table, group == "actuators"
                for key in ("setpoint_from", "manual_from", "readback"):
                    if point := getattr(table, key, None):
                        yield f"{group}[{number}].{key}", point, False

    @property
    def read_points(self) -> list[Point]:
        """All that may be read. An actuator's own address shows what another controller has set."""
        return [point for place, point, _ in self.points() if place not in ("heartbeat", "status")]

    @property
    def columns(self) -> list[str]:
        """Those of the log."""
        file = self.file
        named = (*file.measurements, *file.disturbances, *file.actuators)
        further = (*(f"{m.name} setpoint" for m in file.measurements), *(f"{a.name} advice" for a in file.actuators))
        return ["time", *(signal.name for signal in named), *further, "mode", "driver", "flags"]

    def link(self, clock: Clock, *, writes: bool) -> links.Link:
        """A link that is not open yet, once it has checked each point."""
        with schema.place(str(self.path)):
            with schema.place("link"):
                link = links.adapter(self.file.link.kind)(self, clock, writes=writes)
            for place, point, written in self.points():
                with schema.place(place):
                    link.check(point, written=written)
            _check_overlaps(self, link)
            _check_actuators(self)
        return link


def load(path: Path, running: Rig | None = None) -> Rig:
    """Read and check a rig file. The Python files and models that a `running` one has read are not read again."""
    contents, files = experiment.read_toml(path), running.files if running else NamedFiles(path.resolve().parent)
    with schema.place(str(path)):
        file = schema.validate(contents, TABLES)
        adapter = links.adapter(file.link.kind)
        schema.only(file.link.given("kind"), f"a link of the kind {file.link.kind}", adapter.needed, adapter.allowed)
        plant = _plant(file, path.parent, files)
        rig = Rig(path, file, files, *_controller(file, plant, files), plant)
        _settle_points(rig, adapter)
        _check_names(rig)
        _check_setpoints(file)
        if running:
            _require_same_equipment(rig, running)
    return rig


def _plant(file: RigFile, folder: Path, files: NamedFiles) -> Plant | None:
    if file.link.kind != "simulated":
        return None  # a [plant] may stay in the file, for trying things out
    if (file.plant is None) == (file.link.experiment is None):
        raise ValueError("a simulated link needs either a [plant] or an experiment")
    if file.plant is None:
        source = experiment.load_experiment(folder / str(file.link.experiment))
        plant, dt = source.plant, source.settings["plant"].get("dt")
    else:
        plant, dt = (
            experiment.simulated_plant(file, 1 + max((e.step for e in file.load), default=0), files),
            file.plant.dt,
        )
    if dt and not np.isclose(dt, file.dt, rtol=1e-6, atol=0):
        raise ValueError(f"dt is {file.dt:g}, but the plant's is {dt:g}")
    counts = len(file.measurements), len(file.actuators)
    if counts != (plant.n_outputs, plant.n_inputs) or len(file.disturbances) > plant.n_loads:
        raise ValueError(
            f"the plant has {plant.n_outputs} outputs, {plant.n_inputs} inputs and {plant.n_loads} loads, but the file "
            f"has {counts[0]} measurements, {counts[1]} actuators and {len(file.disturbances)} disturbances"
        )
    return plant


def _controller(file: RigFile, plant: Plant | None, files: NamedFiles) -> tuple[Controller, str]:
    controller_tables.named(file.controllers)
    tables, safe = experiment.plain_copy(file.controllers), np.array([actuator.safe for actuator in file.actuators])
    names = [table["name"] for table in tables]
    backups = [table.get("backup") for table in tables]
    first = next((name for name in names if name not in backups), names[0])
    chosen = tables[names.index(checks.choice("controller", file.controller or first, names))]
    if SCHEMES[chosen["scheme"]].kind == "reward":
        raise ValueError("a rig gives no reward, so the scheme reward cannot run on one")
    k = len(file.disturbances)
    if "n_disturbances" in SCHEMES[chosen["scheme"]].arguments and chosen.setdefault("n_disturbances", k) not in (0, k):
        raise ValueError(f"n_disturbances is {chosen['n_disturbances']}, but the file has {k} disturbances")
    for number, table in enumerate(tables, 1):
        if "u0" in SCHEMES[table["scheme"]].arguments and "u0" not in table:  # where an input rests after a fault
            with schema.place(f"controllers[{number}]"):
                bounds = interval("u", table.get("u_min"), table.get("u_max"), len(safe))
                table["u0"] = np.clip(safe, *bounds).tolist()
    loop = controller_tables.Loop(len(file.measurements), len(safe), file.dt, plant)
    with schema.place("cost"):
        cost, _ = controller_tables.cost(file.cost, loop, files)
    return controller_tables.build(tables, cost, loop, files)[0][chosen["name"]], chosen["scheme"]


def _settle_points(rig: Rig, adapter: type[links.Link]) -> None:
    """Fill in what a point leaves out."""
    file = rig.file
    for signal in (*file.measurements, *file.disturbances, *file.actuators):
        if file.link.kind == "simulated":
            signal.address = signal.address or signal.name
        signal.type = signal.type or adapter.usual_type(signal, written=isinstance(signal, Actuator))
        for point in filter(None, (getattr(signal, key, None) for key in ("setpoint_from", "manual_from", "readback"))):
            for key in {"type", "word_order", "scale", "offset"} - point.model_fields_set:
                setattr(point, key, getattr(signal, key))
    for point in (*file.measurements, *file.disturbances, *(a.readback for a in file.actuators if a.readback)):
        point.max_age = point.max_age or (max(2 * file.dt, 0.1) if adapter.pushed else None)
    for place, point, written in rig.points():
        if point.address is None:
            raise ValueError(f"{place}.address is missing")
        if point.field is not None and file.link.kind != "mqtt":
            raise ValueError(f"{place}.field is only for JSON over MQTT: give the field as the address")
        point.type = point.type or adapter.usual_type(point, written=written)


def _check_overlaps(rig: Rig, link: links.Link) -> None:
    for (place, point, written), (other, second, _) in permutations(rig.points(), 2):
        if written and other != f"{place}.readback" and link.places(point) & link.places(second):
            raise ValueError(f"{place} would write to {point.address!r}, and so over {other}")


def _check_names(rig: Rig) -> None:
    columns = [name.casefold() for name in rig.columns]
    if twice := [name for name in rig.columns if columns.count(name.casefold()) > 1]:
        raise ValueError(f"the name {twice[0]!r} is used twice, or is that of another column of the log")


def _check_setpoints(file: RigFile) -> None:
    measurements = {measurement.name: measurement for measurement in file.measurements}
    given = [(f"measurements[{k}].setpoint", m.name, m.setpoint) for k, m in enumerate(file.measurements, 1)]
    for number, entry in enumerate(file.schedule, 1):
        before, place = file.schedule[max(number - 2, 0)], f"schedule[{number}]"
        if isinstance(entry.at, datetime.time) != isinstance(before.at, datetime.time) or (
            number > 1 and entry.at <= before.at
        ):
            raise ValueError(f"{place}.at must be later than the entry before it, and in the same form")
        given += [
            (f"{place}.setpoints", checks.choice(f"{place}.setpoints", name, measurements), value)
            for name, value in entry.setpoints.items()
        ]
    for place, name, value in given:
        if value is not None and (valid := measurements[name].valid) and not valid[0] <= value <= valid[1]:
            raise ValueError(f"{place} is {value:g}, which is outside the valid range {valid}")
    if all(measurement.setpoint is None for measurement in file.measurements):
        raise ValueError("measurements[1].setpoint is missing; one that is left out beside others is 0")


def _check_actuators(rig: Rig) -> None:
    for number, (actuator, lower, upper) in enumerate(zip(rig.file.actuators, *rig.bounds, strict=True), 1):
        place, (least, most) = f"actuators[{number}]", signals.span(actuator)
        if actuator.relay is not None:
            if rig.controller.spec is None or not np.isfinite(np.asarray(rig.controller.spec.bounds)).all():
                raise ValueError(f"{place} is a relay, so the controller needs u_min and u_max, which mean off and on")
            if actuator.safe not in (lower, upper):
                raise ValueError(f"{place}.safe must be {lower:g} for off or {upper:g} for on, as it is a relay")
            states = actuator.relay.on, actuator.relay.off
            kinds = int | float | None if rig.file.link.kind in ("modbus", "simulated") else int | float | str | None
            if not all(isinstance(state, kinds) for state in states):
                raise ValueError(f"{place}.relay has an on or an off that this link cannot send")
            continue
        if str(actuator.address).startswith("coil:") and rig.file.link.kind == "modbus":
            raise ValueError(f"{place} is a coil, which is on or off: give it relay = true")
        for name, value in (("safe", actuator.safe), ("u_min", lower), ("u_max", upper)):
            if not least - abs(actuator.scale) / 4 <= value <= most + abs(actuator.scale) / 4:
                raise ValueError(
                    f"{place}: {name} is {value:g}, but its type and scale hold only {least:g} to {most:g}"
                )
        if actuator.manual is not None and not lower <= actuator.manual <= upper:
            raise ValueError(f"{place}.manual is {actuator.manual:g}, which is outside u_min and u_max")


def _require_same_equipment(rig: Rig, running: Rig) -> None:
    if rig.plant is None:
        rig.link(Clock(rig.file.dt), writes=False)
    _check_actuators(rig)
    old, new = (one.file.model_dump(exclude=EDITABLE) for one in (running, rig))  # type: ignore[arg-type]
    if changed := [key for key in new if new[key] != old[key]]:
        raise ValueError(f"{changed[0]} has changed in a way that needs a restart")
