"""The controllers of an experiment file."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import optax

from sadp_jax import checks, plants
from sadp_jax.control.baselines.lqr import lqr
from sadp_jax.control.baselines.pid import pid
from sadp_jax.control.controller import Controller, known_sizes
from sadp_jax.control.cost import Cost
from sadp_jax.control.nonlinear.build import nonlinear_controller
from sadp_jax.control.practical.build import controller
from sadp_jax.control.published.build import paper_controller
from sadp_jax.files import schema
from sadp_jax.files.named import NamedFiles
from sadp_jax.plants.linearisation import linearised

OPTIMIZERS = {"sgd": optax.sgd, "adam": optax.adam, "rmsprop": optax.rmsprop, "adagrad": optax.adagrad}
MAKERS: dict[str, Callable[..., Controller]] = {
    "practical": controller,
    "nonlinear": nonlinear_controller,
    "pid": pid,
    "lqr": lqr,
}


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
    scheme = table["scheme"]
    if scheme == "pid":
        table.setdefault("dt", settings["plant"].get("dt", 1.0))
    options = {
        key: value for key, value in table.items() if key != "name" and (key != "scheme" or scheme not in MAKERS)
    }
    options |= {"cost": cost, "n_states": plant.n_outputs, "n_inputs": plant.n_inputs}
    options |= {key: _model(key, table[key], files) for key in ("prior", "model") if key in table}
    if "optimizer" in table:
        options["optimizer"] = OPTIMIZERS[checks.choice("optimizer", table["optimizer"], OPTIMIZERS)]
    options |= {key: files.function(table[key]) for key in ("regressor", "features") if key in table}
    if "backup" in table:
        options["backup"] = _backup(table["backup"], settings["controllers"], files, made)
    if scheme == "lqr" and "model" not in table:
        options["model"] = linearised(plant, table.get("u0", settings["plant"].get("u0", 0)))
    return lambda **changes: MAKERS.get(scheme, paper_controller)(**options | changes)


def fill_defaults(table: dict[str, Any], made: Any) -> None:
    """Write down what was left out, so that a later release with other defaults still repeats the experiment."""
    defaults: dict[str, Any]
    if table["scheme"] in MAKERS:
        defaults = {name: getattr(made.actor, name).tolist() for name in ("u_min", "u_max", "u0")} | {"model": None}
    else:
        defaults = {"horizon": made.actor.horizon, "through_model": made.actor.through_model, "optimizer": "sgd"}
    if table["scheme"] == "practical":
        lags = made.estimator.history(*known_sizes(made)).lags
        defaults |= {"probe": made.actor.probe.tolist(), "horizon": made.actor.horizon}
        defaults["max_lags" if table.get("lags") == "auto" else "lags"] = lags
    if table["scheme"] == "nonlinear":
        defaults |= {"probe": made.actor.probe.tolist(), "angles": []}
    arguments = inspect.signature(MAKERS.get(table["scheme"], paper_controller)).parameters
    for name in schema.table_for(table).model_fields:
        if name not in table and (default := defaults.get(name, arguments[name].default)) is not None:
            table[name] = default
