"""Share a study between the processes of a `jax.distributed` job."""

import itertools
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from sadp_jax.simulation.chunks import Workers
from sadp_jax.simulation.tally import Chunk

CALLS_PER_EXCHANGE = 8
MESSAGE_BYTES = 512


class Lost(ConnectionError):
    """Another process no longer answers."""


class Stopped(ValueError):
    """Another process has announced its failure, and all have heard it."""


def _gather(tree: Any) -> Any:
    try:
        return multihost_utils.process_allgather(tree)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise Lost(
            f"process {jax.process_index()} lost contact with another process of the job: start them all again"
        ) from error


def _exchange_messages(message: str) -> list[str]:
    padded = np.frombuffer(message.encode(errors="replace")[:MESSAGE_BYTES].ljust(MESSAGE_BYTES), np.uint8)
    return [row.tobytes().decode(errors="ignore").strip() for row in _gather(padded)]


def roll_call() -> None:
    """Stop if another process has failed. Each exchange begins with this, so `announce_failure` fits at any time."""
    for process, message in enumerate(_exchange_messages("") if jax.process_count() > 1 else ()):
        if message:
            raise Stopped(f"process {process} of the job stopped: {message}")


def announce_failure(message: str) -> None:
    """Answer the others' next `roll_call` with the reason why this process stops."""
    if jax.process_count() > 1:
        _exchange_messages(message.strip() or "it failed")


def require_agreement(digest: bytes) -> None:
    """Stop unless every process is at the same point of the same study."""
    roll_call()
    if jax.process_count() > 1 and len(np.unique(_gather(np.frombuffer(digest, np.uint8)), axis=0)) > 1:
        raise ValueError(
            "the processes of this job differ in their settings, software, number of devices or saved progress: "
            "give them the same command and a shared folder"
        )


def all_chunks(workers: Workers, start: int, runs: int, keep_below: int) -> Iterator[Chunk]:
    """The chunks of runs `start` to `runs`, in order and on every process, each computed by one of them."""
    processes, span = jax.process_count(), workers.span
    if processes == 1:
        yield from itertools.chain.from_iterable(workers.run(range(start, runs, span), keep_below))
        return
    # All processes make equally many calls, padded past the end, and exchange them while the next ones run.
    turns = range(start, runs, span * processes)
    mine = workers.run((turn + span * jax.process_index() for turn in turns), keep_below + span * processes)
    for begin in range(0, len(turns), CALLS_PER_EXCHANGE):
        batch = turns[begin : begin + CALLS_PER_EXCHANGE]
        calls = [[c if turn < keep_below else c._replace(signals=None) for c in next(mine)] for turn in batch]
        roll_call()
        for call, process in itertools.product(_gather(calls), range(processes)):
            yield from (jax.tree.map(itemgetter(process), chunk) for chunk in call)
