"""Prove that each `while` loop ends, by following its counters as intervals while all else is unknown."""

import operator
from collections.abc import Callable, Sequence

import numpy as np

from sadp_jax.compiler.c.graph import Assignment, Constant, Loop, Map, Node, Program, Reduce, Untranslatable, View
from sadp_jax.compiler.c.schedule import Schedule

MOST_ROUNDS = 100_000
Interval = tuple[int, int]  # holds all entries of an array

# The extremes of each of these lie at the ends of its operands' intervals.
_MONOTONE: dict[str, Callable[..., int]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "lt", "le", "gt", "ge")},
    "max": max,
    "min": min,
    "convert": int,
}
_LOGICAL: dict[str, Callable[..., int]] = {"and": min, "or": max, "not": operator.not_}


def bound_loops(program: Program) -> None:
    """Give a `length` to every loop that is needed, or refuse."""
    live = Schedule(program).live
    for loop in program.body.walk():
        if isinstance(loop, Loop) and loop.going in live:
            loop.length = _most_rounds(loop)


def _most_rounds(loop: Loop) -> int:
    assert loop.going is not None
    known: dict[Node, Interval] = {}
    assignments: Sequence[Assignment] = loop.start.assignments
    for rounds in range(MOST_ROUNDS + 1):
        seen = dict(known)
        after: dict[Node, Interval] = {
            target: _interval(source, seen) for target, source in assignments if _is_counter(target)
        }
        if after[loop.going] == (0, 0):
            return rounds
        if after == known:
            break
        known, assignments = after, loop.unmasked
    raise Untranslatable(
        f"the operation while has no counter that ends it within {MOST_ROUNDS:,} rounds, and every loop needs a bound"
    )


def _is_counter(node: Node) -> bool:
    return node.size > 0 and node.dtype.kind != "f"


def _interval(node: Node, seen: dict[Node, Interval]) -> Interval:
    if node not in seen:
        low, high = (0, 1) if node.dtype.kind == "b" else (np.iinfo(node.dtype).min, np.iinfo(node.dtype).max)
        values = _extremes(node, seen) or [low, high]
        seen[node] = (min(values), max(values)) if low <= min(values) <= max(values) <= high else (low, high)
    return seen[node]


def _extremes(node: Node, seen: dict[Node, Interval]) -> list[int] | None:
    if isinstance(node, Constant):
        return [int(node.value.min()), int(node.value.max())]
    if not isinstance(node, Map | View | Reduce) or not all(map(_is_counter, node.operands)):
        return None
    first, *others = (_interval(operand, seen) for operand in node.operands)
    if isinstance(node, View):
        return list(first)
    if isinstance(node, Reduce):
        return list(first) if node.dtype.kind == "b" else None
    if node.operation == "select":
        return [end for truth in first for end in others[0 if truth else 1]]
    if node.operation in ("eq", "ne"):
        apart, same = first[1] < others[0][0] or others[0][1] < first[0], len({*first, *others[0]}) == 1
        return [int(same == (node.operation == "eq"))] if apart or same else None
    function = (_MONOTONE | _LOGICAL if node.dtype.kind == "b" else _MONOTONE).get(node.operation)
    corners = [(a, b) for a in first for b in others[0]] if others else [(a,) for a in first]
    return [int(function(*corner)) for corner in corners] if function else None
