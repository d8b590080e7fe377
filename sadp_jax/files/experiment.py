"""Turn an experiment file into a plant, controllers and a reference schedule."""

import os
import tomllib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sadp_jax import capacity, checks, plants
from sadp_jax.control.controller import Controller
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
    names = ("runs", "steps", "score_from", "seed", "precision", "limit", "reference", "load")
    places = {name: [(given, name)] for name in names}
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
    contents = read_toml(path)
    with schema.place(str(path)):
        return _build(contents, NamedFiles(path.resolve().parent))


def read_toml(path: Path) -> dict[str, Any]:
    """A file's tables, unchecked."""
    text = read_text(path, max_bytes=capacity.EXPERIMENT_BYTES)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path}: not valid TOML: {error}") from None


def simulated_plant(file: Any, steps: int, files: NamedFiles) -> plants.Plant:
    """From a file's `plant`, `noise` and `load`."""
    with schema.place("plant"):
        plant = plant_table.build(file.plant, files)
    with schema.place("noise"):
        plant = plant_table.with_noise(plant, file.noise)
    before = 0.0 if plant.load is None else np.asarray(plant.load)[0]
    return plant_table.with_load(plant, _schedule("load", file.load, steps, plant.n_loads, before))


def _build(contents: Mapping[str, Any], files: NamedFiles) -> Experiment:
    file = schema.validate(contents)
    controller_tables.named(file.controllers)
    given, settings = (plain_copy(file) for _ in range(2))
    if not file.load:
        del settings["load"]  # so that a study begun before there were loads has the same settings, and resumes

    with jax.enable_x64(file.precision == 64):
        plant = simulated_plant(file, file.steps, files)
        given_plant = settings["plant"]
        given_plant |= plant_table.defaults(file.plant, plant, files) | given_plant
        loop = controller_tables.Loop(
            plant.n_outputs, plant.n_inputs, given_plant.get("dt"), plant, given_plant.get("u0", 0)
        )
        with schema.place("cost"):
            cost, settings["cost"] = controller_tables.cost(file.cost, loop, files)
        controllers, builders = controller_tables.build(settings["controllers"], cost, loop, files)
    _warn_of_late_entries(settings)
    levels = {"process": plant.process_noise, "measurement": plant.measurement_noise}
    settings["noise"] = {name: level.tolist() for name, level in levels.items() if level is not None} | given["noise"]
    reference = _schedule("reference", file.reference, file.steps, plant.n_outputs)
    return Experiment(settings, plant, controllers, reference, given, files, builders)


def _warn_of_late_entries(settings: dict[str, Any]) -> None:
    if settings.get("score_from", 0) >= settings["steps"]:
        warnings.warn(f"score_from is after the last of the {settings['steps']} steps, so all are scored", stacklevel=1)
        settings["score_from"] = 0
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


def _schedule(
    name: str, entries: list[schema.ScheduleEntry], steps: int, size: int, before: Any = 0.0
) -> np.ndarray | None:
    if not entries:
        return None
    capacity.require_memory(24 * size * steps, f"a {name} schedule of {steps:,} steps", "ask for fewer steps")
    schedule, last = np.full((steps, size), before, float), -1
    for number, entry in enumerate(entries, 1):
        with schema.place(f"{name}[{number}]"), jax.enable_x64(True):
            if entry.step <= last:
                raise ValueError(f"step must be later than the {last} before it, got {entry.step}")
            schedule[entry.step :], last = np.asarray(checks.vector("value", entry.value, size)), entry.step
    return schedule
