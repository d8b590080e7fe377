"""The closed loop under `jit`, `vmap` and `grad`."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import checks
from sadp_jax.simulation.loop import Carry, Loop, advance_one, run_batch, trace_transition

SHORT_RUN = 32  # steps, up to which reverse mode stores every carry, for a program that is a third shorter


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


@jax.custom_jvp
def _run_batch_with_derivative(loop: Loop, carry: Carry, streams: Array) -> tuple[Carry, dict[str, Any]]:
    return run_batch(loop, carry, streams)


@_run_batch_with_derivative.defjvp
def _(primals: tuple[Loop, Carry, Array], tangents: tuple[Loop, Carry, Array]) -> tuple[Any, Any]:
    def one_run(primals: tuple[Loop, Carry, Array], tangents: tuple[Loop, Carry, Array]) -> tuple[Any, Any]:
        loop, carry, streams = primals
        result, derivative = jax.linearize(partial(_run_checkpointed, streams=streams), loop, carry)
        # Cut off here, the NaN of a diverged run cannot reach the gradient that all runs share.
        sound = result[0].survived == loop.steps
        kept = jax.tree.map(lambda t: t if t.dtype == jax.dtypes.float0 else jnp.where(sound, t, 0), tangents[:2])
        return result, derivative(*kept)

    if len(primals[2]) > 1:
        return jax.vmap(one_run, ((None, 0, 0), (None, 0, 0)))(primals, tangents)
    # Batching takes long to trace, and makes a run take both sides of every branch.
    alone: Any = [(loop, *jax.tree.map(lambda batch: batch[0], run)) for loop, *run in (primals, tangents)]
    return jax.tree.map(lambda leaf: leaf[None], one_run(*alone))


def run_differentiable(loop: Loop, carry: Carry, streams: Array) -> tuple[Carry, dict[str, Any]]:
    """`run_batch` for use under any transformation: values from the fast form, derivatives from the array form."""
    if checks.is_traced(trace_transition(loop)[0].consts):  # a user's function closes over traced values
        return jax.vmap(partial(_run_checkpointed, loop))(carry, streams)
    return _run_batch_with_derivative(loop, carry, streams)
