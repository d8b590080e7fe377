"""The controllers of an experiment file."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import optax

from sadp_jax import checks, plants
from sadp_jax.control.controller import Controller
from sadp_jax.control.cost import Cost, quadratic_cost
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


class Loop(NamedTuple):
    """What a file's controllers are for."""

    n: int
    m: int
    dt: float | None
    plant: plants.Plant | None  # if it is simulated
    u0: Any = 0  # the input at which that is linearised


def named(tables: list[Any]) -> None:
    """Give each table a name of its own."""
    names = [table.name or table.scheme for table in tables]
    for number, (name, table) in enumerate(zip(names, tables, strict=True), 1):
        if names.count(name) > 1 and table.name:
            raise ValueError(f"controllers[{number}].name {name!r} is used twice")
        table.name = f"{name} {number}" if names.count(name) > 1 else name


def cost(table: schema.CostTable, loop: Loop, files: NamedFiles) -> tuple[Cost, dict[str, Any]]:
    """The cost, and its table with the defaults filled in."""
    if table.function is not None:
        schema.only(table.given(), "a function", ("function",))
        return files.function(table.function), table.given()
    weights = {}
    for name, size in (("Q", loop.n), ("R", loop.m)):
        value = np.asarray(table.given().get(name, getattr(loop.plant and loop.plant.cost, name, 1.0)), float)
        if value.shape not in ((), (size,), (size, size)):
            raise ValueError(
                f"{name} must be a number, {size} diagonal entries or {size}×{size}, got shape {value.shape}"
            )
        weights[name] = (value if value.ndim == 2 else np.diag(np.broadcast_to(value, size))).tolist()
    return quadratic_cost(**weights), weights


def build(
    tables: list[dict[str, Any]], cost: Cost, loop: Loop, files: NamedFiles
) -> tuple[dict[str, Controller], dict[str, Callable[..., Controller]]]:
    """Each controller by name, and a function that makes it with other arguments. The tables get the defaults."""
    builders: dict[str, Callable[..., Controller]] = {}
    made: dict[str, Any] = dict.fromkeys(table["name"] for table in tables)
    for number, table in sorted(enumerate(tables, 1), key=lambda entry: "backup" in entry[1]):
        with schema.place(f"controllers[{number}]"):
            builders[table["name"]] = _builder(table, tables, cost, loop, files, made)
            made[table["name"]] = builders[table["name"]]()
            _fill_defaults(table, made[table["name"]])
    for file in (table["prior"]["file"] for table in tables if "file" in table.get("prior", ())):
        if loop.dt and (learnt := files.model(file).dt) and not np.isclose(learnt, loop.dt, rtol=0.01, atol=0):
            warnings.warn(f"the prior {file} has dt = {learnt:g}, but the plant has dt = {loop.dt:g}", stacklevel=1)
    return made, builders


def _builder(
    table: dict[str, Any],
    tables: list[dict[str, Any]],
    cost: Cost,
    loop: Loop,
    files: NamedFiles,
    made: Mapping[str, Any],
) -> Callable[..., Controller]:
    scheme = SCHEMES[table["scheme"]]
    if "dt" in scheme.from_plant.split():
        table.setdefault("dt", loop.dt or 1.0)
    options = {key: value for key, value in table.items() if key in scheme.arguments}
    options |= {"cost": cost, "n_states": loop.n, "n_inputs": loop.m}
    options |= {key: _model(key, table[key], files) for key in ("prior", "model") if key in table}
    if "optimizer" in table:
        options["optimizer"] = OPTIMIZERS[checks.choice("optimizer", table["optimizer"], OPTIMIZERS)]
    options |= {key: files.function(table[key]) for key in ("regressor", "features") if key in table}
    if "backup" in table:
        options["backup"] = _backup(table["backup"], tables, files, made)
    if "model" in scheme.from_plant.split() and "model" not in table:
        if loop.plant is None:
            raise ValueError("model is missing")
        options["model"] = linearised(loop.plant, table.get("u0", loop.u0))
    return lambda **changes: scheme.build(**options | changes)


def _fill_defaults(table: dict[str, Any], made: Any) -> None:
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
