"""The lines of a C function. Each value is computed once, and outside every loop that it does not depend on."""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sadp_jax.compiler.c import scalars
from sadp_jax.compiler.c.builder import INDEX
from sadp_jax.compiler.c.graph import Shape
from sadp_jax.compiler.c.lanes import Lanes
from sadp_jax.compiler.c.memory import Buffer, Memory

VECTORISED = 16  # entries, from which a loop is worth SIMD instructions
UNROLLED = 56  # lines that an innermost loop may be written out to, for each loop around it
_VALUE = re.compile(r"\bv\d+\b")


class Term(NamedTuple):
    """A number in C: a name or a literal."""

    text: str
    dtype: np.dtype
    depth: int = 0  # of the innermost loop over entries that it depends on
    varying: bool = False

    @property
    def in_lane(self) -> str:
        return f"{self.text}[lane]" if self.varying else self.text


@dataclass(frozen=True)
class Index:
    """A constant plus multiples of integer terms."""

    constant: int = 0
    terms: tuple[tuple[Term, int], ...] = ()

    @classmethod
    def of(cls, term: Term) -> "Index":
        return cls(0, ((term, 1),))

    def __add__(self, other: "Index | int") -> "Index":
        if isinstance(other, Index):
            return Index(self.constant + other.constant, self.terms + other.terms)
        return Index(self.constant + other, self.terms)

    def __mul__(self, factor: int) -> "Index":
        return Index(self.constant * factor, tuple((term, k * factor) for term, k in self.terms if factor))

    __radd__, __rmul__ = __add__, __mul__

    def term(self) -> Term:
        """The sum. If it varies, the text is that for one lane."""
        parts = [term.in_lane if k == 1 else f"{k} * {term.in_lane}" for term, k in self.terms]
        text = " + ".join(parts + [str(self.constant)] * bool(self.constant or not parts))
        terms = [term for term, _ in self.terms]
        return Term(text, INDEX, max((term.depth for term in terms), default=0), any(term.varying for term in terms))


