"""The largest requests that are accepted. Anything beyond them is refused before work starts."""

import bisect
import os
from collections.abc import Callable

STATES = 256  # including lagged copies
INPUTS = 128
HORIZON = 256
STACK = 2048  # horizon × inputs: the size of the actor's solve
PREVIEW = 1024
NONLINEAR_STATES = 12
NONLINEAR_INPUTS = 6
NONLINEAR_SIGNALS = 36  # states and inputs, with their lags
REWARD_STATES = 16
FEATURES = 512
WINDOW = 10_000
LAGS = 64
DELAY = 10_000  # of a simulated plant, in samples
CRITIC_STEPS = 1_000_000
STEPS = 2**31 - 2
RUNS = 2**31 - 2
GRID_POINTS = 100_000
EXPERIMENT_BYTES = 16 * 2**20
ARCHIVE_BYTES = 4 * 2**30
RUN_BYTES = 16  # a run's cost and step of divergence, with room to spare


def _memory_bytes() -> float:
    known = hasattr(os, "sysconf")  # Windows has none
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2 if known else 8 * 2**30


def require_room_for_runs(runs: int, needed: Callable[[int], float], *, stored: bool, otherwise: str) -> None:
    """Refuse runs whose `needed(runs)` bytes do not fit in memory or, if `stored`, in a file. Say how many would."""
    allowed, limit = _memory_bytes(), "half of this machine's memory"
    if stored and allowed > ARCHIVE_BYTES:
        allowed, limit = ARCHIVE_BYTES, "that of a file of results or progress"
    if needed(runs) > allowed:
        # With a margin, so that the advice also passes a check that counts more exactly.
        most = bisect.bisect_right(range(1, runs), 0.9 * allowed, key=needed)
        most -= most % 10 ** max(0, len(str(most)) - 2)
        raise ValueError(
            f"{runs:,} runs need about {needed(runs) / 2**30:,.1f} GiB, and the limit is {limit} "
            f"({allowed / 2**30:,.1f} GiB): {f'ask for at most {most:,} runs, or ' if most else ''}{otherwise}"
        )


def require_memory(needed: float, request: str, remedy: str) -> None:
    """Refuse a request that needs more than half of this machine's memory."""
    allowed = _memory_bytes()
    if needed > allowed:
        raise ValueError(
            f"{request} needs about {needed / 2**30:,.1f} GiB, and the limit is half of this machine's memory "
            f"({allowed / 2**30:,.1f} GiB): {remedy}"
        )
