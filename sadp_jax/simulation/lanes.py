"""Run a chunk of a study as C, with one run in each SIMD lane."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sadp_jax.compiler import native
from sadp_jax.pytree import Layout
from sadp_jax.simulation.loop import Carry, Loop, begin, begin_runs, run_one
from sadp_jax.simulation.tally import Chunk, conclude

_begin, _conclude = jax.jit(begin_runs), jax.jit(conclude)


class InLanes(NamedTuple):
    """The steps are in C. The runs' start and the chunk's statistics take little time, and are left to XLA."""

    function: native.Function
    source: str
    results: Any  # the structure of what `function` returns

    def for_chunks(self, size: int) -> Callable[..., Chunk]:
        """A function like `chunks.chunk_program`, for one device."""

        def chunk(loop: Loop, key: Array, runs: Array, first: np.ndarray) -> Chunk:
            indices = first + np.arange(size, dtype=np.uint32)
            wanted = indices < int(runs)
            count = max(int(wanted.sum()), 1)
            starts = [np.asarray(leaf)[:count] for leaf in jax.tree.leaves(_begin(loop, key, indices))]
            ends = self.function.across(jax.tree.leaves(loop), starts)
            padded = [end[np.minimum(np.arange(size), count - 1)] for end in ends]
            return _conclude(loop, *self.results.unflatten(padded), wanted)

        return chunk


def _run(loop: Loop, carry: Carry, streams: Array) -> tuple[Any, dict[str, Any]]:
    last: Any
    last, recorded = run_one(loop, carry, streams)
    return last._replace(x=None, state=None, pending=None), recorded


def translate(layout: Layout) -> InLanes | None:
    """The program for loops of this layout; None if it has to be left to XLA."""
    loop = layout.abstract()
    start = jax.eval_shape(begin, loop, jax.eval_shape(jax.random.key, 0))
    traced, results = jax.make_jaxpr(_run, return_shape=True)(loop, *start)
    if (source := native.source(traced, shared=len(layout.leaves))) and (function := native.build(source)):
        return InLanes(function, source, jax.tree.structure(results))
    return None