class Nest:
    """Writes statements into the loops that are open."""

    def __init__(self, lanes: Lanes | None, hinted: bool) -> None:
        self.hinted = hinted
        self.lanes: Any = lanes
        self.memory = Memory()
        self.levels: list[list[str]] = [[]]  # the lines of the present block, and of each open loop over entries
        self._known: list[dict[str, Term]] = [{}]
        self._numbers = itertools.count()
        self._rounds = 0  # the open loops that are not over entries

    def name(self, letter: str) -> str:
        return f"{letter}{next(self._numbers)}"

    def type(self, dtype: np.dtype, varying: bool) -> str:
        return self.lanes.type(dtype) if varying else scalars.TYPES[dtype.name]

    def line(self, text: str) -> None:
        self.levels[-1].append(text)

    def finish(self) -> str:
        """The code, without the values that nothing reads, such as an index into an array of equal entries."""
        kept, read = [], set()
        for line in reversed(self.levels[0]):
            names = _VALUE.findall(line)
            if not line.lstrip().startswith("const ") or names[0] in read:
                kept.append(f"  {line}")
                read.update(names)
        return "\n".join(reversed(kept))

    def forget(self) -> None:
        """Memory may change from here on, so what was loaded must be loaded again."""
        self._known[0] = {}

    @contextmanager
    def braces(self, head: str) -> Iterator[None]:
        """A block of control flow, out of which nothing is moved."""
        outer, self.levels = self.levels, [[]]
        self.forget()
        yield
        outer[-1] += [f"{head} {{", *(f"  {line}" for line in self.levels[0]), "}"]
        self.levels = outer
        self.forget()

    @contextmanager
    def repeating(self, head: str) -> Iterator[None]:
        """A loop of the program itself."""
        self._rounds += 1
        with self.memory.repeating(), self.braces(head):
            yield
        self._rounds -= 1

    @contextmanager
    def _loop(self, length: int, simd: str | None) -> Iterator[Index]:
        i = self.name("i")
        self.levels.append([])
        self._known.append({})
        yield Index.of(Term(i, INDEX, len(self.levels) - 1))
        self._known.pop()
        body = self.levels.pop()
        if self.hinted and not any(line.startswith("for (int i") for line in body):
            self.levels[-1] += self._hint(length, len(body), simd)
        self.levels[-1] += [f"for (int {i} = 0; {i} < {length}; {i}++) {{", *(f"  {line}" for line in body), "}"]

    def _hint(self, length: int, lines: int, simd: str | None) -> list[str]:
        """What to do with an innermost loop. A compiler that is left to find out takes three times as long."""
        if self.lanes is None and simd is not None and length >= VECTORISED:
            return [f"#pragma omp simd {simd}"]
        around = self._rounds + len(self.levels) - 1
        return [f"#pragma GCC unroll {length}"] if length * lines <= UNROLLED * around else []

    @contextmanager
    def loops(self, shape: Shape, simd: str | None = "") -> Iterator[list[Index | int]]:
        """Run through all indices of an array. `simd` has OpenMP's clauses, or is None if the order matters."""
        with ExitStack() as stack:
            yield [stack.enter_context(self._loop(length, simd)) if length > 1 else 0 for length in shape]

    def define(self, text: str, dtype: np.dtype, depth: int, varying: bool, by_lane: bool = False) -> Term:
        """Give a name to the value of an expression, which may be that for one lane."""
        if (key := f"{dtype} {text}") not in self._known[depth]:
            name, type = self.name("v"), self.type(dtype, varying)
            lines = (
                [f"{type} {name};", self._each_lane(f"{name}[lane] = {text};")]
                if by_lane
                else [f"const {type} {name} = {text};"]
            )
            self.levels[depth] += lines
            self._known[depth][key] = Term(name, dtype, depth, varying)
        return self._known[depth][key]

    def _each_lane(self, statement: str) -> str:
        return f"for (int lane = 0; lane < LANES; lane++) {statement}"

    def text(self, term: Term, varying: bool) -> str:
        """`term`, for a place that may need a vector."""
        if varying and not term.varying:
            return self.define(self.lanes.spread(term.text, term.dtype), term.dtype, term.depth, True).text
        return term.text

    def apply(self, operation: str, operands: Sequence[Term], dtype: np.dtype) -> Term:
        kind, depth = operands[-1].dtype, max(term.depth for term in operands)
        if not any(term.varying for term in operands):
            return self.define(
                scalars.expression(operation, [term.text for term in operands], kind, dtype), dtype, depth, False
            )
        if operation == "select" and not operands[0].varying:
            texts = [operands[0].text, *(self.text(term, True) for term in operands[1:])]
            return self.define(scalars.expression(operation, texts, kind, dtype), dtype, depth, True)
        if text := self.lanes.expression(operation, [self.text(term, True) for term in operands], kind, dtype):
            return self.define(text, dtype, depth, True)
        text = scalars.expression(operation, [term.in_lane for term in operands], kind, dtype)
        return self.define(text, dtype, depth, True, by_lane=True)

    def _entry(self, buffer: Buffer, address: Term) -> str:
        self.memory.touch(buffer)
        entry = f"{buffer.name}[{address.text}]" if buffer.indexed else buffer.name
        return f"{entry}[lane]" if address.varying and buffer.varying else entry

    def load(self, buffer: Buffer, address: Index) -> Term:
        at = address.term()
        entry = "-" * (at.varying and not buffer.varying and buffer.dtype.kind == "b") + self._entry(buffer, at)
        return self.define(entry, buffer.dtype, at.depth, buffer.varying or at.varying, by_lane=at.varying)

    def store(self, buffer: Buffer, address: Index, value: Term) -> None:
        at = address.term()
        statement = f"{self._entry(buffer, at)} = {self.text(value, buffer.varying)}"
        self.line(self._each_lane(f"{statement}[lane];") if at.varying else f"{statement};")

    def variable(self, dtype: np.dtype, varying: bool, first: Term | None = None) -> Buffer:
        """A number that can be assigned to."""
        buffer = Buffer(self.name("s"), dtype, varying, indexed=False)
        value = self.text(first, varying) if first else "{0}" if varying else "0"
        self.line(f"{self.type(dtype, varying)} {buffer.name} = {value};")
        return buffer

    def current(self, buffer: Buffer, address: Index) -> Term:
        """An entry that the innermost loop changes, so that it must be read there."""
        name = self.name("v")
        self.line(f"const {self.type(buffer.dtype, buffer.varying)} {name} = {self._entry(buffer, address.term())};")
        return Term(name, buffer.dtype, len(self.levels) - 1, buffer.varying)
