"""Run a chunk of a study as C, with one run in each SIMD lane."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sadp_jax.compiler import native
from sadp_jax.compiler.tracing import hurry
from sadp_jax.pytree import Layout
from sadp_jax.simulation.loop import Loop, begin, run_one
from sadp_jax.simulation.tally import Chunk, conclude

_conclude = jax.jit(conclude)


class InLanes(NamedTuple):
    """The runs are in C. The chunk's statistics take little time, and are left to XLA."""

    function: native.Function
    source: str
    results: Any  # the structure of what `function` returns

    def for_chunks(self, size: int) -> Callable[..., Chunk]:
        """A function like `chunks.chunk_program`, for one device."""

        def chunk(loop: Loop, key: Array, runs: Array, first: np.ndarray) -> Chunk:
            indices = first + np.arange(size, dtype=np.uint32)
            wanted = indices < int(runs)
            count = max(int(wanted.sum()), 1)
            ends = self.function.across(jax.tree.leaves((loop, key)), [indices[:count]])
            padded = [end[np.minimum(np.arange(size), count - 1)] for end in ends]
            return _conclude(loop, *self.results.unflatten(padded), wanted)

        return chunk


def _run(loop: Loop, key: Array, index: Array) -> tuple[Any, dict[str, Any]]:
    last: Any
    last, recorded = run_one(loop, *begin(loop, jax.random.fold_in(key, index)))
    return last._replace(x=None, state=None, pending=None), recorded


def translate(layout: Layout) -> InLanes | None:
    """The program for a loop and a key of this layout; None if it has to be left to XLA."""
    with hurry():
        traced, results = jax.make_jaxpr(_run, return_shape=True)(*layout.abstract(), np.uint32(0))
        source = native.source(traced, shared=len(layout.leaves))
    if source and (function := native.build(source)):
        return InLanes(function, source, jax.tree.structure(results))
    return None
