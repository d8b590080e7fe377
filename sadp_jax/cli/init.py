"""`sadp init`."""

import os
from importlib import resources
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sadp_jax.cli import terminal


def init(
    file: Annotated[
        Path | None,
        Argument(
            help="The file to write: experiment.toml or rig.toml by default, or swing_up.toml beside an experiment."
        ),
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
    swing_up: Annotated[
        bool, Option("--swing-up", help="Write one in which the nonlinear controller learns to swing a pendulum up.")
    ] = False,
    live: Annotated[bool, Option("--live", help="Write a rig file for sadp live, with a simulated heater.")] = False,
) -> None:
    """Write a commented experiment file or rig file that runs as it is."""
    from sadp_jax import storage

    if live and swing_up:
        raise ValueError("give either --live or --swing-up")
    template = "rig.toml" if live else "swing_up.toml" if swing_up else "starter.toml"
    usual = Path(template if live else "experiment.toml")
    if file is None:
        file = Path(template) if swing_up and os.path.lexists(usual) and not force else usual
    file = file / usual if file.is_dir() else file
    if os.path.lexists(file) and not force:
        raise ValueError(f"{file} exists: add --force to replace it, or give another name")
    file.parent.mkdir(parents=True, exist_ok=True)
    with storage.atomic(file) as written:
        written.write(resources.files("sadp_jax.files").joinpath(template).read_bytes())
    terminal.say(f"Wrote {file}. Next: sadp {f'live {file} --out live' if live else f'run {file}'}")
