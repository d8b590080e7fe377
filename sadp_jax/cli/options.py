"""Options that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option


class Platform(StrEnum):
    CPU = "cpu"
    GPU = "gpu"


class Bits(StrEnum):
    SINGLE = "32"
    DOUBLE = "64"


ExperimentFile = Annotated[Path, Argument(metavar="EXPERIMENT.toml", help="`sadp init` writes one to start from.")]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="The folder for the results; by default a new one in results/.")
]
Lags = Annotated[
    str, Option(metavar="K|auto", help="Past outputs and inputs in the model; with auto the data choose how many.")
]
Force = Annotated[bool, Option("--force", help="Replace earlier results.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of tables.")]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, metavar="K", help="The random seed.")]
Device = Annotated[Platform, Option(help="Where to compute.")]
Precision = Annotated[Bits, Option(help="The bits in a floating-point number.")]
FilePrecision = Annotated[
    Bits | None, Option(help="The bits in a floating-point number; by default as in the file, or 64.")
]
Resume = Annotated[bool, Option("--resume", help="Go on with an unfinished study.")]
Coordinator = Annotated[
    str | None,
    Option(
        metavar="HOST:PORT", help="Share the runs between processes: the address of process 0, or 'auto' under Slurm."
    ),
]
Processes = Annotated[int | None, Option(min=1, metavar="N", help="How many processes share the runs.")]
ProcessId = Annotated[int | None, Option(min=0, metavar="I", help="Which of them this is, from 0.")]


def lags(text: str) -> int | str:
    """The value of a `Lags` option."""
    try:
        if text == "auto" or int(text) >= 0:
            return text if text == "auto" else int(text)
    except ValueError:
        pass
    raise BadParameter(f"{text!r} is neither a whole number from 0 nor auto", param_hint="'--lags'")
