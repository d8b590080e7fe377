"""`sadp init`."""

import os
from importlib import resources
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sadp_jax.cli import terminal


def init(
    file: Annotated[Path, Argument(help="The file to write.")] = Path("experiment.toml"),
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
    swing_up: Annotated[
        bool, Option("--swing-up", help="Write one in which the nonlinear controller learns to swing a pendulum up.")
    ] = False,
) -> None:
    """Write a commented experiment file that runs as it is."""
    from sadp_jax import storage

    file = file / "experiment.toml" if file.is_dir() else file
    if os.path.lexists(file) and not force:
        raise ValueError(f"{file} exists: add --force to replace it, or give another name")
    file.parent.mkdir(parents=True, exist_ok=True)
    template = resources.files("sadp_jax.files").joinpath("swing_up.toml" if swing_up else "starter.toml")
    with storage.atomic(file) as written:
        written.write(template.read_bytes())
    terminal.say(f"Wrote {file}. Next: sadp run {file}")
