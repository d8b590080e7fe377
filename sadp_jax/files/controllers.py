"""The controllers of an experiment file."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import optax

from sadp_jax import checks, plants
from sadp_jax.control.controller import Controller
from sadp_jax.control.cost import Cost
from sadp_jax.control.schemes import SCHEMES, setting
from sadp_jax.files import schema
from sadp_jax.files.named import NamedFiles
from sadp_jax.plants.linearisation import linearised

OPTIMIZERS = {"sgd": optax.sgd, "adam": optax.adam, "rmsprop": optax.rmsprop, "adagrad": optax.adagrad}


def _model(key: str, table: dict[str, Any], files: NamedFiles) -> Any:
    if "file" in table:
        schema.only(table, f"a {key} from a file", ("file",))
        return files.model(table["file"])
    schema.only(table, f"a {key} without a file", ("A", "B"), ("offset",))
    return table["A"], table["B"], table.get("offset")


def _backup(given: Any, tables: list[dict[str, Any]], files: NamedFiles, made: Mapping[str, Any]) -> Any:
    if callable(given) or (given not in made and ".py:" in given):
        return files.function(given)
    name = checks.choice("backup", given, made)
    if any(table["name"] == name and "backup" in table for table in tables):
        raise ValueError(f"the backup {name!r} has a backup itself")
    return made[name]


def builder(
    table: dict[str, Any],
    settings: dict[str, Any],
    cost: Cost,
    plant: plants.Plant,
    files: NamedFiles,
    made: Mapping[str, Any],
) -> Callable[..., Controller]:
    """A function that makes the table's controller, with any of its arguments replaced. A backup is one of `made`."""
    scheme = SCHEMES[table["scheme"]]
    if "dt" in scheme.from_plant.split():
        table.setdefault("dt", settings["plant"].get("dt", 1.0))
    options = {key: value for key, value in table.items() if key in scheme.arguments}
    options |= {"cost": cost, "n_states": plant.n_outputs, "n_inputs": plant.n_inputs}
    options |= {key: _model(key, table[key], files) for key in ("prior", "model") if key in table}
    if "optimizer" in table:
        options["optimizer"] = OPTIMIZERS[checks.choice("optimizer", table["optimizer"], OPTIMIZERS)]
    options |= {key: files.function(table[key]) for key in ("regressor", "features") if key in table}
    if "backup" in table:
        options["backup"] = _backup(table["backup"], settings["controllers"], files, made)
    if "model" in scheme.from_plant.split() and "model" not in table:
        options["model"] = linearised(plant, table.get("u0", settings["plant"].get("u0", 0)))
    return lambda **changes: scheme.build(**options | changes)


def fill_defaults(table: dict[str, Any], made: Any) -> None:
    """Write down what was left out, so that a later release with other defaults still repeats the experiment."""
    scheme = SCHEMES[table["scheme"]]
    defaults = {name: argument.default for name, argument in scheme.arguments.items()} | {
        "optimizer": "sgd",
        "angles": [],
    }
    for name in scheme.resolved.split():
        defaults[name.removeprefix("actor.")] = np.asarray(setting(made, name)).tolist()
    if table.get("lags") == "auto":
        defaults["max_lags"] = defaults["lags"]
    for name in schema.table_for(table).model_fields:
        if name not in table and defaults[name] is not None and defaults[name] is not inspect.Parameter.empty:
            table[name] = defaults[name]
