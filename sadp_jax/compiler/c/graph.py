"""A program as a graph of arrays. JAX's many primitives come down to these few kinds of node."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]
# From an index into a view to one into its source. The second argument reads an integer array at an index.
Locate = Callable[[Sequence[Any], Callable[["Node", Sequence[Any]], Any]], Sequence[Any]]


class Untranslatable(ValueError):
    """The program needs something that has no counterpart in plain C."""


@dataclass(eq=False, repr=False)
class Node:
    """An array, and those that it depends on."""

    shape: Shape
    dtype: np.dtype
    operands: list["Node"]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(eq=False, repr=False)
class Constant(Node):
    """Known numbers. An axis along which they do not change has length 1 in `value`."""

    value: np.ndarray

    @property
    def whole(self) -> np.ndarray:
        return np.broadcast_to(self.value, self.shape)


class Variable(Node):
    """Memory that is assigned to: an argument, a result or a loop's carry. It depends on all that decides its value."""


@dataclass(eq=False, repr=False)
class Map(Node):
    """One operation on each entry of operands that have its shape."""

    operation: str


@dataclass(eq=False, repr=False)
class Reduce(Node):
    """Its operand, folded along some axes."""

    operation: str
    axes: Shape


@dataclass(eq=False, repr=False)
class View(Node):
    """Entries of its first operand, in other places. The other operands are the integers that `locate` reads."""

    locate: Locate
    repeats: bool  # whether an entry may show more than once


class Flat(Node):
    """Its operand's memory, as a vector."""


class Patch(NamedTuple):
    """An array that is written at `start`, into every `steps`-th place."""

    source: Node
    start: Sequence[int | Node]
    steps: Shape


@dataclass(eq=False, repr=False)
class Patchwork(Node):
    """An array that is written piece by piece, in order."""

    patches: list[Patch]


@dataclass(eq=False, repr=False)
class Foreign(Node):
    """The result of an operation that cannot be translated, which matters only if something needs it."""

    name: str


class Assignment(NamedTuple):
    target: Variable
    source: Node


@dataclass(eq=False, repr=False)
class Block:
    """Statements in order, and then assignments that happen all at once."""

    statements: list["Node | Loop | Branch"] = field(default_factory=list)
    assignments: list[Assignment] = field(default_factory=list)

    def assign(self, target: Variable, source: Node, *conditions: Node) -> None:
        """End the block with `target = source`. The `conditions` decide whether the block runs."""
        target.operands += [source, *conditions]
        self.assignments.append(Assignment(target, source))

    def walk(self) -> Iterator["Node | Loop | Branch"]:
        """The statements, with those of all inner blocks."""
        for statement in self.statements:
            yield statement
            for inner in () if isinstance(statement, Node) else statement.blocks:
                yield from inner.walk()


@dataclass(eq=False, repr=False)
class Loop:
    """Runs `body` `length` times, or for as long as `going` holds if that is given."""

    start: Block
    body: Block
    counter: Variable
    length: int | None
    going: Variable | None = None
    unmasked: Sequence[Assignment] = ()  # the body, as it is for a member of a batch that has not finished

    @property
    def blocks(self) -> list[Block]:
        return [self.start, self.body]


@dataclass(eq=False, repr=False)
class Branch:
    """Runs the block whose condition holds; exactly one does."""

    conditions: list[Node]
    blocks: list[Block]


class Program(NamedTuple):
    """`body` assigns the results. A result that updates an argument is that argument."""

    arguments: list[Variable]
    results: list[Variable]
    body: Block
