"""One operation on numbers, as a C99 expression that is defined for all of them and gives what JAX gives."""

from collections.abc import Sequence
from typing import Any

import numpy as np

TYPES = {
    "bool": "bool",
    "float32": "float",
    "float64": "double",
    **{f"{sign}int{bits}": f"{sign}int{bits}_t" for sign in ("", "u") for bits in (8, 16, 32, 64)},
}
COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
ARITHMETIC = {"add": "+", "sub": "-", "mul": "*"}
BITWISE = {"and": "&", "or": "|", "xor": "^"}
SHIFTS = {"shift_left": "<<", "shift_right_logical": ">>", "shift_right_arithmetic": ">>"}
_SAME_IN_LIBM = (
    *("acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "ceil", "cos", "cosh", "erf", "erfc", "exp"),
    *("exp2", "expm1", "floor", "log", "log1p", "log2", "nearbyint", "nextafter", "pow", "round", "sin", "sinh"),
    *("sqrt", "tan", "tanh"),
)
_LIBM = {"abs": "fabs", "rem": "fmod", **{name: name for name in _SAME_IN_LIBM}}
OPERATIONS = {*COMPARISONS, *ARITHMETIC, *BITWISE, *SHIFTS, *_LIBM, "div", "max", "min", "neg", "not"}


def literal(value: Any, dtype: np.dtype) -> str:
    """A number, with every bit."""
    if dtype.kind == "b":
        return "true" if value else "false"
    if dtype.kind == "f":
        text = np.format_float_scientific(dtype.type(value), trim="-", exp_digits=1) + "f" * (dtype.itemsize == 4)
        if not np.isfinite(value):
            text = f"{'-' * bool(value < 0)}({TYPES[dtype.name]}){'NAN' if np.isnan(value) else 'INFINITY'}"
    elif value == np.iinfo(dtype).min < 0:
        text = f"INT{8 * dtype.itemsize}_MIN"
    else:
        text = f"{value}{'u' * (dtype.kind == 'u' and dtype.itemsize >= 4)}"
    return f"({text})" if text[0] == "-" else text


def expression(operation: str, operands: Sequence[str], kind: np.dtype, result: np.dtype) -> str:
    """The operands are names or literals, and the last has the type `kind`."""
    a, b = operands[0], operands[-1]
    if operation in COMPARISONS:
        return f"{a} {COMPARISONS[operation]} {b}"
    if operation in BITWISE:
        return f"{a} {BITWISE[operation]} {b}"
    if operation == "select":
        return f"{a} ? {operands[1]} : {b}"
    if operation == "convert":
        return _converted(a, kind, result)
    if operation == "bitcast":
        return f"((union {{ {TYPES[kind.name]} from; {TYPES[result.name]} to; }}){{{a}}}).to"
    if operation in ("max", "min"):
        wins = f"{a} {'>' if operation == 'max' else '<'} {b}"
        return f"{wins} || {a} != {a} ? {a} : {b}" if kind.kind == "f" else f"{wins} ? {a} : {b}"
    if operation == "not":
        return f"!{a}" if kind.kind == "b" else f"~{a}"
    return _on_floats(operation, operands, kind) if kind.kind == "f" else _on_integers(operation, a, b, kind)


def _converted(a: str, kind: np.dtype, result: np.dtype) -> str:
    cast = f"({TYPES[result.name]}){a}"
    if kind.kind != "f" or result.kind == "f":
        return cast
    low, high = (
        f"{a} {sign} {literal(end, kind)} ? {literal(end, result)}"
        for sign, end in (("<=", np.iinfo(result).min), (">=", np.iinfo(result).max))
    )
    return f"{a} != {a} ? 0 : {low} : {high} : {cast}"


def _on_floats(operation: str, operands: Sequence[str], kind: np.dtype) -> str:
    if operation in _LIBM:
        return f"{_LIBM[operation]}{'f' * (kind.itemsize == 4)}({', '.join(operands)})"
    return f"-{operands[0]}" if operation == "neg" else f" {ARITHMETIC.get(operation, '/')} ".join(operands)


def _on_integers(operation: str, a: str, b: str, kind: np.dtype) -> str:
    """Only unsigned integers may overflow in C, so the arithmetic is done in those."""
    name, bits, signed = TYPES[kind.name], 8 * kind.itemsize, kind.kind == "i"
    wide = f"(uint{max(bits, 32)}_t)"
    negated = f"({name})(0 - {wide}{a})"
    if operation in ARITHMETIC:
        return f"({name})({wide}{a} {ARITHMETIC[operation]} {wide}{b})"
    if operation in ("neg", "abs"):
        return negated if operation == "neg" else f"{a} < 0 ? {negated} : {a}"
    if operation == "shift_right_arithmetic":
        return f"({name})((int{bits}_t){a} >> ({wide}{b} < {bits} ? {b} : {bits - 1}))"
    if operation in SHIFTS:
        return f"{wide}{b} < {bits} ? ({name})({wide}(uint{bits}_t){a} {SHIFTS[operation]} ({b} & {bits - 1})) : 0"
    by_zero, by_minus_one, sign = (f"({name})-1", negated, "/") if operation == "div" else (a, "0", "%")
    return f"{b} == 0 ? {by_zero} : " + f"{b} == -1 ? {by_minus_one} : " * signed + f"({name})({a} {sign} {b})"
