"""The runner's options, which it sets before it imports a part."""

from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

SEED = 20_000  # the defaults were tuned on others
quick = False
figures = Path("results/benchmark")
against: str | None = None
repeats: int | None = None
cpu_time = False


def size(full: T, small: T) -> T:
    """How much to do."""
    return small if quick else full


def seeds(count: int) -> range:
    """That many, or two in a quick run."""
    return range(SEED, SEED + size(count, 2))
