"""Run a chunk of a study as C, with one run in each SIMD lane."""

import ctypes
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array

from sadp_jax.compiler import native
from sadp_jax.pytree import Layout
from sadp_jax.simulation.loop import Loop, begin, run_one
from sadp_jax.simulation.tally import Chunk, conclude

_conclude = jax.jit(conclude)


def chunk_program(translation: native.Translation, size: int, stop: ctypes.c_int) -> Callable[..., Chunk]:
    """Like `chunks.chunk_program`, for one device. The chunk's statistics take little time, and are left to XLA."""
    function, structure = translation.function, jax.tree.structure(translation.results)
    assert function is not None

    def chunk(loop: Loop, key: Array, runs: Array, first: np.ndarray) -> Chunk:
        indices = first + np.arange(size, dtype=np.uint32)
        wanted = indices < int(runs)
        count = max(int(wanted.sum()), 1)
        ends = function.across(jax.tree.leaves((loop, key)), [indices[:count]], stop)
        padded = ends if count == size else [end[np.minimum(np.arange(size), count - 1)] for end in ends]
        return _conclude(loop, *jax.tree.unflatten(structure, padded), wanted)

    return chunk


def _run(loop: Loop, key: Array, index: Array) -> tuple[Any, dict[str, Any]]:
    last: Any
    last, recorded = run_one(loop, *begin(loop, jax.random.fold_in(key, index)))
    return last._replace(x=None, state=None, pending=None), recorded


@lru_cache(maxsize=64)
def translate(layout: Layout, _obstacle: Any) -> native.Translation:
    """The program for a loop and a key of this layout."""
    return native.translate(_run, (*layout.abstract(), np.uint32(0)), shared=len(layout.leaves))
