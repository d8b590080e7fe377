"""Turn an experiment file into a plant, controllers and a reference schedule."""

import os
import tomllib
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sadp_jax import capacity, checks, plants
from sadp_jax.control.controller import Controller
from sadp_jax.control.cost import Cost, quadratic_cost
from sadp_jax.files import controllers as controller_tables
from sadp_jax.files import plant as plant_table
from sadp_jax.files import schema
from sadp_jax.files.named import NamedFiles
from sadp_jax.files.text import read_text


@dataclass(frozen=True, eq=False)
class Experiment:
    """A checked experiment, made by `load_experiment`.

    Attributes:
        settings: The file's contents with the defaults filled in.
        plant: The plant, with its noise and its load.
        controllers: The controllers by name.
        reference: The schedule, shape (steps, n), or None.
    """

    settings: dict[str, Any]
    plant: plants.Plant
    controllers: dict[str, Controller]
    reference: np.ndarray | None
    _given: dict[str, Any]
    _files: NamedFiles
    _builders: dict[str, Callable[..., Controller]]

    @property
    def limits(self) -> dict[str, dict[str, Any]]:
        """The `y_min` and `y_max` that each controller is judged by: its own, or else the first that any has."""
        own = {t["name"]: {key: t[key] for key in ("y_min", "y_max") if key in t} for t in self.settings["controllers"]}
        return {name: found or next(filter(None, own.values()), {}) for name, found in own.items()}

    def with_settings(self, changes: Mapping[str, Any]) -> "Experiment":
        """A copy with other settings.

        A key is a path such as "steps", "noise.measurement" or "controllers.NAME.beta". A controller's setting
        alone, such as "beta", changes every controller that has it.
        """
        given = plain_copy(self._given)
        for key, value in changes.items():
            for table, name in _places(given, key):
                table[name] = value.tolist() if hasattr(value, "tolist") else value
        return _build(given, self._files)


def _places(given: dict[str, Any], key: str) -> list[tuple[dict[str, Any], str]]:
    places = {name: [(given, name)] for name in ("runs", "steps", "seed", "precision", "limit", "reference", "load")}
    for title in ("plant", "noise", "cost"):
        places |= {f"{title}.{name}": [(given[title], name)] for name in schema.TABLES[title].model_fields}
    for table in given["controllers"]:
        for name in schema.table_for(table).model_fields.keys() - {"name"}:
            places[f"controllers.{table['name']}.{name}"] = [(table, name)]
            places.setdefault(name, []).append((table, name))
    if key not in places:
        raise ValueError(f"the experiment has no setting {key!r}; did you mean {checks.nearest(key, places)!r}?")
    return places[key]


def load_experiment(source: str | os.PathLike[str] | Mapping[str, Any] | Experiment) -> Experiment:
    """Read and check an experiment: a TOML file, or a dict with the same keys, in which functions may be given as such.

    A file that names Python files runs them, so read only experiments that you trust.
    """
    if isinstance(source, Experiment):
        return source
    if isinstance(source, Mapping):
        return _build(source, NamedFiles(Path.cwd()))
    path = Path(source)
    text = read_text(path, max_bytes=capacity.EXPERIMENT_BYTES)
    with _place(str(path)):
        try:
            contents = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise ValueError(f"not valid TOML: {error}") from None
        return _build(contents, NamedFiles(path.resolve().parent))


@contextmanager
def _place(name: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError) as error:
        raise ValueError(f"{name}: {error}") from error


