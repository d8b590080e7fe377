"""Write an export into a folder, without losing a file that is the user's own."""

import os
import re
from pathlib import Path

import jax

from sadp_jax import storage
from sadp_jax.control.controller import Controller, ControllerState
from sadp_jax.export import sources, step
from sadp_jax.pytree import is_double_precision

# With one of these names, a file would take the place of the example or of a header that the code includes.
_TAKEN = {"main", "math", "stdbool", "stdint", "stdio", "string"}


def export(
    controller: Controller, state: ControllerState, folder: Path, prefix: str, precision: int | None
) -> list[Path]:
    """Write the files, and return those that were written."""
    if not isinstance(prefix, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,23}", prefix):
        raise ValueError(
            f"prefix must be a letter and up to 23 more letters, digits or underscores, got {prefix!r:.60}"
        )
    if prefix.lower() in _TAKEN:
        raise ValueError(f"prefix must not be {prefix!r}, as C programs have a file of that name already")
    if precision not in (None, 32, 64):
        raise ValueError(f"precision must be 32 or 64, got {precision!r:.60}")
    if precision == 64 and not is_double_precision():
        raise ValueError("precision is 64, but this agent has single precision: make it with jax_enable_x64 on")
    with jax.enable_x64(is_double_precision() and precision != 32):
        files = sources.render(step.trace(controller, state), prefix)

    if os.path.lexists(folder / sources.EXAMPLE):  # it is there to be edited
        del files[sources.EXAMPLE]
    for path in (folder / name for name in files):
        if os.path.lexists(path) and not _is_exported(path):
            raise ValueError(f"{path} was not written by an export, and would be lost: choose another folder or prefix")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise ValueError(f"cannot write to the folder {folder}: a file is in the way") from None
    for name, text in files.items():
        with storage.atomic(folder / name) as file:
            file.write(text.encode())
    return [folder / name for name in files]


def ram_bytes(header: Path) -> int:
    """The size of the state that an exported header declares."""
    return int(re.findall(r"_RAM_BYTES (\d+)", header.read_text("utf-8"))[0])


def _is_exported(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return sources.MARK.encode() in file.readline(200)
