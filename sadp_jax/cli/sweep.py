"""`sadp sweep`."""

import math
import tomllib
from typing import Annotated, Any

from typer import Option

from sadp_jax.cli import options, runtime, study, terminal


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)  # TOML wants a digit before the point
        except ValueError:
            return {"True": True, "False": False}.get(text, text)


def _grid(assignments: list[str]) -> dict[str, list[Any]]:
    grid = {}
    for assignment in assignments:
        key, _, text = (part.strip() for part in assignment.rpartition("="))
        values = _value(f"[{text}]")
        if not isinstance(values, list):
            values = [_value(part.strip()) for part in text.split(",")]
        if not key or not values or key in grid:
            raise ValueError(f"--set takes KEY=VALUE,VALUE,… once for each key, got {assignment!r}")
        grid[key] = values
    return grid


def sweep(
    file: options.ExperimentFile,
    assignments: Annotated[
        list[str],
        Option(
            "--set",
            metavar="KEY=A,B,…",
            help="A setting and its values, such as beta=1e-4,1e-3 or noise.measurement=0.01,1. Repeat it for a grid.",
        ),
    ],
    out: options.Out = None,
    force: options.Force = False,
    resume: options.Resume = False,
    json: options.Json = False,
    device: options.Device = options.Platform.CPU,
    precision: options.FilePrecision = None,
    coordinator: options.Coordinator = None,
    processes: options.Processes = None,
    process_id: options.ProcessId = None,
) -> None:
    """Run an experiment over a grid of settings.

    Every point sees the same noise seeds. Writes tidy CSV files, and plots of the cost and the divergence rate.
    """
    grid = _grid(assignments)
    runtime.start(device, options.Bits.DOUBLE, coordinator, processes, process_id)
    from sadp_jax.files import named, output, results
    from sadp_jax.plots import experiment as figures
    from sadp_jax.studies import statistics
    from sadp_jax.studies import sweep as grids

    experiment, folder = study.load(file, precision), out or output.default_folder(f"{file.stem}-sweep", resume)
    study.protect(file, folder / "experiment.toml")
    names: tuple[str, ...]
    names = ("summary.json", "experiment.toml", "sweep.csv", "runs.csv", *figures.SWEEP_FILES, named.INPUTS)
    limited = any(experiment.limits.values()) or any(key.endswith(("y_min", "y_max")) for key in grid)
    names += (figures.VIOLATIONS_FILE,) * limited
    with study.resumable(folder, names, experiment.settings | {"grid": grid}, force, resume) as (staging, checkpoints):
        total = experiment.settings["runs"] * len(experiment.controllers) * math.prod(map(len, grid.values()))
        with terminal.progress("Sweeping", total) as advance:
            points = grids.sweep(experiment, grid, checkpoints=checkpoints, progress=advance)
        if staging is None:
            return
        places = [[*point.settings.values(), point.controller] for point in points]
        costs = [statistics.of_runs(point.result) for point in points]
        columns = [f"{centre}{end}" for centre in ("median", "mean") for end in ("_cost", "_low", "_high")]
        columns += ["violation_share", "violation_peak"] * limited
        broken = [statistics.worst_violation(cost) if limited else () for cost in costs]
        output.write_csv(
            staging / "sweep.csv",
            (*grid, "controller", "n_runs", "diverged", "divergence_rate", *columns),
            (
                (*at, c["runs"], c["diverged"], c["diverged"] / c["runs"], *c["median"], *c["mean"], *worst)
                for at, c, worst in zip(places, costs, broken, strict=True)
            ),
        )
        rows = ((*at, *row) for at, point in zip(places, points, strict=True) for row in results.run_rows(point.result))
        output.write_csv(
            staging / "runs.csv", (*grid, "controller", *results.run_columns(p.result for p in points)), rows
        )
        results.write_experiment(
            staging / "experiment.toml", experiment, "The experiment that was swept; summary.json has the grid."
        )
        figures.draw_sweep(staging, grid, points)
        listed = [{"settings": p.settings, "controller": p.controller, **c} for p, c in zip(points, costs, strict=True)]
        summary = study.record(staging, {"settings": experiment.settings, "grid": grid, "points": listed}, device)

    if not json:
        table = [[*at, *study.cost_cells(cost)] for at, cost in zip(places, costs, strict=True)]
        steps = "" if grid.keys() & {"steps", "score_from"} else f" of {study.scored(experiment.settings)}"
        terminal.table(f"Total cost{steps} at each point", (*grid, "controller", *study.COST_COLUMNS), table)
        study.violations_table((*grid, "controller"), list(zip(places, costs, strict=True)))
    study.finish(summary, folder, json)
