"""What the commands that read an experiment and write a folder have in common."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sadp_jax.cli import runtime, terminal
from sadp_jax.cli.options import Bits

if TYPE_CHECKING:
    from sadp_jax.files.experiment import Experiment


def load(file: Path, precision: Bits | None) -> "Experiment":
    """The experiment, in the precision that the command line asks for, if it does."""
    from sadp_jax.files.experiment import load_experiment

    experiment = load_experiment(file)
    return experiment if precision is None else experiment.with_settings({"precision": int(precision)})


def protect(file: Path, target: Path) -> None:
    """Refuse to write over the experiment that was read, unless that was written here too."""
    from sadp_jax.files.results import WRITTEN

    if target.exists() and target.samefile(file) and not file.read_bytes().startswith(WRITTEN.encode()):
        raise ValueError(f"the results would replace {file} itself: choose another --out")


@contextmanager
def resumable(
    folder: Path, names: Sequence[str], settings: Any, force: bool, resume: bool
) -> Iterator[tuple[Path | None, Path | None]]:
    """Yield where to write results (None on all but the main process) and the prefix for checkpoints."""
    from sadp_jax import storage
    from sadp_jax.files import output

    prefix, record = folder / output.PROGRESS / "runs-", folder / output.PROGRESS / "settings.json"
    if not runtime.is_main():
        yield None, prefix if resume else None
        return
    with output.results_folder(folder, names, force=force, resume=resume) as staging:
        now = json.loads(output.to_json(settings))
        before = json.loads(record.read_bytes()) if record.exists() else now
        if changed := [key for key in before | now if before.get(key) != now.get(key)]:
            raise ValueError(f"cannot resume the study in {folder}: its settings differ in {', '.join(changed)}")
        record.parent.mkdir(exist_ok=True)
        with storage.atomic(record) as file:
            file.write(json.dumps(now).encode())
        yield staging, prefix


def record(staging: Path, summary: dict[str, Any], device: str) -> dict[str, Any]:
    """Write summary.json, with the versions, and return what it holds."""
    from sadp_jax.files import output

    summary = {
        "version": 1,
        **summary,
        "device": device,
        "versions": output.versions(),
        "files": output.files_in(staging),
    }
    output.write_json(staging / "summary.json", summary)
    return summary


def finish(summary: dict[str, Any], folder: Path, as_json: bool) -> None:
    """Print the summary as JSON, or say where the files are."""
    from sadp_jax.files import output

    if as_json:
        print(output.to_json(summary | {"out": folder}))
    else:
        terminal.say(f"Results and figures are in {folder}")


COST_COLUMNS = ("median cost [95% CI]", "mean cost [95% CI]", "diverged")


def scored(settings: dict[str, Any]) -> str:
    """The steps that an experiment's total cost is of."""
    first, steps = settings.get("score_from"), settings["steps"]
    return f"steps {first} to {steps - 1}" if first else f"{steps} steps"


def cost_cells(summary: dict[str, Any]) -> list[Any]:
    """A set of runs under `COST_COLUMNS`."""
    return [summary["median"], summary["mean"], f"{summary['diverged']} of {summary['runs']}"]


def violations_table(header: Sequence[str], rows: Sequence[tuple[Sequence[Any], dict[str, Any]]]) -> None:
    """If there are limits, print how often and how far each set of runs broke them, after the cells that name it."""
    judged = [(cells, summary["runs"], summary["violations"]) for cells, summary in rows if "violations" in summary]
    outputs = sorted({i for *_, found in judged for i, count in enumerate(found["runs"]) if count})
    table = [
        [*cells, f"y{i + 1}", f"{found['runs'][i]} of {runs}", f"{100 * found['share'][i]:.3g}%", found["peak"][i]]
        for cells, runs, found in judged
        for i in outputs
    ]
    if table:
        terminal.table("Limits broken", (*header, "output", "in runs", "share of steps", "largest excess"), table)
    elif judged:
        terminal.say("No run broke a limit.")
