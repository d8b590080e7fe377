"""Make the nodes of a graph, but none whose value is known or has been computed before."""

import math
from collections import ChainMap
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from sadp_jax.compiler import primitives
from sadp_jax.compiler.c.graph import Block, Constant, Flat, Locate, Map, Node, Patch, Patchwork, Reduce, Shape, View

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_ON_BOOLEANS = {"add": "or", "max": "or", "mul": "and", "min": "and"}
_FOLDING: dict[str, Callable[..., Any]] = {
    **primitives.FOLDING,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "select": np.where,
}


def identity(operation: str, dtype: np.dtype) -> np.ndarray:
    """What a reduction starts from."""
    if operation in ("max", "min"):
        low, high = (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        return np.array(low if operation == "max" else high, dtype)
    return np.array({"add": 0, "or": 0, "mul": 1, "and": -1}[operation]).astype(dtype)


def _is(node: Node, value: float) -> bool:
    return isinstance(node, Constant) and node.value.size == 1 and node.value.item() == value


class Builder:
    """Appends nodes to `block`."""

    def __init__(self) -> None:
        self.block = Block()
        self._made: ChainMap[Hashable, Node] = ChainMap()

    @contextmanager
    def inside(self, block: Block) -> Iterator[Block]:
        """Append to an inner block, whose nodes are unknown after it."""
        outer, self.block, self._made = self.block, block, self._made.new_child()
        yield block
        self.block, self._made = outer, self._made.parents

    def _once(self, key: Hashable, node: Node) -> Node:
        if (earlier := self._made.setdefault((key, node.shape, node.dtype, *node.operands), node)) is node:
            self.block.statements.append(node)
        return earlier

    def constant(self, value: Any, dtype: Any, shape: Shape | None = None) -> Node:
        value = np.asarray(value, dtype)
        shape = value.shape if shape is None else shape
        value = value.reshape((1,) * (len(shape) - value.ndim) + value.shape)
        for axis in (axis for axis, length in enumerate(value.shape) if length > 1):
            if np.broadcast_to(first := value.take([0], axis), value.shape).tobytes() == value.tobytes():
                value = first
        return self._once((value.shape, value.tobytes()), Constant(shape, value.dtype, [], value))

    def map(self, operation: str, *given: Node | float, dtype: Any = None) -> Node:
        """An operation on each entry. Operands are broadcast, and a number takes the type of the last array."""
        kind = [operand for operand in given if isinstance(operand, Node)][-1].dtype
        nodes = [operand if isinstance(operand, Node) else self.constant(operand, kind) for operand in given]
        shapes = {node.shape for node in nodes}
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else nodes[0].shape
        operands = [self.broadcast(node, shape, range(len(shape) - len(node.shape), len(shape))) for node in nodes]
        dtype = BOOL if operation in COMPARISONS else kind if dtype is None else np.dtype(dtype)
        operation = _ON_BOOLEANS.get(operation, operation) if kind == BOOL else operation
        return (
            self._folded(operation, operands, dtype)
            or self._simplified(operation, operands, dtype)
            or self._once(operation, Map(shape, dtype, operands, operation))
        )

    def _folded(self, operation: str, operands: list[Node], dtype: np.dtype) -> Node | None:
        values = [operand.value for operand in operands if isinstance(operand, Constant)]
        fold = _FOLDING.get(operation)
        if operation == "div" and dtype.kind == "f":
            fold = np.divide
        if operation == "convert" and (dtype.kind == "f" or operands[0].dtype.kind != "f"):
            fold = np.asarray
        if fold is None or len(values) < len(operands):
            return None
        with np.errstate(all="ignore"):
            return self.constant(fold(*values).astype(dtype), dtype, operands[0].shape)

    def _simplified(self, operation: str, operands: list[Node], dtype: np.dtype) -> Node | None:
        first, last = operands[0], operands[-1]
        if operation in ("convert", "bitcast") and first.dtype == dtype:
            return first
        if operation == "select" and (operands[1] is last or _is(first, True) or _is(first, False)):
            return operands[1] if _is(first, True) else last
        if operation in COMPARISONS and first.dtype.kind != "f" and first is last:
            return self.constant(operation in ("eq", "le", "ge"), BOOL, first.shape)
        if operation in COMPARISONS and _is(last, 0):
            return self._against_zero(operation, first)
        neutral = 1 if operation == "and" and dtype == BOOL else primitives.NEUTRAL.get(operation)
        if neutral is not None and _is(last, neutral):
            return first
        if neutral is not None and operation in primitives.COMMUTATIVE and _is(first, neutral):
            return last
        return None

    def _against_zero(self, comparison: str, node: Node) -> Node | None:
        if node.dtype.kind in "ub" and comparison in ("lt", "ge"):
            return self.constant(comparison == "ge", BOOL, node.shape)
        if node.dtype.kind != "f":
            return None
        # XLA takes a subnormal number for 0, and a guard against dividing by 0 counts on that.
        tiny = float(np.finfo(node.dtype).tiny)
        if comparison in ("eq", "ne"):
            zero = self.map("lt", self.map("abs", node), tiny)
            return zero if comparison == "eq" else self.map("not", zero)
        comparison, limit = {"le": ("lt", tiny), "gt": ("ge", tiny), "lt": ("le", -tiny), "ge": ("gt", -tiny)}[
            comparison
        ]
        return self.map(comparison, node, limit)

    def convert(self, node: Node, dtype: Any) -> Node:
        if np.dtype(dtype) == BOOL != node.dtype:
            return self.map("ne", node, 0)
        return self.map("convert", node, dtype=dtype)

    def position(self, node: Node, last: int) -> Node:
        """Integers as indices from 0 to `last`, which is how JAX keeps a slice within its array."""
        return self.convert(self.map("min", self.map("max", node, 0), min(last, np.iinfo(node.dtype).max)), INDEX)

    def reduce(self, operation: str, node: Node, axes: Sequence[int]) -> Node:
        operation = _ON_BOOLEANS.get(operation, operation) if node.dtype == BOOL else operation
        shape = tuple(length for axis, length in enumerate(node.shape) if axis not in axes)
        if not node.size:
            return self.constant(identity(operation, node.dtype), node.dtype, shape)
        if _is(node, 0):
            return self.constant(0, node.dtype, shape)
        if math.prod(shape) == node.size:
            return self.reshape(node, shape)
        return self._once((operation, *axes), Reduce(shape, node.dtype, [node], operation, tuple(axes)))

    def view(self, key: Hashable, shape: Shape, operands: list[Node], locate: Locate, repeats: bool = False) -> Node:
        """`key` tells this way of locating entries from all others."""
        source = operands[0]
        known: dict[Node, np.ndarray] = {node: node.whole for node in operands if isinstance(node, Constant)}
        if isinstance(source, Constant) and source.value.size == 1:
            return self.constant(source.value.reshape(()), source.dtype, shape)
        if len(known) == len(set(operands)):
            places = locate(np.indices(shape, sparse=True), lambda node, index: known[node][tuple(index)])
            return self.constant(known[source][tuple(places)], source.dtype, shape)
        if source.size == 1:  # all views of one number are the same
            while isinstance(source, View) and source.operands[0].size == 1:
                source = source.operands[0]
            if source.shape == shape:
                return source
            origin = (0,) * len(source.shape)
            return self._once("fill", View(shape, source.dtype, [source], lambda *_: origin, True))
        return self._once(key, View(shape, source.dtype, operands, locate, repeats))

    def broadcast(self, node: Node, shape: Shape, axes: Sequence[int]) -> Node:
        """Axis i of `node` becomes `axes[i]`, which also serves to transpose."""
        if node.shape == shape and list(axes) == sorted(axes):
            return node

        def locate(index: Sequence[Any], _: Any) -> list[Any]:
            return [index[axis] if length > 1 else 0 for axis, length in zip(axes, node.shape, strict=True)]

        return self.view(("broadcast", *axes), shape, [node], locate, math.prod(shape) > node.size)

    def slice(self, node: Node, start: Sequence[int | Node], shape: Shape, steps: Shape | None = None) -> Node:
        steps = steps or (1,) * len(shape)
        if shape == node.shape and all(step == 1 for step in steps):
            return node

        def locate(index: Sequence[Any], read: Any) -> list[Any]:
            firsts = [read(first, ()) if isinstance(first, Node) else first for first in start]
            return [first + step * i for first, step, i in zip(firsts, steps, index, strict=True)]

        moving = [first for first in start if isinstance(first, Node)]
        return self.view(("slice", *start, *steps), shape, [node, *moving], locate)

    def reshape(self, node: Node, shape: Shape) -> Node:
        if node.shape == shape:
            return node
        if isinstance(node, Constant) and node.value.size > 1:
            return self.constant(node.whole.reshape(shape), node.dtype)
        old, new = ([axis for axis, length in enumerate(sizes) if length != 1] for sizes in (node.shape, shape))
        if [node.shape[axis] for axis in old] == [shape[axis] for axis in new] or isinstance(node, Constant):
            moved = dict(zip(old, new, strict=False))
            axes = [moved.get(axis, 0) for axis in range(len(node.shape))]
            return self.view(
                "reshape",
                shape,
                [node],
                lambda i, _: [i[a] if n > 1 else 0 for a, n in zip(axes, node.shape, strict=True)],
            )
        vector = (
            self._once("flat", Flat((node.size,), node.dtype, [node]))
            if len(old) > 1
            else self.reshape(node, (node.size,))
        )
        if len(shape) == 1:
            return vector
        steps = strides(shape)
        return self.view(
            "reshape", shape, [vector], lambda index, _: [sum(s * i for s, i in zip(steps, index, strict=True))]
        )

    def patchwork(self, shape: Shape, patches: Sequence[Patch]) -> Node:
        if not math.prod(shape):
            return self.constant(np.zeros(shape), patches[0].source.dtype)
        patches = [patch for patch in patches if patch.source.size]
        last = patches[-1].source
        if last.shape == shape:
            return last
        operands = [part for patch in patches for part in (patch.source, *patch.start) if isinstance(part, Node)]
        if all(isinstance(operand, Constant) for operand in operands):
            return self.constant(_stitched(shape, patches), last.dtype)
        key = tuple((*patch.start, *patch.steps) for patch in patches)
        return self._once(key, Patchwork(shape, last.dtype, operands, patches))

    def update(self, node: Node, part: Node, start: Sequence[int | Node], steps: Shape | None = None) -> Node:
        """`node` with `part` written into it."""
        ones = (1,) * len(node.shape)
        return self.patchwork(node.shape, [Patch(node, (0,) * len(ones), ones), Patch(part, start, steps or ones)])


def strides(shape: Shape) -> Shape:
    """How far apart the neighbours along each axis lie in memory."""
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def _stitched(shape: Shape, patches: Sequence[Any]) -> np.ndarray:
    whole = np.empty(shape, patches[0].source.dtype)
    for source, start, steps in patches:
        firsts = [first.value.item() if isinstance(first, Constant) else first for first in start]
        spans = zip(firsts, source.shape, steps, strict=True)
        whole[tuple(slice(first, first + length * step, step) for first, length, step in spans)] = source.whole
    return whole
