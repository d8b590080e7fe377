"""Write a graph as the body of a C function."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sadp_jax.compiler.c import scalars
from sadp_jax.compiler.c.builder import INDEX, identity, strides
from sadp_jax.compiler.c.graph import (
    Assignment,
    Block,
    Branch,
    Constant,
    Flat,
    Loop,
    Map,
    Node,
    Patchwork,
    Program,
    Reduce,
    Shape,
    Variable,
    View,
)
from sadp_jax.compiler.c.lanes import Lanes
from sadp_jax.compiler.c.memory import Buffer
from sadp_jax.compiler.c.nest import Index, Nest, Term
from sadp_jax.compiler.c.schedule import Schedule

LONG_ROW = 8  # from this length on, a sum of rows is faster row by row than entry by entry
LARGE = 16  # entries
BRIEF = 64  # rounds of a loop that need not look out for Ctrl-C


class Code(NamedTuple):
    """The parts of a C file. The body expects `work` to point to a struct with these members."""

    tables: list[str]
    members: list[tuple[str, str, int]]  # type, name, length
    body: str


class _Place(NamedTuple):
    """Where an array is written."""

    buffer: Buffer
    steps: Shape
    offset: Index = Index()
    mask: Term | None = None  # the lanes to write

    def address(self, index: Sequence[Any]) -> Index:
        return _address(self.steps, index) + self.offset


def _address(steps: Shape, index: Sequence[Any]) -> Index:
    return sum((step * i for step, i in zip(steps, index, strict=True)), Index())


def write(
    program: Program, buffers: Mapping[Variable, Buffer], lanes: Lanes | None = None, *, hinted: bool = False
) -> Code:
    """`buffers` names the arguments and the results. Those that vary hold a vector of `lanes` in each entry.

    Code that is `hinted` has pragmas for GCC and Clang, and calls the macro RETURN_IF_INTERRUPTED in long loops.
    """
    varying = [variable for variable, buffer in buffers.items() if buffer.varying]
    writer = _Writer(Schedule(program, varying), Nest(lanes, hinted), buffers)
    writer.block(program.body)
    body, members = writer.nest.memory.place(writer.nest.finish())
    return Code(writer.nest.memory.declarations(body), members, body)


class _Writer:
    def __init__(self, schedule: Schedule, nest: Nest, buffers: Mapping[Variable, Buffer]) -> None:
        self.schedule, self.nest = schedule, nest
        self.buffers: dict[Node, Buffer] = {**buffers}  # type: ignore[dict-item]
        self.numbers: dict[Node, Term] = {}  # the stored nodes that have one entry
        self.entries: dict[tuple[Any, ...], Term] = {}  # those of the array that is being written
        self.masks: list[str] = []  # of the blocks around this one. A lane outside them must keep no loop going

    # Statements

    def block(self, block: Block, mask: Term | None = None) -> None:
        outer, self.masks = self.masks, [*self.masks, *([mask.text] if mask else [])]
        for statement in block.statements:
            if isinstance(statement, Loop):
                self._loop(statement)
            elif isinstance(statement, Branch):
                self._branch(statement)
            elif statement in self.schedule.stored:
                self._store(statement)
        self.masks = outer
        changes = [pair for pair in block.assignments if pair.target is not pair.source and pair.target.size]
        self._assign([pair for pair in changes if pair.target in self.schedule.live], mask)

    def _allocate(self, node: Node) -> Buffer:
        nest, varying = self.nest, node in self.schedule.varying
        if node.size == 1:
            return nest.variable(node.dtype, varying)
        return Buffer(nest.memory.lease(nest.type(node.dtype, varying), node.size), node.dtype, varying)

    def _store(self, node: Node) -> None:
        if node.size == 1 and isinstance(node, Map | Reduce):
            self._begin()
            self.numbers[node] = self._compute(node, (0,) * len(node.shape))
        else:
            self.buffers[node] = self._copy(node)

    def _copy(self, node: Node) -> Buffer:
        self._write(node, _Place(buffer := self._allocate(node), strides(node.shape)))
        return buffer

    def _declare(self, blocks: Sequence[Block]) -> bool:
        """Make room for what these blocks assign to, and say whether any of it is needed."""
        needed = {target: None for block in blocks for target, _ in block.assignments if target in self.schedule.live}
        self.buffers |= {target: self._allocate(target) for target in needed if target.size}
        return bool(needed)

    def _loop(self, loop: Loop) -> None:
        if not self._declare(loop.blocks):
            return
        self.block(loop.start)
        k = self.nest.name("k")
        self.numbers[loop.counter] = Term(k, INDEX)
        going = None if loop.going is None else self.buffers[loop.going]
        tests = [f"{k} < {loop.length}"] * (loop.length is not None) + (
            [self._any(going.name, going.varying)] if going else []
        )
        with self.nest.repeating(f"for (int {k} = 0; {' && '.join(tests)}; {k}++)"):
            if self.nest.hinted and (loop.length is None or loop.length > BRIEF):
                self.nest.line("RETURN_IF_INTERRUPTED;")
            self.block(loop.body, self.nest.load(going, Index()) if going and going.varying else None)

    def _branch(self, branch: Branch) -> None:
        if not self._declare(branch.blocks):
            return
        for condition, block in zip(branch.conditions, branch.blocks, strict=True):
            self._begin()
            holds = self._entry(condition, ())
            with self.nest.braces(f"if ({self._any(holds.text, holds.varying)})"):
                self.block(block, holds if holds.varying else None)

    def _assign(self, assignments: list[Assignment], mask: Term | None) -> None:
        """All at once: a target that is still to be read gets its value last, by way of a copy if need be."""
        direct, delayed, read_later = [], [], set()
        for target, source in reversed(assignments):
            reads = set(self.schedule.reads(source))
            if target in read_later or ((target, False) in reads and (target.size > 1)):
                if source not in self.schedule.stored and not isinstance(source, Constant):
                    copy = Variable(source.shape, source.dtype, [])
                    self.buffers[copy], source = self._copy(source), copy
                delayed.append((target, source))
            else:
                direct.append((target, source))
                read_later |= {node for node, _ in reads}
        for target, source in (*reversed(direct), *delayed):
            self._write(source, _Place(self.buffers[target], strides(target.shape), mask=mask))

    # Arrays

    def _begin(self) -> None:
        self.entries.clear()
        self.nest.forget()

    def _write(self, node: Node, place: _Place) -> None:
        if self.buffers.get(node) is place.buffer or not node.size:
            return
        self._begin()
        pending = node not in self.buffers
        if pending and isinstance(node, Patchwork):
            for source, start, steps in node.patches:
                corner = [self._position(first, ()) if isinstance(first, Node) else first for first in start]
                apart = tuple(outer * inner for outer, inner in zip(place.steps, steps, strict=True))
                self._write(source, place._replace(steps=apart, offset=place.address(corner)))
        elif pending and isinstance(node, Reduce) and self._by_rows(node):
            self._accumulate(node, place)
        elif pending and (condition := self._common_condition(node)):
            holds = self._entry(condition, (0,) * len(condition.shape))
            for head, case in zip((f"if ({holds.text})", "else"), node.operands[1:], strict=True):
                with self.nest.braces(head):
                    self._write(case, place)
        else:
            with self.nest.loops(self._extent(node, place)) as index:
                value, address = self._entry(node, index), place.address(index)
                if place.mask:
                    value = self.nest.apply(
                        "select", [place.mask, value, self.nest.load(place.buffer, address)], node.dtype
                    )
                self.nest.store(place.buffer, address, value)

    def _common_condition(self, node: Node) -> Node | None:
        """The one truth value by which a large array is selected. A branch then saves computing the other case."""
        if not isinstance(node, Map) or node.operation != "select" or node.size < LARGE:
            return None
        mask = node.operands[0]
        common = isinstance(mask, View) and mask.operands[0].size == 1 and mask not in self.schedule.varying
        return mask.operands[0] if common else None

    def _extent(self, node: Node, place: _Place) -> Shape:
        """If all arrays are read in the order of their memory, one loop along the last axis can run through them."""
        axes = [axis for axis, length in enumerate(node.shape) if length > 1]
        if len(axes) < 2 or place.steps != strides(node.shape):
            return node.shape
        for source, aligned in self.schedule.reads(node, computed=node not in self.buffers):
            held = source.value.size if isinstance(source, Constant) else source.size
            if held > 1 and not (aligned and held == node.size):
                return node.shape
        return tuple(node.size if axis == axes[-1] else 1 for axis in range(len(node.shape)))

    def _by_rows(self, node: Reduce) -> bool:
        shape = node.operands[0].shape
        return self.nest.lanes is None and shape[-1] >= LONG_ROW and len(shape) - 1 not in node.axes

    def _accumulate(self, node: Reduce, place: _Place) -> None:
        start = Term(scalars.literal(identity(node.operation, node.dtype), node.dtype), node.dtype)
        with self.nest.loops(node.shape) as index:
            self.nest.store(place.buffer, place.address(index), start)
        with self.nest.loops(node.operands[0].shape) as index:
            self._fold(
                node, index, place.buffer, place.address([i for axis, i in enumerate(index) if axis not in node.axes])
            )

    def _fold(self, node: Reduce, index: Sequence[Any], total: Buffer, address: Index) -> None:
        entry = self._entry(node.operands[0], index)
        self.nest.store(
            total, address, self.nest.apply(node.operation, [self.nest.current(total, address), entry], node.dtype)
        )

    # Entries

    def _entry(self, node: Node, index: Sequence[Any]) -> Term:
        if node in self.numbers:
            return self.numbers[node]
        if node in self.buffers:
            return self.nest.load(self.buffers[node], _address(strides(node.shape), index))
        if (key := (node, *index)) not in self.entries:
            self.entries[key] = self._compute(node, index)
        return self.entries[key]

    def _position(self, node: Node, index: Sequence[Any]) -> Index | int:
        if isinstance(node, Constant) and node.value.size == 1:
            return node.value.item()
        return Index.of(self._entry(node, index))

    def _compute(self, node: Node, index: Sequence[Any]) -> Term:
        if isinstance(node, Map):
            return self.nest.apply(
                node.operation, [self._entry(operand, index) for operand in node.operands], node.dtype
            )
        if isinstance(node, View):
            return self._entry(node.operands[0], node.locate(index, self._position))
        if isinstance(node, Flat):
            return self.nest.load(self.buffers[node.operands[0]], Index() + index[0])
        if isinstance(node, Reduce):
            return self._reduce(node, index)
        assert isinstance(node, Constant)
        return self._constant(node.value, index)

    def _reduce(self, node: Reduce, index: Sequence[Any]) -> Term:
        shape, start = node.operands[0].shape, scalars.literal(identity(node.operation, node.dtype), node.dtype)
        total = self.nest.variable(node.dtype, node in self.schedule.varying, Term(start, node.dtype))
        sign = (scalars.ARITHMETIC | scalars.BITWISE).get(node.operation)
        simd = sign and f"reduction({sign}:{total.name})"
        with self.nest.loops(tuple(shape[axis] for axis in sorted(node.axes)), simd) as inner:
            kept, folded = iter(index), iter(inner)
            self._fold(
                node, [next(folded if axis in node.axes else kept) for axis in range(len(shape))], total, Index()
            )
        return Term(total.name, node.dtype, len(self.nest.levels) - 1, total.varying)

    def _constant(self, values: np.ndarray, index: Sequence[Any]) -> Term:
        steps = tuple(step * (length > 1) for step, length in zip(strides(values.shape), values.shape, strict=True))
        address = _address(steps, index)
        if not address.terms:
            return Term(scalars.literal(values.flat[address.constant], values.dtype), values.dtype)
        at = address.term()
        if values.dtype.kind == "i" and not at.varying and np.array_equal(values.ravel(), np.arange(values.size)):
            return self.nest.define(at.text, values.dtype, at.depth, False)
        return self.nest.load(self.nest.memory.table(values), address)

    def _any(self, condition: str, varying: bool) -> str:
        return f"any({' & '.join([condition, *self.masks])})" if varying else condition
