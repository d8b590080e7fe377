"""Make one call of a small CPU program quick to start.

A step of the practical controller computes for about 10 µs. Left alone, XLA's runtime spends ten times that: at every
call it allocates memory for each reduction and for each loop's constants, and hands the work to another thread.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sadp_jax.compiler import kernel, primitives

SHORT_AXIS = 32


def low_latency(function: Callable[[Array], Array], never: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`function`, for an outermost `jit`. `never(argument)` must be False, though the compiler cannot know that."""

    def rewritten(argument: Array) -> tuple[Array, Array]:
        zero = never(argument).astype(jnp.int32)
        # A pair: XLA would share a long result alone between threads, and then fail to call the kernel.
        return _evaluate(zero, jax.make_jaxpr(function)(argument), argument)[0], zero

    def on_calling_thread(argument: Array) -> Array:
        if primitives.has_large_products(jax.make_jaxpr(function)(argument)):  # it is no small program
            return function(argument)
        result, zero = kernel.as_one_kernel(rewritten, "cpu")(argument)
        # XLA runs a program that could call back into Python on the caller's own thread.
        return lax.cond(zero > 0, lambda same: jax.pure_callback(abs, same, same), lambda same: same, result)

    return on_calling_thread


def _evaluate(zero: Array, program: Any, *arguments: Any) -> list[Any]:
    return primitives.interpret(program, arguments, partial(_apply, zero), lambda value, _: value)


def _apply(zero: Array, equation: Any, operands: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name in primitives.CALLS:
        return _evaluate(zero, primitives.callee(equation), *operands)
    if name in primitives.REDUCTIONS and all(0 < operands[0].shape[axis] <= SHORT_AXIS for axis in params["axes"]):
        result, combine = operands[0], primitives.COMMUTATIVE[primitives.REDUCTIONS[name]]
        for axis in sorted(params["axes"], reverse=True):
            result = reduce(combine, jnp.unstack(result, axis=axis))
        return [lax.optimization_barrier(result)]  # or XLA would copy the sum into each of its users
    if name == "scan" and params["length"]:
        return _scan(zero, equation, operands)
    if name == "while" and not params["cond_jaxpr"].out_avals[0].shape:  # under vmap it has a test for each run
        carried, test = len(equation.outvars), params["cond_jaxpr"]
        split = len(test.in_avals) - carried
        return lax.while_loop(
            lambda carry: _evaluate(zero, test, *operands[:split], *carry)[0],
            lambda carry: _evaluate(zero, params["body_jaxpr"], *operands[split:-carried], *carry),
            operands[-carried:],
        )
    results = equation.primitive.bind(*operands, **params)
    return results if equation.primitive.multiple_results else [results]


def _scan(zero: Array, equation: Any, operands: list[Any]) -> list[Any]:
    """The same loop, with a counter whose start, step and end are not constants."""
    fixed, carry, sequences = primitives.scan_operands(equation, operands)
    length = equation.params["length"]
    first, step, end = (zero + k for k in ((length - 1, -1, -1) if equation.params["reverse"] else (0, 1, length)))
    indexing: dict[str, Any] = {"axis": 0, "allow_negative_indices": False}

    def advance(state: tuple[Array, list[Any], list[Any]]) -> tuple[Array, list[Any], list[Any]]:
        i, carry, outputs = state
        inputs = [lax.dynamic_index_in_dim(sequence, i, keepdims=False, **indexing) for sequence in sequences]
        results = _evaluate(zero, equation.params["jaxpr"], *fixed, *carry, *inputs)
        pairs = zip(outputs, results[len(carry) :], strict=True)
        return (
            i + step,
            results[: len(carry)],
            [lax.dynamic_update_index_in_dim(*pair, i, **indexing) for pair in pairs],
        )

    outputs = [jnp.zeros(var.aval.shape, var.aval.dtype) for var in equation.outvars[len(carry) :]]
    _, carry, outputs = lax.while_loop(lambda state: state[0] != end, advance, (first, carry, outputs))
    return [*carry, *outputs]
