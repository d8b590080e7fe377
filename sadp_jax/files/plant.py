"""The plant of an experiment file, with its noise and its load."""

import inspect
from dataclasses import replace
from typing import Any

import numpy as np

from sadp_jax import checks, plants
from sadp_jax.files import schema
from sadp_jax.files.named import NamedFiles
from sadp_jax.models.systems import TransferFunction, require_period
from sadp_jax.plants.plant import SampledDynamics
from sadp_jax.plants.signals import load_schedule

EVERY_PLANT = ("x0", "delay", "u0")
OWN_PLANT = (*EVERY_PLANT, "n_disturbances")


def build(table: schema.PlantTable, files: NamedFiles) -> plants.Plant:
    """The plant that the table describes, in whichever of its forms."""
    given = table.given()
    options = table.given("name", "function", "system", "num", "den", "discrete", "model")
    if table.model is not None:
        schema.only(given, "a model", ("model",), (*EVERY_PLANT, "dt"))
        model = files.model(table.model)
        require_period("the model", model.dt, options.pop("dt", None))
        return plants.from_model(model, **options)
    if table.system is not None:
        schema.only(given, "a system", ("system",), (*OWN_PLANT, "dt"))
        return plants.from_system(files.system(table.system), **options)
    if table.num is not None or table.den is not None:
        needed = ("num", "den") if table.discrete else ("num", "den", "dt")
        schema.only(given, "a transfer function", needed, (*OWN_PLANT, "dt", "discrete"))
        return plants.from_system(TransferFunction(table.num, table.den, bool(table.discrete)), **options)
    if isinstance(table.output, str):
        options["output"] = files.function(table.output)
    if table.name is not None:
        make = plants.BUILT_IN[checks.choice("name", table.name, plants.BUILT_IN)]
        sampling = ("dt", "substeps") if "dt" in inspect.signature(make).parameters else ()
        schema.only(given, f"the built-in plant {table.name}", ("name",), (*EVERY_PLANT, "output", *sampling))
        return make(**options)
    if table.function is not None:
        sampling = () if table.dt is None else ("dt", "substeps")
        schema.only(given, "a function", ("function", "x0", "n_inputs"), (*OWN_PLANT, "output", *sampling))
        return (plants.sampled if sampling else plants.from_function)(files.function(table.function), **options)
    schema.only(
        given, "a plant without a name, a function, a system, a model or num", ("A", "B"), (*OWN_PLANT, "output", "dt")
    )
    return plants.linear(**options)


def defaults(table: schema.PlantTable, plant: plants.Plant, files: NamedFiles) -> dict[str, Any]:
    """The settings that the plant has, to be written down where the table leaves them out."""
    found: dict[str, Any] = {}
    if isinstance(plant.dynamics, SampledDynamics):
        found |= {"dt": float(plant.dynamics.dt), "substeps": plant.dynamics.substeps}
    if table.model is not None and (period := files.model(table.model).dt):
        found["dt"] = period
    # A transfer function's states are ours to choose, so a stored x0 might not suit a later release.
    if table.num is None and table.system is None and table.model is None and table.name != "wood_berry":
        found["x0"] = plant.x0.tolist()
    return found


def with_noise(plant: plants.Plant, table: schema.NoiseTable) -> plants.Plant:
    """The plant with the table's noise levels in place of its own."""
    sizes = {"process": plant.n_states, "measurement": plant.n_outputs}
    levels: dict[str, Any] = {
        f"{kind}_noise": checks.per_channel(kind, level, sizes[kind], least=0) for kind, level in table.given().items()
    }
    return replace(plant, **levels)


def with_load(plant: plants.Plant, schedule: np.ndarray | None) -> plants.Plant:
    """The plant under a schedule of loads, if there is one."""
    return plant if schedule is None else replace(plant, load=load_schedule(schedule, plant.n_loads))
