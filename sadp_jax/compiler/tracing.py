"""Trace large programs sooner."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def hurry() -> Iterator[None]:
    """Put off collecting cycles. A trace makes many objects that last, and each collection goes through them all."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
