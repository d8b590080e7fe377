"""Make one call of a small CPU program quick to start.

A step of the practical controller computes for about 10 µs. Left alone, XLA's runtime spends ten times that on
allocating scratch space for each reduction, and on handing the call to another thread.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from sadp_jax import linalg
from sadp_jax.simulation import primitives


def without_reductions(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with reductions over short axes written out. It ignores custom derivatives."""

    def rewritten(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(program, *jax.tree.leaves(arguments)))

    return rewritten


def _evaluate(program: Any, *arguments: Any) -> list[Any]:
    return primitives.interpret(program, arguments, _apply, lambda value, _: value)


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name in primitives.CALLS:
        return _evaluate(primitives.callee(equation), *operands)
    if name in primitives.REDUCTIONS and all(0 < operands[0].shape[axis] <= linalg.SMALL for axis in params["axes"]):
        result = operands[0]
        for axis in sorted(params["axes"], reverse=True):
            result = reduce(primitives.COMMUTATIVE[primitives.REDUCTIONS[name].name], jnp.unstack(result, axis=axis))
        return [result]
    if name in ("scan", "while"):
        params = {
            key: _retrace(value) if isinstance(value, core.ClosedJaxpr) else value for key, value in params.items()
        }
    results = equation.primitive.bind(*operands, **params)
    return results if equation.primitive.multiple_results else [results]


def _retrace(program: Any) -> Any:
    return jax.make_jaxpr(partial(_evaluate, program))(*program.in_avals)


def on_calling_thread(result: Array, never: Array) -> Array:
    """`result`. XLA runs a program that could call back into Python on the caller's own thread."""
    return lax.cond(
        never, lambda result: jax.pure_callback(lambda same: same, result, result), lambda result: result, result
    )
