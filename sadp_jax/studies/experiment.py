"""Run the controllers of an experiment under the same noise."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax

from sadp_jax.files.experiment import Experiment, load_experiment
from sadp_jax.simulation.monte_carlo import MonteCarlo, monte_carlo
from sadp_jax.studies import statistics

Source = str | os.PathLike[str] | Mapping[str, Any] | Experiment


def run_experiment(
    experiment: Source,
    *,
    points: int = 250,
    checkpoints: str | os.PathLike[str] | None = None,
    progress: Callable[[int], None] | None = None,
) -> dict[str, MonteCarlo]:
    """Each controller's `MonteCarlo` result, by name, in the experiment's precision.

    Args:
        experiment: Anything that `load_experiment` takes.
        points, progress: As for `monte_carlo`.
        checkpoints: A path that, with a number and ".npz" added, gives each controller a `checkpoint`.
    """
    experiment = load_experiment(experiment)
    settings = experiment.settings
    with jax.enable_x64(settings["precision"] == 64):
        return {
            name: monte_carlo(
                experiment.plant,
                controller,
                *(settings[key] for key in ("seed", "runs", "steps")),
                reference=experiment.reference,
                limit=settings["limit"],
                points=points,
                checkpoint=None if checkpoints is None else Path(f"{checkpoints}{number}.npz"),
                progress=progress,
            )
            for number, (name, controller) in enumerate(experiment.controllers.items(), 1)
        }


def compare(results: Mapping[str, MonteCarlo]) -> dict[str, dict[str, Any]]:
    """Each controller's summary, with its paired difference from the first."""
    first = next(iter(results.values())).total_cost
    return {
        name: statistics.summary(result.total_cost) | {"difference": statistics.difference(result.total_cost, first)}
        for name, result in results.items()
    }
