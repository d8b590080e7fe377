"""The largest requests that are accepted. Anything beyond them is refused before work starts."""

import os

STATES = 256  # including lagged copies
INPUTS = 128
HORIZON = 256
STACK = 2048  # horizon × inputs: the size of the actor's solve
WINDOW = 10_000
LAGS = 64
CRITIC_STEPS = 1_000_000
STEPS = 2**31 - 2
RUNS = 2**31 - 2
GRID_POINTS = 100_000
EXPERIMENT_BYTES = 16 * 2**20
ARCHIVE_BYTES = 4 * 2**30


def require_memory(needed: float, request: str, remedy: str) -> None:
    """Refuse a request that needs more than half of this machine's memory."""
    known = hasattr(os, "sysconf")  # Windows has none
    allowed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2 if known else 8 * 2**30
    if needed > allowed:
        raise ValueError(
            f"{request} needs about {needed / 2**30:,.1f} GiB, and the limit is half of this machine's memory "
            f"({allowed / 2**30:,.1f} GiB): {remedy}"
        )
