"""One operation on a vector that holds a number for each of several runs, in the vector extension of GCC and Clang.

A truth value is a mask: an integer, as wide as a floating-point number, whose bits are all set or all clear.
"""

from collections.abc import Sequence

import numpy as np

from sadp_jax.compiler.c import scalars

_DECLARATIONS = """\
#if defined(__AVX512DQ__)
#define LANES (64 / {width})
#elif defined(__AVX2__)
#define LANES (32 / {width})
#else
#define LANES (16 / {width})
#endif
{types}
static inline bool any({mask} mask) {{
  int64_t some = 0;
  for (int lane = 0; lane < LANES; lane++) some |= mask[lane];
  return some;
}}"""
_SQRT = """
static inline {0}_lanes {0}_sqrt({0}_lanes x) {{
  #pragma omp simd
  for (int lane = 0; lane < LANES; lane++) x[lane] = {1}(x[lane]);
  return x;
}}"""


class Lanes:
    """Vectors that fill a register, for a program whose floating-point numbers have `width` bytes."""

    def __init__(self, width: int) -> None:
        self.mask = np.dtype(f"i{width}")

    def storage(self, dtype: np.dtype) -> np.dtype:
        """The type of one lane."""
        return self.mask if dtype.kind == "b" else dtype

    def type(self, dtype: np.dtype) -> str:
        return f"{self.storage(dtype).name}_lanes"

    def declarations(self) -> str:
        """What the expressions need."""
        kinds = {np.dtype(name): scalar for name, scalar in scalars.TYPES.items() if name != "bool"}
        vector = "typedef {} {} __attribute__((vector_size(LANES * {})));"
        types = "\n".join(vector.format(scalar, self.type(kind), kind.itemsize) for kind, scalar in kinds.items())
        roots = _SQRT.format("float32", "sqrtf") + _SQRT.format("float64", "sqrt")
        return _DECLARATIONS.format(width=self.mask.itemsize, types=types, mask=self.type(self.mask)) + roots

    def spread(self, number: str, dtype: np.dtype) -> str:
        """The same number in every lane."""
        zeros, number = f"({self.type(dtype)}){{0}}", f"({scalars.TYPES[self.storage(dtype).name]}){number}"
        return f"({zeros} - {number})" if dtype.kind == "b" else f"({number} - {zeros})"

    def expression(self, operation: str, operands: Sequence[str], kind: np.dtype, result: np.dtype) -> str | None:
        """As `scalars.expression`; None if the operation has to be done lane by lane."""
        a, b, floating = operands[0], operands[-1], kind.kind == "f"
        if kind.kind == "i" and operation in (*scalars.ARITHMETIC, "neg"):  # only unsigned integers may overflow
            unsigned = np.dtype(f"u{kind.itemsize}")
            operands = [f"({self.type(unsigned)}){operand}" for operand in operands]
            return f"({self.type(kind)})({self.expression(operation, operands, unsigned, unsigned)})"
        if operation == "sqrt":
            return f"{kind.name}_sqrt({a})"
        if sign := (scalars.ARITHMETIC | scalars.BITWISE | ({"div": "/"} if floating else {})).get(operation):
            return f"{a} {sign} {b}"
        if operation in ("neg", "not"):
            return f"-{a}" if operation == "neg" else f"~{a}"
        if operation in scalars.COMPARISONS:
            a, b = (f"-{a}", f"-{b}") if kind.kind == "b" else (a, b)
            return self._converted(f"{a} {scalars.COMPARISONS[operation]} {b}", result)
        if operation == "select":
            return self._blend(a, operands[1], b, kind)
        if operation in ("max", "min"):
            wins = f"({a} {'>' if operation == 'max' else '<'} {b})" + f" | ({a} != {a})" * floating
            return self._blend(wins, a, b, kind)
        if operation == "abs" and floating:
            bits = np.dtype(f"i{kind.itemsize}")
            return f"({self.type(kind)})(({self.type(bits)}){a} & INT{8 * kind.itemsize}_MAX)"
        if operation == "convert" and (not floating or result.kind == "f"):
            return self._converted(f"-{a}" if kind.kind == "b" else a, result)
        if operation in ("shift_left", "shift_right_logical") and kind.kind == "u":
            size = 8 * kind.itemsize
            return f"({a} {scalars.SHIFTS[operation]} ({b} & {size - 1})) & ({self.type(kind)})({b} < {size})"
        return None

    def _converted(self, vector: str, dtype: np.dtype) -> str:
        return f"__builtin_convertvector({vector}, {self.type(dtype)})"

    def _blend(self, mask: str, a: str, b: str, dtype: np.dtype) -> str:
        bits = np.dtype(f"i{self.storage(dtype).itemsize}")
        mask, cast = self._converted(mask, bits), f"({self.type(bits)})"
        return f"({self.type(dtype)})(({mask} & {cast}{a}) | (~{mask} & {cast}{b}))"
