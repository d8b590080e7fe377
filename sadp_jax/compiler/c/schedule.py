"""Decide which arrays are needed, which differ between lanes, and which are computed where they are used."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from sadp_jax.compiler.c.graph import (
    Block,
    Flat,
    Foreign,
    Map,
    Node,
    Patchwork,
    Program,
    Reduce,
    Untranslatable,
    View,
)

DEEPEST = 100  # operations in one fused expression, which is written by recursion


class _Use(NamedTuple):
    """One way in which a loop reads an array."""

    block: Block | None  # where the loop is; None if it needs the array in memory
    route: tuple[Any, ...]  # what the loop writes, and each change of index on the way from there
    whole: bool = False  # whether the array is itself what is written


_FROM_MEMORY = _Use(None, ())


def _closure(start: Iterable[Node], neighbours: Callable[[Node], Iterable[Node]]) -> set[Node]:
    found = set(pending := list(start))
    while pending:
        new = set(neighbours(pending.pop())) - found
        found |= new
        pending += new
    return found


class Schedule:
    """An array is fused into its user, and never stored, if that computes each of its entries at most once."""

    def __init__(self, program: Program, varying: Iterable[Node] = ()) -> None:
        self.live = _closure(program.results, lambda node: node.operands)
        if foreign := sorted({node.name for node in self.live if isinstance(node, Foreign)}):
            raise Untranslatable(f"{' and '.join(foreign)} cannot be written in C")
        users = defaultdict(list)
        for node in self.live:
            for operand in node.operands:
                users[operand].append(node)
        self.varying = _closure(varying, users.__getitem__)
        self.stored: set[Node] = set()
        self._uses: dict[Node, set[_Use]] = defaultdict(set)
        self._depth: dict[Node, int] = defaultdict(int)
        self._visit(program.body, program.body)

    def _visit(self, block: Block, place: Block) -> None:
        for target, source in block.assignments:
            if target in self.live:
                self._uses[source].add(_Use(place, (target, block), whole=True))
        for statement in reversed(block.statements):
            if isinstance(statement, Node):
                if statement in self.live:
                    self._decide(statement, block)
                continue
            for condition in getattr(statement, "conditions", ()):
                self._uses[condition].add(_FROM_MEMORY)
            for inner in statement.blocks:
                self._visit(inner, block if inner is getattr(statement, "start", None) else inner)

    def _decide(self, node: Node, block: Block) -> None:
        uses, operands = self._uses[node], node.operands
        if isinstance(node, View):
            assigned = any(target is operands[0] for target, _ in block.assignments)
            if assigned and _FROM_MEMORY in uses and 1 < node.size <= operands[0].size // 2:
                self.stored.add(node)  # a copy of its pivot row lets a matrix be updated in place
            if _FROM_MEMORY in uses and any(position.size > 1 for position in operands[1:]):
                self.stored.add(node)  # or each reading would look its place up again
            from_memory = node.repeats or any(position in self.varying for position in operands[1:])
            self._pass(
                node,
                operands[0],
                [_FROM_MEMORY]
                if from_memory
                else [_Use(use.block, (*use.route, node)) if use.block else use for use in uses],
            )
            for position in operands[1:]:
                self._pass(node, position, [_FROM_MEMORY])
        elif isinstance(node, Flat):
            self._pass(node, operands[0], [_FROM_MEMORY])
            self._keep(operands[0])
        elif operands:
            self._fuse_or_store(node, block)

    def _keep(self, node: Node) -> None:
        """Even a view must be copied, if its memory is to be read in order."""
        if isinstance(node, View):
            self.stored.add(node)

    def _fuse_or_store(self, node: Node, block: Block) -> None:
        use, *others = self._uses[node]
        fits = use.whole or not isinstance(node, Patchwork)
        if others or use.block is not block or not fits or node.size == 1 or self._depth[node] > DEEPEST:
            self.stored.add(node)
            use, self._depth[node] = _Use(block, (node,)), 0
        if isinstance(node, Patchwork):
            for i, patch in enumerate(node.patches):
                self._pass(node, patch.source, [_Use(block, (node, i), whole=True)])
                for first in (first for first in patch.start if isinstance(first, Node)):
                    self._pass(node, first, [_FROM_MEMORY])
        else:
            for operand in node.operands:
                self._pass(node, operand, [_Use(block, (*use.route, node) if isinstance(node, Reduce) else use.route)])

    def _pass(self, user: Node, operand: Node, uses: Iterable[_Use]) -> None:
        self._uses[operand].update(uses)
        self._depth[operand] = max(self._depth[operand], self._depth[user] + 1)

    def reads(self, node: Node, computed: bool = False) -> Iterator[tuple[Node, bool]]:
        """The arrays in memory that `node` is read or `computed` from, and whether each only at the same index."""
        pending, seen = [(node, True)], set()
        while pending:
            here, aligned = item = pending.pop()
            if item in seen:
                continue
            seen.add(item)
            if not isinstance(here, Map | Reduce | View | Flat | Patchwork) or (
                here in self.stored and not (computed and here is node)
            ):
                yield item
            else:
                alike = isinstance(here, Map | Patchwork)
                pending += [(operand, aligned and alike and operand.shape == here.shape) for operand in here.operands]
