"""The closed loop under `jit`, `vmap` and `grad`.

The derivative by a few numbers is taken forwards, one number at a time, in C. That program is a fraction of the size of
reverse mode's, which XLA compiles for all other cases.
"""

import math
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from sadp_jax import checks
from sadp_jax.compiler import callback, native, ways
from sadp_jax.pytree import Layout
from sadp_jax.simulation.loop import Carry, Loop, advance_one, begin, run_keys, run_one, trace_transition

SHORT_RUN = 32  # steps, up to which reverse mode stores every carry, for a program that is a third shorter
FEW = 12  # numbers, up to which forward mode runs no longer than reverse mode

Result = tuple[Carry, dict[str, Any]]


def _run_checkpointed(loop: Loop, carry: Carry, streams: Array) -> tuple[Carry, dict[str, Any]]:
    """`run_one` for reverse mode: it stores about 2√steps carries, and computes each step three times."""
    root = math.isqrt(loop.steps)
    steps = jnp.arange(loop.steps, dtype=jnp.int32)
    block = partial(lax.scan, jax.checkpoint(partial(advance_one, loop, streams), prevent_cse=False))
    if loop.steps <= SHORT_RUN:
        return block(carry, steps)
    # Blocks that divide the steps leave no remainder to compile.
    inner = next((size for size in range(root, root // 3, -1) if loop.steps % size == 0), root)
    whole = loop.steps // inner * inner
    carry, recorded = lax.scan(jax.checkpoint(block, prevent_cse=False), carry, steps[:whole].reshape(-1, inner))
    recorded = jax.tree.map(lambda signal: signal.reshape(whole, *signal.shape[2:]), recorded)
    if whole < loop.steps:
        carry, rest = block(carry, steps[whole:])
        recorded = jax.tree.map(lambda *parts: jnp.concatenate(parts), recorded, rest)
    return carry, recorded


def _trimmed(result: Result, keep_state: bool) -> Result:
    return result if keep_state else (result[0]._replace(state=None), result[1])  # type: ignore[arg-type]


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _varying(run: Any, keep_state: bool, varied: tuple[int, ...], loop: Loop, key: Array) -> tuple[Any, Array]:
    """One run as a function of the loop's `varied` leaves, which are joined in one vector; and that vector."""
    leaves, structure = jax.tree.flatten(loop)
    point, split = ravel_pytree([leaves[i] for i in varied])

    def result(point: Array) -> Result:
        moved = jax.tree.unflatten(
            structure, (dict(enumerate(leaves)) | dict(zip(varied, split(point), strict=True))).values()
        )
        return _trimmed(run(moved, *begin(moved, key)), keep_state)

    return result, point


def _along(keep_state: bool, varied: tuple[int, ...], loop: Loop, words: Array, axis: Array) -> tuple[Result, Any]:
    """A run, and the derivatives of its floating-point results by one entry of that vector."""
    result, point = _varying(run_one, keep_state, varied, loop, jax.random.wrap_key_data(words, impl="threefry2x32"))
    found, slopes = jax.jvp(result, (point,), ((jnp.arange(len(point)) == axis).astype(point.dtype),))
    return found, list(filter(_is_float, jax.tree.leaves(slopes)))


@lru_cache(maxsize=64)
def _translated(layout: Layout, keep_state: bool, varied: tuple[int, ...], _obstacle: Any) -> native.Translation:
    arguments = layout.abstract(), np.zeros(2, np.uint32), np.int32(0)
    return native.translate(partial(_along, keep_state, varied), arguments, shared=len(layout.leaves))


def _forwards(program: native.Translation, along: Any, loop: Loop, keys: Array, change: Array) -> tuple[Result, Any]:
    """Each pair of a run and an axis has a SIMD lane."""

    @jax.custom_jvp
    def in_c(loop: Loop, *batches: Array) -> Any:
        assert program.function is not None
        leaves = callback.across(program.function, jax.tree.leaves(loop), batches)
        return jax.tree.unflatten(jax.tree.structure(program.results), leaves)

    in_c.defjvp(partial(jax.jvp, jax.vmap(along, (None, 0, 0))))  # for a second derivative
    runs, axes = len(keys), len(change)
    words = jnp.repeat(jax.random.key_data(keys), axes, 0)
    found, slopes = in_c(loop, words, jnp.tile(jnp.arange(axes, dtype=jnp.int32), runs))
    found = jax.tree.map(lambda leaf: leaf[::axes], found)
    sound = found[0].survived == loop.steps  # the NaN of a diverged run must not reach the gradient that all share
    rows = (
        jnp.where(sound[:, None], jnp.moveaxis(s.reshape(runs, axes, *s.shape[1:]), (0, 1), (-2, -1)), 0)
        for s in slopes
    )
    changes = (jnp.moveaxis((row * change).sum(-1), -1, 0) for row in rows)
    return found, jax.tree.map(lambda a: next(changes) if _is_float(a) else np.zeros(a.shape, jax.dtypes.float0), found)


def _backwards(keep_state: bool, varied: tuple[int, ...], loop: Loop, keys: Array, change: Array) -> tuple[Result, Any]:
    def one_run(key: Array) -> tuple[Result, Any]:
        found, derivative = jax.linearize(*_varying(_run_checkpointed, keep_state, varied, loop, key))
        return found, derivative(jnp.where(found[0].survived == loop.steps, change, 0))  # as in `_forwards`

    # Batching takes long to trace, and makes a run take both sides of every branch.
    return jax.vmap(one_run)(keys) if len(keys) > 1 else jax.tree.map(lambda leaf: leaf[None], one_run(keys[0]))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _runs(keep_state: bool, loop: Loop, keys: Array) -> Result:
    return _trimmed(run_keys(loop, keys), keep_state)


@partial(_runs.defjvp, symbolic_zeros=True)
def _(keep_state: bool, primals: tuple[Loop, Array], tangents: tuple[Any, Any]) -> tuple[Result, Any]:
    (loop, keys), changes = primals, jax.tree.leaves(tangents[0])
    varied = tuple(i for i, leaf in enumerate(changes) if not isinstance(leaf, SymbolicZero) and _is_float(leaf))
    change = ravel_pytree([changes[i] for i in varied])[0]
    if 0 < len(change) <= FEW and not native.translating.get() and str(keys.dtype) == "key<fry>":
        program = _translated(Layout.of(loop), keep_state, varied, ways.obstacle())
        ways.note(program.way)
        if program.function:
            return _forwards(program, partial(_along, keep_state, varied), loop, keys, change)
    return _backwards(keep_state, varied, loop, keys, change)


def run_differentiable(loop: Loop, keys: Array, keep_state: bool) -> Result:
    """`run_keys` for use under any transformation."""
    if checks.is_traced(trace_transition(loop)[0].consts):  # a user's function closes over traced values
        return jax.vmap(lambda key: _run_checkpointed(loop, *begin(loop, key)))(keys)
    return _runs(keep_state, loop, keys)
