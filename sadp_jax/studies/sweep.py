"""Run an experiment at every point of a grid of settings."""

import itertools
import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from sadp_jax import capacity, checks
from sadp_jax.files.experiment import Experiment, load_experiment
from sadp_jax.simulation.monte_carlo import MonteCarlo
from sadp_jax.studies.experiment import Source, run_experiment


class SweepPoint(NamedTuple):
    """One controller at one point of a sweep.

    Attributes:
        settings: The swept settings there.
        controller: The controller's name.
        result: Its `MonteCarlo`, without bands.
    """

    settings: dict[str, Any]
    controller: str
    result: MonteCarlo


def grid_points(grid: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    """Every combination of the values; the last setting changes fastest."""
    for name, values in grid.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise ValueError(f"the grid must give {name} a list of values, got {values!r}")
    axes = [[value.tolist() if hasattr(value, "tolist") else value for value in values] for values in grid.values()]
    checks.count("the number of grid points", math.prod(map(len, axes)), most=capacity.GRID_POINTS)
    return [dict(zip(grid, point, strict=True)) for point in itertools.product(*axes)]


def _twins(experiment: Experiment) -> set[tuple[str, str]]:
    """The pairs of controllers that differ in their names only."""
    pairs = itertools.combinations(experiment.settings["controllers"], 2)
    return {(one["name"], other["name"]) for one, other in pairs if one | {"name": ""} == other | {"name": ""}}


def sweep(
    experiment: Source,
    grid: Mapping[str, Iterable[Any]],
    *,
    checkpoints: str | os.PathLike[str] | None = None,
    progress: Callable[[int], None] | None = None,
) -> list[SweepPoint]:
    """Run every combination of settings under the same noise seeds.

    Numeric settings share one compilation; only sizes and choices of algorithm compile again.

    Args:
        experiment: Anything that `load_experiment` takes.
        grid: The values to try for each setting, named as for `Experiment.with_settings`.
        checkpoints, progress: As for `run_experiment`.
    """
    base, points = load_experiment(experiment), grid_points(grid)
    # Every point is checked before any is run.
    runs, merged = 0, set(itertools.combinations(base.controllers, 2)) - _twins(base)
    for changed in map(base.with_settings, points):
        runs, merged = runs + changed.settings["runs"] * len(base.controllers), merged & _twins(changed)
    for one, other in sorted(merged):
        warnings.warn(
            f"the sweep overrides all that tells the controllers {one!r} and {other!r} apart, so their results are "
            f"the same: to vary a setting of one alone, name it as in controllers.{other}.SETTING",
            stacklevel=2,
        )
    capacity.require_memory(16 * runs, f"a sweep of {runs:,} runs", "ask for fewer points or runs")
    found = []
    for number, point in enumerate(points, 1):
        prefix = None if checkpoints is None else f"{checkpoints}{number}-"
        results = run_experiment(base.with_settings(point), points=2, checkpoints=prefix, progress=progress)
        found += [SweepPoint(point, name, result._replace(bands={})) for name, result in results.items()]
    return found