def _build(contents: Mapping[str, Any], files: NamedFiles) -> Experiment:
    file = schema.validate(contents)
    names = [table.name or table.scheme for table in file.controllers]
    for number, (name, table) in enumerate(zip(names, file.controllers, strict=True), 1):
        if names.count(name) > 1 and table.name:
            raise ValueError(f"controllers[{number}].name {name!r} is used twice")
        table.name = f"{name} {number}" if names.count(name) > 1 else name
    given, settings = (plain_copy(file) for _ in range(2))
    if not file.load:
        del settings["load"]  # so that a study begun before there were loads has the same settings, and resumes

    with jax.enable_x64(file.precision == 64):
        with _place("plant"):
            plant = plant_table.build(file.plant, files)
        with _place("noise"):
            plant = plant_table.with_noise(plant, file.noise)
        before = 0.0 if plant.load is None else np.asarray(plant.load)[0]
        plant = plant_table.with_load(plant, _schedule("load", file.load, file.steps, plant.n_loads, before))
        with _place("cost"):
            cost, settings["cost"] = _cost(file.cost, plant, files)
        settings["plant"] |= plant_table.defaults(file.plant, plant, files) | settings["plant"]
        builders: dict[str, Callable[..., Controller]] = {}
        controllers: dict[str, Any] = dict.fromkeys(table["name"] for table in settings["controllers"])
        for number, table in sorted(enumerate(settings["controllers"], 1), key=lambda entry: "backup" in entry[1]):
            with _place(f"controllers[{number}]"):
                builders[table["name"]] = controller_tables.builder(table, settings, cost, plant, files, controllers)
                controllers[table["name"]] = builders[table["name"]]()
                controller_tables.fill_defaults(table, controllers[table["name"]])
    _warn_of_likely_slips(settings, files)
    levels = {"process": plant.process_noise, "measurement": plant.measurement_noise}
    settings["noise"] = {name: level.tolist() for name, level in levels.items() if level is not None} | given["noise"]
    reference = _schedule("reference", file.reference, file.steps, plant.n_outputs)
    return Experiment(settings, plant, controllers, reference, given, files, builders)


def _warn_of_likely_slips(settings: dict[str, Any], files: NamedFiles) -> None:
    period = settings["plant"].get("dt")
    for file in (table["prior"]["file"] for table in settings["controllers"] if "file" in table.get("prior", ())):
        if period and (learnt := files.model(file).dt) and not np.isclose(learnt, period, rtol=0.01, atol=0):
            warnings.warn(f"the prior {file} has dt = {learnt:g}, but the plant has dt = {period:g}", stacklevel=1)
    for name in ("reference", "load"):
        for number, entry in enumerate(settings.get(name, ()), 1):
            if entry["step"] >= settings["steps"]:
                warnings.warn(f"{name}[{number}] starts after the last of the {settings['steps']} steps", stacklevel=1)


def plain_copy(value: Any) -> Any:
    """Tables as new dicts and lists. Functions stay the same objects, so that what was compiled for them is found."""
    if isinstance(value, schema.Table):
        value = value.given()
    if isinstance(value, dict):
        return {key: plain_copy(entry) for key, entry in value.items()}
    return [plain_copy(entry) for entry in value] if isinstance(value, list) else value


def _cost(table: schema.CostTable, plant: plants.Plant, files: NamedFiles) -> tuple[Cost, dict[str, Any]]:
    if table.function is not None:
        schema.only(table.given(), "a function", ("function",))
        return files.function(table.function), table.given()
    weights = {}
    for name, size in (("Q", plant.n_outputs), ("R", plant.n_inputs)):
        value = np.asarray(table.given().get(name, getattr(plant.cost, name, 1.0)), float)
        if value.shape not in ((), (size,), (size, size)):
            raise ValueError(
                f"{name} must be a number, {size} diagonal entries or {size}×{size}, got shape {value.shape}"
            )
        weights[name] = (value if value.ndim == 2 else np.diag(np.broadcast_to(value, size))).tolist()
    return quadratic_cost(**weights), weights


def _schedule(
    name: str, entries: list[schema.ScheduleEntry], steps: int, size: int, before: Any = 0.0
) -> np.ndarray | None:
    if not entries:
        return None
    capacity.require_memory(24 * size * steps, f"a {name} schedule of {steps:,} steps", "ask for fewer steps")
    schedule, last = np.full((steps, size), before, float), -1
    for number, entry in enumerate(entries, 1):
        with _place(f"{name}[{number}]"), jax.enable_x64(True):
            if entry.step <= last:
                raise ValueError(f"step must be later than the {last} before it, got {entry.step}")
            schedule[entry.step :], last = np.asarray(checks.vector("value", entry.value, size)), entry.step
    return schedule
