"""`sadp tune`."""

from typing import Annotated

from typer import Option

from sadp_jax.cli import options, runtime, study, terminal


def tune(
    file: options.ExperimentFile,
    setting: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="A setting to tune; repeat it for more. By default the gains and covariances, or the probe.",
        ),
    ] = None,
    controller: Annotated[
        str | None, Option(metavar="NAME", help="The controller to tune; by default the first.")
    ] = None,
    iterations: Annotated[int, Option(min=1, metavar="N", help="The most gradient steps.")] = 40,
    patience: Annotated[
        int, Option(min=1, metavar="N", help="Stop once this many steps together have saved under 1% of the cost.")
    ] = 8,
    runs: Annotated[int, Option(min=1, metavar="N", help="Noise seeds to tune on.")] = 64,
    out: options.Out = None,
    force: options.Force = False,
    json: options.Json = False,
    device: options.Device = options.Platform.CPU,
    precision: options.FilePrecision = None,
) -> None:
    """Tune a controller's settings by gradient descent.

    Reports the cost before and after on seeds that tuning did not use, and writes tuned.toml.
    """
    runtime.start(device)
    from sadp_jax.files import named, output, results
    from sadp_jax.plots.experiment import draw_tuning
    from sadp_jax.studies import statistics
    from sadp_jax.studies import tune as tuner

    experiment, folder = study.load(file, precision), out or output.default_folder(f"{file.stem}-tune")
    study.protect(file, folder / "tuned.toml")
    with output.results_folder(
        folder, ("summary.json", "tuned.toml", "tuning.png", named.INPUTS), force=force
    ) as staging:
        with terminal.progress("Tuning", iterations) as advance:
            tuning = tuner.tune(
                experiment,
                setting,
                controller=controller,
                iterations=iterations,
                runs=runs,
                progress=advance,
                patience=patience,
                report=(lambda _: None) if json else terminal.note,
            )
        results.write_experiment(staging / "tuned.toml", tuning.experiment, "The experiment with its tuned settings.")
        draw_tuning(staging / "tuning.png", tuning)
        costs = {"before": statistics.summary(tuning.before), "after": statistics.summary(tuning.after)}
        gain = statistics.difference(tuning.after, tuning.before)
        summary = {
            "settings": experiment.settings,
            "controller": tuning.controller,
            "start": tuning.start,
            "tuned": tuning.settings,
            "improved": tuning.improved,
        }
        search = {
            "iterations": iterations,
            "runs": runs,
            "history": tuning.history,
            "diverged": tuning.diverged,
            "seconds": tuning.seconds,
        }
        summary = study.record(staging, summary | costs | {"difference": gain, "search": search}, device)

    if not json:
        rows = [[name, value, tuning.settings[name]] for name, value in tuning.start.items()]
        terminal.table(f"Settings of {tuning.controller}", ("setting", "before", "after"), rows)
        rows = [[name, *study.cost_cells(cost), gain if name == "after" else ""] for name, cost in costs.items()]
        terminal.table(
            f"Total cost of {study.scored(experiment.settings)} on unseen seeds",
            ("", *study.COST_COLUMNS, "median paired difference"),
            rows,
        )
        if not tuning.improved:
            terminal.say("There is nothing to gain: the tuned settings save under 1% of the cost. Keep those you have.")
    study.finish(summary, folder, json)
