"""`sadp run`."""

from typing import Any

from sadp_jax.cli import options, runtime, study, terminal


def run(
    file: options.ExperimentFile,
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
    """Compare the controllers of an experiment file.

    Writes figures, each run's cost as CSV and NPZ, and an experiment.toml that repeats the study exactly.
    """
    runtime.start(device, options.Bits.DOUBLE, coordinator, processes, process_id)
    from sadp_jax import capacity
    from sadp_jax.files import named, output, results
    from sadp_jax.plots import experiment as figures
    from sadp_jax.studies.experiment import compare, run_experiment

    experiment, folder = study.load(file, precision), out or output.default_folder(file.stem, resume)
    settings = experiment.settings
    capacity.require_room_for_runs(  # one file holds the runs of all controllers
        settings["runs"],
        lambda runs: capacity.RUN_BYTES * runs * len(experiment.controllers),
        stored=True,
        otherwise="share the runs between studies with different seeds",
    )
    study.protect(file, folder / "experiment.toml")
    drawn = [*figures.RUN_FILES, *([figures.OUTPUTS_FILE] if experiment.plant.output else [])]
    drawn += [figures.VIOLATIONS_FILE] if any(experiment.limits.values()) else []
    names = ("summary.json", "experiment.toml", "runs.csv", "results.npz", *drawn, named.INPUTS)
    with study.resumable(folder, names, settings, force, resume) as (staging, checkpoints):
        with terminal.progress("Running", settings["runs"] * len(experiment.controllers)) as advance:
            found = run_experiment(experiment, checkpoints=checkpoints, progress=advance)
        if staging is None:
            return
        rows = ((name, *row) for name, result in found.items() for row in results.run_rows(result))
        output.write_csv(staging / "runs.csv", ("controller", *results.run_columns(found.values())), rows)
        results.save_results(staging / "results.npz", found)
        results.write_experiment(
            staging / "experiment.toml", experiment, "Every setting of this study: `sadp run` repeats it."
        )
        angles = [angle for table in settings["controllers"] for angle in table.get("angles", ())]
        figures.draw_run(
            staging,
            found,
            experiment.reference,
            experiment.plant.load,
            experiment.limits,
            angles,
            settings.get("score_from"),
        )
        summary = study.record(staging, {"settings": settings, "controllers": compare(found)}, device)

    if not json:
        _costs_table(settings, summary["controllers"])
        study.violations_table(["controller"], [([name], row) for name, row in summary["controllers"].items()])
    study.finish(summary, folder, json)


def _costs_table(settings: dict[str, Any], rows: dict[str, dict[str, Any]]) -> None:
    first, title = next(iter(rows)), f"Total cost of {study.scored(settings)}"
    header = ["controller", *study.COST_COLUMNS, f"median difference from {first}" if len(rows) > 1 else ""]
    table = [[name, *study.cost_cells(row), "" if name == first else row["difference"]] for name, row in rows.items()]
    if start := settings.get("score_from"):
        title = f"Cost while learning (steps 0 to {start - 1}) and after it ({study.scored(settings)})"
        header[1:3] = "while learning: median [95% CI]", "after it: median [95% CI]", "after it: mean [95% CI]"
        for cells, row in zip(table, rows.values(), strict=True):
            cells.insert(1, row["learning"]["median"])
    terminal.table(title, header, table)
