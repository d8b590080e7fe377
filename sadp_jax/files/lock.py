"""Let one command at a time use a folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

NAME = ".sadp-lock"


@contextmanager
def locked(folder: Path) -> Iterator[bool]:
    """Refuse a folder that is in use. Yield whether it is now locked, which some file systems do not allow."""
    # A soft lock would outlive a killed job, and keep its successor on another node out.
    lock = filelock.FileLock(folder / NAME, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(f"{folder} is in use by another sadp command: choose another --out") from None
    except PermissionError:  # a folder that is not ours to write, or a lock that may be another user's
        raise
    except OSError:
        pass
    try:
        yield lock.is_locked
    finally:
        # Removed while it is held, so that no other command's lock goes. Windows refuses, and `release` does it there.
        with suppress(OSError):
            (folder / NAME).unlink()
        lock.release()
