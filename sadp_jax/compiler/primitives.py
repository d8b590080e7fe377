"""JAX's primitives by kind, as the fast-path rewrites need to know them. One that is not listed is only slower."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend import core

LARGE_PRODUCT = 100_000  # multiplications

ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "ceil", "clamp", "convert_element_type", "div", "eq", "floor", "ge", "gt"),
    *("integer_pow", "is_finite", "le", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "rem", "round"),
    *("select_n", "sign", "square", "sub", "xor", "shift_left", "shift_right_logical", "shift_right_arithmetic"),
    *("atan2", "cos", "erf_inv", "exp", "exp2", "expm1", "log", "log1p", "logistic", "pow", "rsqrt", "sin", "sqrt"),
    *("tan", "tanh"),
}
CALLS = {"jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "remat2"}
REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
}
COMMUTATIVE: dict[str, Callable[..., Any]] = {
    "add": lax.add,
    "add_any": lax.add,
    "mul": lax.mul,
    "max": lax.max,
    "min": lax.min,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
}
NEUTRAL = {"add": 0, "add_any": 0, "sub": 0, "mul": 1, "div": 1, "or": 0}  # the right operand that changes nothing


def _ignoring_parameters(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


FOLDING: dict[str, Callable[..., Any]] = {
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
    "integer_pow": lambda a, y: a ** a.dtype.type(y),
    **{
        name: _ignoring_parameters(function)
        for name, function in {
            "add": np.add,
            "add_any": np.add,
            "sub": np.subtract,
            "mul": np.multiply,
            "neg": np.negative,
            "eq": np.equal,
            "ne": np.not_equal,
            "lt": np.less,
            "le": np.less_equal,
            "gt": np.greater,
            "ge": np.greater_equal,
            "and": np.bitwise_and,
            "or": np.bitwise_or,
            "not": np.invert,
            "max": np.maximum,
            "min": np.minimum,
        }.items()
    },
}


def _broadcast(
    table: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: Any
) -> np.ndarray:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(table, new_axes), shape)


def _slice(table: Any, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return table[(*map(slice, start_indices, limit_indices, strides or [1] * table.ndim), ...)]


# These move entries without computing anything.
REARRANGING: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *tables, dimension: np.concatenate(tables, dimension),
    "copy": lambda table: table,
    "reshape": lambda table, new_sizes, dimensions, **_: (
        table if dimensions is None else table.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda table, dimensions: np.flip(table, dimensions),
    "slice": _slice,
    "split": lambda table, sizes, axis: np.split(table, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda table, dimensions: table.squeeze(dimensions),
    "stack": lambda *tables, axis: np.stack(tables, axis),
    "stop_gradient": lambda table: table,
    "tile": lambda table, reps: np.tile(table, reps),
    "transpose": lambda table, permutation: table.transpose(permutation),
    "unstack": lambda table, axis: [np.moveaxis(table, axis, 0)[i, ...] for i in range(table.shape[axis])],
}
# These do too, once their indices are known. The number counts the operands before the indices.
INDEXING = {"pad": 2, "gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}


def has_large_products(program: Any) -> bool:
    """Whether it multiplies matrices of a neural network's size, which XLA's library does best."""

    def is_large(equation: Any) -> bool:
        sizes = (math.prod(var.aval.shape) for var in (*equation.invars, *equation.outvars))
        return equation.primitive.name == "dot_general" and math.prod(sizes) > LARGE_PRODUCT**2

    equations = getattr(program, "jaxpr", program).eqns
    return any(is_large(one) or any(map(has_large_products, core.jaxprs_in_params(one.params))) for one in equations)


def callee(equation: Any) -> Any:
    """The program that one of the `CALLS` runs."""
    return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))


def interpret(
    program: Any, arguments: Sequence[Any], apply: Callable[..., Sequence[Any]], constant: Callable[[Any, Any], Any]
) -> list[Any]:
    """Run a traced program with `apply(equation, operands)`, on values that `constant(value, dtype)` prepares."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = {var: constant(value, var.aval.dtype) for var, value in zip(jaxpr.constvars, constants, strict=True)}
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(var: Any) -> Any:
        return constant(var.val, var.aval.dtype) if hasattr(var, "val") else values[var]  # a literal or a variable

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, apply(equation, [read(var) for var in equation.invars]), strict=True))
    return [read(var) for var in jaxpr.outvars]


def scan_operands(equation: Any, operands: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """A scan's constants, first carry and sequences. Sequences have one more axis outside the body than inside it."""
    body = equation.params["jaxpr"]
    whole = sum(inner.ndim == outer.aval.ndim for inner, outer in zip(body.in_avals, equation.invars, strict=True))
    carried = sum(inner.ndim == outer.aval.ndim for inner, outer in zip(body.out_avals, equation.outvars, strict=True))
    return operands[: whole - carried], operands[whole - carried : whole], operands[whole:]
