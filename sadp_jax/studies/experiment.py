"""Run the controllers of an experiment under the same noise."""

import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sadp_jax.control.report import too_short_warning
from sadp_jax.control.schemes import SCHEMES, setting
from sadp_jax.files.experiment import Experiment, load_experiment
from sadp_jax.simulation.monte_carlo import MonteCarlo, monte_carlo
from sadp_jax.studies import statistics

SHORT_SHARE = 0.1  # of the runs, from which a model that is too short is worth a warning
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
        results = {}
        for number, (name, controller) in enumerate(experiment.controllers.items(), 1):
            results[name] = monte_carlo(
                experiment.plant,
                controller,
                *(settings[key] for key in ("seed", "runs", "steps")),
                reference=experiment.reference,
                record=_shortness if "lags" in SCHEMES[controller.scheme].arguments else None,
                limit=settings["limit"],
                score_from=settings.get("score_from"),
                **experiment.limits[name],
                points=points,
                checkpoint=None if checkpoints is None else Path(f"{checkpoints}{number}.npz"),
                progress=progress,
            )
            short = results[name].bands.pop("too_short", None)
            if short is not None and (share := np.nan_to_num(short.mean).max()) >= SHORT_SHARE:
                lags = setting(controller, "lags")
                warnings.warn(f"{name!r}, in {share:.0%} of its runs: {too_short_warning(lags)}", stacklevel=2)
        return results


def _shortness(state: Any, info: Any) -> dict[str, Any]:
    return {"too_short": info.too_short}


def compare(results: Mapping[str, MonteCarlo]) -> dict[str, dict[str, Any]]:
    """Each controller's summary, with its paired difference from the first."""
    first = next(iter(results.values())).total_cost
    return {
        name: statistics.of_runs(result) | {"difference": statistics.difference(result.total_cost, first)}
        for name, result in results.items()
    }
