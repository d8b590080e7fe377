"""Write the results of an experiment, and read them back."""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from sadp_jax import storage
from sadp_jax.files.experiment import Experiment, plain_copy
from sadp_jax.simulation import violations
from sadp_jax.simulation.loop import ATTRIBUTES
from sadp_jax.simulation.monte_carlo import MonteCarlo
from sadp_jax.simulation.tally import Band

RUN_COLUMNS = ("run", "total_cost", "diverged", "diverged_at")
WRITTEN = "# Written by sadp."


def run_columns(results: Iterable[Any]) -> tuple[str, ...]:
    """`RUN_COLUMNS`, then any cost of learning, and how often and how far each output broke any limits."""
    results = list(results)
    learning = ("learning_cost",) * any(result.learning_cost is not None for result in results)
    n = max((found.shape[1] for result in results for found in _violations(result).values()), default=0)
    return *RUN_COLUMNS, *learning, *(f"{name}_y{i + 1}" for name in violations.NAMES for i in range(n))


def _violations(result: MonteCarlo) -> dict[str, np.ndarray]:
    return {name: found for name in violations.NAMES if (found := getattr(result, name)) is not None}


def run_rows(result: Any) -> Iterator[tuple[float, ...]]:
    """A row of `run_columns` for each run."""
    parts = [] if result.learning_cost is None else [result.learning_cost[:, None]]
    parts += _violations(result).values()
    for run, (cost, step) in enumerate(zip(result.total_cost, result.diverged_at, strict=True)):
        yield run, float(cost), int(step >= 0), int(step), *(value for part in parts for value in part[run].tolist())


def write_experiment(path: Path, experiment: Experiment, comment: str) -> None:
    """Write an experiment with every default filled in, and beside it copies of the files that it names."""
    settings, files = plain_copy(experiment.settings), experiment._files
    for table in (settings["plant"], settings["cost"], *settings["controllers"]):
        for key in table.keys() & {"function", "regressor", "features", "system", "output", "backup"}:
            if isinstance(table[key], str) and table[key] not in experiment.controllers:
                file, _, name = table[key].rpartition(":")
                table[key] = f"{files.copy_name(file)}:{name}"
        for key in table.keys() & {"prior", "model"}:
            if isinstance(table[key], str):
                table[key] = files.copy_name(table[key])
            elif "file" in table[key]:
                table[key] = files.copy_name(table[key]["file"])
    for place, contents in files.copies().items():
        (path.parent / place).parent.mkdir(parents=True, exist_ok=True)
        (path.parent / place).write_bytes(contents)
    text = tomli_w.dumps({key: value for key, value in settings.items() if value not in ([], {})})
    path.write_text(f"{WRITTEN} {comment}\n{text}", encoding="utf-8")


def save_results(path: Path, results: Mapping[str, MonteCarlo]) -> None:
    """Write every controller's per-run results and bands to one NPZ file."""
    first = next(iter(results.values()))
    columns = (*RUN_COLUMNS[1:], *(name for name in ATTRIBUTES if getattr(first, name) is not None))
    arrays = {name: [getattr(result, name) for result in results.values()] for name in columns}
    arrays["controllers"] = list(results)
    for signal in first.bands:
        for field in Band._fields:
            arrays[f"{signal}_{field}"] = [getattr(result.bands[signal], field) for result in results.values()]
    storage.write_archive(path, "results", {}, arrays)


def load_results(path: str | os.PathLike[str]) -> dict[str, MonteCarlo]:
    """Each controller's `MonteCarlo`, by name, from the results.npz of `sadp run` or from its folder."""
    path = Path(path)
    _, arrays = storage.read_archive(path / "results.npz" if path.is_dir() else path, "results")
    signals = [name.removesuffix("_step") for name in arrays if name.endswith("_step")]
    columns = (*RUN_COLUMNS[1:], *(name for name in ATTRIBUTES if name in arrays))
    return {
        str(name): MonteCarlo(
            **{column: arrays[column][i] for column in columns},
            bands={signal: Band(*(arrays[f"{signal}_{field}"][i] for field in Band._fields)) for signal in signals},
            trajectories={},
        )
        for i, name in enumerate(arrays["controllers"])
    }
