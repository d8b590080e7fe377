"""Whether a program runs as C or on XLA, and why."""

from typing import NamedTuple

from sadp_jax import fallback
from sadp_jax.compiler import kernel, toolchain


class Way(NamedTuple):
    """How a program ran.

    Attributes:
        engine: "C" or "XLA". For small plants on a CPU, C is several times as fast.
        reason: Why it was not C; empty if it was.
    """

    engine: str
    reason: str = ""


IN_C = Way("C")
TRANSFORMED = Way("XLA", "it was called under jit, vmap or grad")
FAILED = Way("XLA", "the translation to C failed")

_last: Way | None = None


def obstacle() -> Way | None:
    """What keeps every program here from running as C, if anything does."""
    if (platform := kernel.default_platform()) != "cpu":
        return Way("XLA", f"the default device is a {platform.upper()}")
    if fallback.is_plain():
        return Way("XLA", f"{fallback.SWITCH} is set")
    return None if toolchain.find() else Way("XLA", f"there is no C compiler, or {toolchain.SWITCH} turns it off")


def note(way: Way) -> None:
    """For `how_it_ran`."""
    global _last
    _last = way


def how_it_ran() -> Way | None:
    """The way of the latest `simulate`, `monte_carlo`, `Agent.act` or `Agent.learn`; None before the first.

    Under `jit` it is known when the call is traced.
    """
    return _last
