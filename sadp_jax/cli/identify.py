"""`sadp identify`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option
from typer.core import TyperCommand

from sadp_jax.cli import options, runtime, study, terminal

ERRORS = ("one_step_rmse", "no_change_one_step_rmse", "free_run_rmse", "no_change_free_run_rmse")


class ManyValues(TyperCommand):
    """Reads `--states a b` as `--states a --states b`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spelled_out, flag, is_value = [], None, False
        for word in args:
            if not is_value and (word.startswith("--") or word == "-h"):
                name = word.partition("=")[0]
                flag = name if name in ("--states", "--inputs", "--disturbances") else None
                is_value = flag == word
            else:
                spelled_out += [flag] if flag and not is_value else []
                is_value = False
            spelled_out.append(word)
        return super().parse_args(ctx, spelled_out)


def identify(
    file: Annotated[Path, Argument(metavar="LOG", help="CSV or similar text, a serial capture, .lvm, .xlsx or .mat.")],
    states: Annotated[list[str], Option(metavar="COL...", help="The measured columns, by name or by number from 1.")],
    inputs: Annotated[list[str], Option(metavar="COL...", help="The input columns.")],
    time: Annotated[
        str | None, Option(metavar="COL", help="The time column, to find and check the sample period.")
    ] = None,
    disturbances: Annotated[
        list[str] | None, Option(metavar="COL...", help="Measured columns that act on the plant but cannot be set.")
    ] = None,
    lags: options.Lags = "0",
    out: options.Out = None,
    force: options.Force = False,
    json: options.Json = False,
    delimiter: Annotated[str | None, Option(help="What separates the cells, if the file leaves that open.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, if the file leaves that open.")] = None,
    encoding: Annotated[str | None, Option(help="The encoding, if it is not Unicode or Windows-1252.")] = None,
    dt: Annotated[
        float | None, Option(metavar="SECONDS", help="The sample period, if the log does not show it or to resample.")
    ] = None,
    time_unit: Annotated[
        str | None, Option(metavar="UNIT", help="ns, us, ms, s, min, h or d, if the file leaves that open.")
    ] = None,
    sheet: Annotated[str | None, Option(help="A workbook's sheet, by name or by number from 1.")] = None,
) -> None:
    """Learn a linear model from a recorded log.

    Fits the first 70% of the rows and scores the rest. Writes model.npz, which can be a controller's prior.
    """
    wanted = options.lags(lags)
    runtime.start()
    from sadp_jax.files import output
    from sadp_jax.files.logs import read_log
    from sadp_jax.plots import identification as figures
    from sadp_jax.studies import identify as fitting

    folder = out or output.default_folder(f"{file.stem}-model")
    with output.results_folder(
        folder, ("summary.json", "model.npz", "errors.csv", *figures.FILES), force=force
    ) as staging:
        with terminal.progress("Identifying", 3) as advance:
            log = read_log(
                file,
                states,
                inputs,
                time,
                disturbances=disturbances or (),
                delimiter=delimiter,
                decimal=decimal,
                encoding=encoding,
                dt=dt,
                time_unit=time_unit,
                sheet=sheet,
            )
            advance(1)
            result = fitting.identify(log, wanted)
            advance(1)
            figures.draw(staging, log, result)
        model, errors = result.model, {name: getattr(result, name).tolist() for name in ERRORS}
        rows = list(zip(log.state_names, *errors.values(), strict=True))
        model.save(staging / "model.npz")
        output.write_csv(staging / "errors.csv", ("state", *ERRORS), rows)
        summary = {
            "states": log.state_names,
            "inputs": log.input_names,
            "rows": len(log.states),
            "rows_fitted": result.split,
        }
        if found := getattr(result, "structure", None):
            summary["structure"] = found._asdict()
        summary = study.record(staging, summary | vars(model) | errors | {"warnings": result.warnings}, "cpu")

    if not json:
        n = len(log.state_names)
        terms = [f"{name} (-{lag})" if lag else name for lag in range(model.lags + 1) for name in log.state_names]
        terms += [
            f"{name} (-{lag})" if lag else name for lag in (*range(1, model.lags + 1), 0) for name in log.input_names
        ]
        coefficients = [*model.A[:n].T.tolist(), *model.B[:n].T.tolist(), model.offset[:n].tolist()]
        table = [[term, *column] for term, column in zip([*terms, "1"], coefficients, strict=True)]
        terminal.table(
            f"The model, from {result.split} of {len(log.states)} rows"
            + (f", with a period of {model.dt:g} s" if model.dt else ""),
            ("term", *(f"next {name}" for name in log.state_names)),
            table,
        )
        terminal.table(
            "RMSE on the remaining rows", ("state", "one step", "(no change)", "free run", "(no change)"), rows
        )
        if found:
            paths = [
                [source, name, found.delay[i, j], found.gain[i, j]]
                for j, source in enumerate(log.input_names)
                for i, name in enumerate(log.state_names)
            ]
            title = f"Found: order {found.order}, in a model with {model.lags} lags"
            terminal.table(title, ("from", "to", "dead time (samples)", "steady gain"), paths)
    for warning in result.warnings:
        terminal.note(f"warning: {warning}")
    study.finish(summary, folder, json)
