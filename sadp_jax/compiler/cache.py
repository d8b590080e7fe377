"""Compiled programs on disk. An entry that is missing, damaged or cannot be written costs only time."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

import jax

from sadp_jax import storage

MOST_BYTES = 2**28  # beyond this, the entries that were used longest ago go
SUFFIX = ".native"


def folder() -> str:
    """Where this package and JAX keep what they compile."""
    chosen = jax.config.values["jax_compilation_cache_dir"]
    return chosen or str(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sadp_jax")


def _entry(key: str) -> Path | None:
    with suppress(RuntimeError):  # a user with no home
        if jax.config.values["jax_enable_compilation_cache"] and "://" not in folder():
            return Path(folder(), hashlib.sha256(key.encode()).hexdigest() + SUFFIX)
    return None


def _seal(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


def fetch(key: str) -> bytes | None:
    """What was stored under `key`, if it is intact. Entries are machine code, so another user's are not read."""
    with suppress(OSError):
        if (entry := _entry(key)) and (not hasattr(os, "getuid") or entry.stat().st_uid == os.getuid()):
            sealed = entry.read_bytes()
            if sealed[:32] == _seal(entry, sealed[32:]):
                with suppress(OSError):
                    os.utime(entry)
                return sealed[32:]
    return None


def store(key: str, content: bytes) -> None:
    """Keep `content`, if that is possible."""
    with suppress(OSError):
        if entry := _entry(key):
            entry.parent.mkdir(parents=True, exist_ok=True)
            with storage.atomic(entry) as file:
                file.write(_seal(entry, content) + content)
            _trim(entry.parent)


def _trim(place: Path) -> None:
    room = MOST_BYTES
    for entry in sorted(place.glob(f"*{SUFFIX}"), key=lambda entry: -entry.stat().st_mtime):
        if (room := room - entry.stat().st_size) < 0:
            entry.unlink()
