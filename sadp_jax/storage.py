"""Atomic writes, and the versioned archive that every stored format uses. Nothing here is pickled."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from sadp_jax import capacity

VERSIONS = {"agent": 3, "model": 1, "nonlinear_model": 2, "results": 1, "study": 1}
_HEADER = "header"


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Open a binary file that takes the place of `path` only once it is complete."""
    path = Path(os.path.realpath(path))  # write through a link instead of replacing it
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}.part")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        if partial.exists():
            partial.unlink()


def write_archive(path: Path, kind: str, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Write an NPZ file with a JSON header that names its format and version."""
    text = json.dumps({"format": f"sadp_jax.{kind}", "version": VERSIONS[kind], **header})
    entries: dict[str, Any] = {name: np.asarray(array) for name, array in {_HEADER: text, **arrays}.items()}
    with atomic(path) as file:
        np.savez(file, **entries)


class _Contents(dict[str, Any]):
    """Part of an archive, in which a missing entry is the file's fault."""

    def __init__(self, path: Path, entries: Mapping[str, Any]) -> None:
        super().__init__(entries)
        self.path = path

    def __missing__(self, name: str) -> Any:
        raise ValueError(f"{self.path} is damaged: it has no {name!r}")


def read_archive(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays of an archive, or a ValueError that says why this is not one of that kind."""
    with path.open("rb") as file:
        try:
            size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files} if size <= capacity.ARCHIVE_BYTES else None
            header = {} if arrays is None else dict(json.loads(str(arrays.pop(_HEADER, "{}"))))
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, TypeError, RuntimeError, MemoryError):
            raise ValueError(f"{path} is truncated, damaged or not a sadp_jax {kind} file") from None
    if arrays is None:
        raise ValueError(f"{path} unpacks to more than the limit of {capacity.ARCHIVE_BYTES / 2**30:g} GiB")
    if (found := header.get("format")) != f"sadp_jax.{kind}":
        raise ValueError(f"{path} is not a sadp_jax {kind} file" + (f": it is a {found} file" if found else ""))
    if not isinstance(version := header.get("version"), int) or version < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r:.40}")
    if version > VERSIONS[kind]:
        raise ValueError(
            f"{path} has format version {version}, newer than the version {VERSIONS[kind]} that this release reads: "
            "upgrade sadp_jax"
        )
    return _Contents(path, header), _Contents(path, arrays)
