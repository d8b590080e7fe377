"""`sadp identify`."""

import math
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
    where: Annotated[
        list[str] | None, Option(metavar="COL=VALUE", help="Read only these rows, of an export with several rigs.")
    ] = None,
    start: Annotated[
        float | None, Option("--from", help="The first time to use, in seconds as in fit.png; without --time, a row.")
    ] = None,
    end: Annotated[float | None, Option("--to", help="The last, likewise.")] = None,
) -> None:
    """Learn a linear model from a recorded log.

    For a step test use --lags auto, which gives gains, dead times and time constants with intervals, and a PI. A
    number of lags is fitted to the first 70% of the rows. Writes model.npz, which can be a controller's prior.
    """
    wanted = options.lags(lags)
    if wrong := [text for text in where or () if "=" not in text]:
        raise ValueError(f"--where takes COLUMN=VALUE, got {wrong[0]!r}")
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
                where=dict(text.partition("=")[::2] for text in where or ()),
            )
            log = log if start is end is None else log.crop(start, end)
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
            "rows_fitted": int(result.snapshot_rows[-1]),
        }
        if found := getattr(result, "structure", None):
            summary |= {"structure": found._asdict(), **_found(result)}
        summary = study.record(staging, summary | vars(model) | errors | {"warnings": result.warnings}, "cpu")

    if not json:
        title = f"The model, from {summary['rows_fitted']} of {len(log.states)} rows"
        title += f", with a period of {model.dt:g} s" if model.dt else ""
        (_print_response if found else _print_coefficients)(title, log, result)
        title = "RMSE on those rows" if found else "RMSE on the remaining rows"
        terminal.table(title, ("state", "one step", "(no change)", "free run", "(no change)"), rows)
        if pi := getattr(result, "pi", None):
            terminal.say(f"A PI by Skogestad's SIMC rule: sadp.pid({', '.join(f'{k}={v:g}' for k, v in pi.items())})")
    for warning in result.warnings:
        terminal.note(f"warning: {warning}")
    study.finish(summary, folder, json)


def _found(result: Any) -> dict[str, Any]:
    """The summary's entries for `--lags auto`."""
    answer = result.response
    intervals = {name: getattr(answer, name)._asdict() for name in ("gain", "slope", "dead_time")}
    constants = [own._asdict() for own in answer.time_constants]
    return {"response": intervals | {"time_constants": constants, "unit": answer.unit}, "pi": result.pi}


def _print_coefficients(title: str, log: Any, result: Any) -> None:
    model, n = result.model, len(log.state_names)
    terms = [f"{name} (-{lag})" if lag else name for lag in range(model.lags + 1) for name in log.state_names]
    terms += [f"{name} (-{lag})" if lag else name for lag in (*range(1, model.lags + 1), 0) for name in log.input_names]
    coefficients = [*model.A[:n].T.tolist(), *model.B[:n].T.tolist(), model.offset[:n].tolist()]
    table = [[term, *column] for term, column in zip([*terms, "1"], coefficients, strict=True)]
    terminal.table(title, ("term", *(f"next {name}" for name in log.state_names)), table)


def _print_response(title: str, log: Any, result: Any) -> None:
    answer, paths = result.response, []

    def cell(interval: Any, *place: int) -> str:
        value, low, high = (float(part[place]) for part in interval)
        if math.isnan(value) or (low, high) == (-math.inf, math.inf):
            return "not seen" if math.isnan(value) else f"unknown, taken as {value:.4g}"
        return f"{value:.4g} [{low:.4g}, {high:.4g}]"

    for j, source in enumerate(log.input_names):
        for i, name in enumerate(log.state_names):
            rate = f"integrates at {cell(answer.slope, i, j)} per {answer.unit.replace('samples', 'sample')}"
            gain = rate if math.isinf(answer.gain.value[i, j]) else cell(answer.gain, i, j)
            paths.append([source, name, gain, cell(answer.dead_time, i, j)])
    title += f": order {result.structure.order}, in {result.model.lags} lags. Brackets hold 95% intervals"
    terminal.table(title, ("from", "to", "steady gain", f"dead time [{answer.unit}]"), paths)
    rows = [
        [name, ", ".join(cell(own, k) for k in range(len(own.value)))]
        for name, own in zip(log.state_names, answer.time_constants, strict=True)
    ]
    terminal.table("Time constants", ("of", f"slowest first [{answer.unit}]"), rows)
