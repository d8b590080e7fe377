"""`sadp paper`."""

from typing import Annotated

from typer import Option

from sadp_jax.cli import options, runtime, study, terminal


def paper(
    out: options.Out = None,
    noise: Annotated[float, Option(min=0, metavar="S", help="The measurement noise σ of Figs. 2 to 8.")] = 1.0,
    runs: Annotated[int, Option(min=1, metavar="N", help="Noise seeds for each scheme and noise level.")] = 512,
    seed: options.Seed = 0,
    device: options.Device = options.Platform.CPU,
    precision: options.Precision = options.Bits.DOUBLE,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Reproduce the paper's case study and test its claims.

    Runs GD, MPC, ADP-Q and sADP-Q under the same noise, at σ = 1, 0.01 and --noise, and draws Figs. 2 to 8.
    """
    runtime.start(device, precision)
    from sadp_jax import checks
    from sadp_jax.files import output
    from sadp_jax.files.experiment import load_experiment
    from sadp_jax.plots import paper as figures
    from sadp_jax.studies import paper as case
    from sadp_jax.studies import statistics

    checks.scalar("--noise", noise)
    levels, folder = list(dict.fromkeys([noise, *case.NOISE_LEVELS])), out or output.default_folder("paper")
    controllers = [{"scheme": scheme} for scheme in case.VARIANTS]
    given = {"runs": runs, "steps": case.STEPS, "seed": seed, "precision": int(precision), "controllers": controllers}
    settings = load_experiment(given | {"plant": {"name": "paper"}, "noise": {"measurement": noise}}).settings
    with output.results_folder(folder, (*figures.FILES, "summary.json"), force=force) as staging:
        with terminal.progress("Running", len(levels) * len(case.VARIANTS) * runs) as advance:
            studies = [case.run(level, runs, seed, advance) for level in levels]
        yardsticks, claims = case.yardsticks(), [claim for each in studies for claim in case.claims(each)]
        costs = [
            {"scheme": scheme, "noise": each.noise, **statistics.summary(result.total_cost)}
            for each in studies
            for scheme, result in each.results.items()
        ]
        figures.draw(staging, studies[0], studies, yardsticks)
        summary = {
            "settings": settings,
            "noise_levels": levels,
            "costs": costs,
            "yardsticks": yardsticks,
            "claims": claims,
        }
        summary = study.record(staging, summary, device)

    if not json:
        rows = [[f"{row['noise']:g}", case.VARIANTS[row["scheme"]].label, *study.cost_cells(row)] for row in costs]
        rows += [["any", "u = 0", yardsticks["no_control"]], ["0", "optimum", yardsticks["optimum"]]]
        terminal.table(f"Total cost of {case.STEPS} steps", ("σ", "scheme", *study.COST_COLUMNS), rows)
        rows = [[f"{claim.noise:g}", claim.claim, claim.measure, claim.estimate, claim.verdict] for claim in claims]
        terminal.table(
            "The paper's claims (differences are paired by noise seed)",
            ("σ", "claim", "measure", "median [95% CI]", "verdict"),
            rows,
        )
    study.finish(summary, folder, json)
