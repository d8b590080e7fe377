"""An output folder that is checked before the work starts, and gets its files only when all are complete."""

import csv
import itertools
import json
import math
import os
import platform
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import sadp_jax

PROGRESS = ".progress"  # holds the finished chunks of an unfinished study


def default_folder(name: str, resume: bool = False) -> Path:
    """The first of results/NAME, results/NAME-2, … that is free or, to resume, the last that is unfinished."""
    candidates = (Path("results", name + (f"-{i}" if i > 1 else "")) for i in itertools.count(1))
    taken = list(itertools.takewhile(Path.exists, candidates))
    unfinished = [folder for folder in taken if resume and (folder / PROGRESS).exists()]
    return unfinished[-1] if unfinished else Path("results", name + (f"-{len(taken) + 1}" if taken else ""))


@contextmanager
def results_folder(folder: Path, names: Sequence[str], *, force: bool, resume: bool | None = None) -> Iterator[Path]:
    """Yield a hidden folder to write into; its files move to `folder` if the block succeeds.

    `names` are the files that will be written. `resume` is None for work that cannot be resumed.
    """
    unfinished = (folder / PROGRESS).is_dir() and any((folder / PROGRESS).glob("*.npz"))
    if not force and not (resume and unfinished):
        if unfinished:
            ways = "--force to start again" if resume is None else "--resume to go on, or --force to start again"
            raise ValueError(f"{folder} holds an unfinished study: add {ways}")
        if earlier := [name for name in names if os.path.lexists(folder / name)]:
            raise ValueError(
                f"{folder} holds earlier results ({earlier[0]}): add --force to replace them, or choose another --out"
            )
    if blocked := [name for name in names if (folder / name).is_dir() and "." in name]:
        raise ValueError(f"cannot write {folder / blocked[0]}: a folder has that name")
    made = list(itertools.takewhile(lambda path: not path.exists(), (folder, *folder.parents)))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for stale in folder.glob(".partial-*"):  # left by a process that was killed
            shutil.rmtree(stale)
        staging = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    except OSError as error:
        cause = "a file is in the way" if isinstance(error, FileExistsError | NotADirectoryError) else error.strerror
        raise ValueError(f"cannot write to the folder {folder}: {cause}") from None
    try:
        if not (resume and unfinished):
            shutil.rmtree(folder / PROGRESS, ignore_errors=True)
        yield staging
        for file in sorted(path for path in staging.rglob("*") if path.is_file()):
            (target := folder / file.relative_to(staging)).parent.mkdir(exist_ok=True)
            file.replace(target)
        shutil.rmtree(folder / PROGRESS, ignore_errors=True)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        if not any((folder / PROGRESS).glob("*.npz")):
            shutil.rmtree(folder / PROGRESS, ignore_errors=True)
        with suppress(OSError):  # only folders that were made here and stayed empty go
            for path in made:
                path.rmdir()


def versions() -> dict[str, str]:
    """The software and machine that results come from."""
    packages = {name: metadata.version(name) for name in ("jax", "jaxlib", "optax", "chex", "numpy", "scipy")}
    return {
        "sadp_jax": sadp_jax.__version__,
        "python": platform.python_version(),
        **packages,
        "machine": platform.machine(),
    }


def _portable(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _portable(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_portable(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def to_json(value: Any) -> str:
    """Strict JSON: what is not finite becomes null."""
    return json.dumps(_portable(value), indent=2, allow_nan=False)


def write_json(path: Path, value: Any) -> None:
    """Write `to_json(value)`."""
    path.write_text(to_json(value) + "\n", encoding="utf-8")


def _cell(value: Any) -> Any:
    if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value):
        return "'" + value  # or a spreadsheet would run it as a formula
    return "" if isinstance(value, float | np.floating) and math.isnan(value) else value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table in which text stays text and numbers keep every digit."""
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(map(_cell, row) for row in itertools.chain([header], rows))
