"""An output folder that is checked before the work starts, and gets its files only when all are complete."""

import codecs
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
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import sadp_jax
from sadp_jax import storage
from sadp_jax.files.lock import locked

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
    made = list(itertools.takewhile(lambda path: not path.exists(), (folder, *folder.parents)))
    with ExitStack() as cleanup:
        cleanup.callback(_remove_if_empty, made)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if cleanup.enter_context(locked(folder)):  # without a lock, they may be those of a command at work
                for stale in folder.glob(".partial-*"):  # left by a process that was killed
                    shutil.rmtree(stale)
            staging = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix=".partial-", dir=folder)))
        except OSError as error:
            cause = (
                "a file is in the way" if isinstance(error, FileExistsError | NotADirectoryError) else error.strerror
            )
            raise ValueError(f"cannot write to the folder {folder}: {cause}") from None
        if not (resume and _is_unfinished(folder)):
            _require_free(folder, names, force, resume)
            shutil.rmtree(folder / PROGRESS, ignore_errors=True)
        try:
            yield staging
            _publish(staging, folder)
            shutil.rmtree(folder / PROGRESS, ignore_errors=True)
        finally:
            if not _is_unfinished(folder):
                shutil.rmtree(folder / PROGRESS, ignore_errors=True)


def _is_unfinished(folder: Path) -> bool:
    return any((folder / PROGRESS).glob("*.npz"))


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


def _require_free(folder: Path, names: Sequence[str], force: bool, resume: bool | None) -> None:
    if _is_unfinished(folder) and not force:
        ways = "--force to start again" if resume is None else "--resume to go on, or --force to start again"
        raise ValueError(f"{folder} holds an unfinished study: add {ways}")
    for path in (folder / name for name in names if os.path.lexists(folder / name)):
        if not force:
            raise ValueError(
                f"{folder} holds earlier results ({path.name}): add --force to replace them, or choose another --out"
            )
        if path.is_dir() == bool(path.suffix):
            raise ValueError(f"cannot write {path}: a {'folder' if path.is_dir() else 'file'} has that name")


def files_in(folder: Path) -> list[str]:
    """The relative paths of all files."""
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def _publish(staging: Path, folder: Path) -> None:
    """Move the new files in. Those that only the replaced summary lists go, so that two studies never mix."""
    new, replaced = files_in(staging), set()
    with suppress(OSError, ValueError, LookupError, TypeError):
        replaced = set(json.loads((folder / "summary.json").read_bytes())["files"]) & set(files_in(folder))
    for name in new:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (staging / name).replace(folder / name)
    for name in replaced.difference(new):
        (folder / name).unlink()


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
    # Excel takes a file for UTF-8 only by this mark. ASCII goes without, since some other readers stumble over it.
    with path.open("rb") as written:
        if all(block.isascii() for block in iter(lambda: written.read(2**20), b"")):
            return
    with storage.atomic(path) as marked, path.open("rb") as written:
        marked.write(codecs.BOM_UTF8)
        shutil.copyfileobj(written, marked)
