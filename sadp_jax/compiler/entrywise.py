"""Rewrite a function of small arrays so that every array entry is its own scalar.

Under `vmap` each entry then becomes one contiguous vector over the runs, which a CPU processes at full SIMD width.
The rewrite works on the traced program, after autodiff, so the mathematics is written once and a user's plant, cost
and optimiser get the same treatment. On the way it folds constants and merges repeated terms, which removes masks
and the second half of symmetric matrices.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from sadp_jax.compiler import primitives
from sadp_jax.pytree import pytree, static

Table = np.ndarray  # of objects: each entry is a NumPy scalar (a constant) or a traced scalar
# XLA computes a shared value again for each of its users. A barrier after this many operations makes it store one.
STORE_AFTER = 10
LARGEST_ARRAY = 512


@pytree
class Split:
    """An array as a pytree with one leaf for each entry. All leaves may share leading batch axes."""

    entries: list[Array]
    shape: tuple[int, ...] = static()


def _is_split(node: Any) -> bool:
    return isinstance(node, Split)


def split(tree: Any) -> Any:
    """Replace every array of a pytree by a `Split`. Arrays with no entries stay."""
    return jax.tree.map(lambda a: Split(list(_table(a).flat), np.shape(a)) if np.size(a) else a, tree)


def join(tree: Any) -> Any:
    """Undo `split`, keeping batch axes in front."""

    def array(node: Any) -> Array:
        return jnp.stack(node.entries, -1).reshape(jnp.shape(node.entries[0]) + node.shape) if _is_split(node) else node

    return jax.tree.map(array, tree, is_leaf=_is_split)


def entrywise(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, for arguments and results that are split. It ignores custom derivatives: do not differentiate it."""

    def rewritten(*arguments: Any) -> Any:
        nodes = jax.tree.leaves(arguments, is_leaf=_is_split)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.eval_shape(join, arguments))
        tables = [_pack(node.entries, node.shape) if _is_split(node) else _table(node) for node in nodes]
        results = (
            Split([jnp.asarray(entry) for entry in table.flat], shape.shape) if table.size else jnp.zeros_like(shape)
            for table, shape in zip(_Interpreter().run(traced, tables), jax.tree.leaves(shapes), strict=True)
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rewritten


def operations(program: Any) -> float:
    """An upper estimate of the scalar operations that a traced program unrolls to; infinite if it cannot."""
    total, jaxpr = 0.0, getattr(program, "jaxpr", program)
    if any(math.prod(getattr(var.aval, "shape", ())) > LARGEST_ARRAY for var in (*jaxpr.invars, *jaxpr.constvars)):
        return math.inf  # such as a lookup table
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(core.jaxprs_in_params(equation.params))
        sizes = [math.prod(getattr(var.aval, "shape", ())) for var in (*equation.invars, *equation.outvars)]
        if name == "while" or equation.effects:
            return math.inf
        if name in primitives.CALLS or name in ("scan", "cond"):
            total += sum(map(operations, inner)) * max(1, equation.params.get("length", 1))
        elif name == "dot_general":
            total += 2 * math.sqrt(math.prod(sizes))
        elif name not in primitives.REARRANGING and name not in primitives.INDEXING:
            total += max(sizes)
    return total


def _pack(entries: Sequence[Any], shape: tuple[int, ...]) -> Table:
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def _table(array: Any, dtype: Any = None) -> Table:
    if isinstance(array, jax.core.Tracer):
        return _pack([array[index] if index else array for index in np.ndindex(array.shape)], array.shape)
    known = np.asarray(array, dtype)
    return _pack(list(known.flat), known.shape)


def _is_constant(entry: Any, value: float | None = None) -> bool:
    return isinstance(entry, np.generic) and (value is None or entry == value)


def _all_constant(tables: Sequence[Table]) -> bool:
    return all(_is_constant(entry) for table in tables for entry in table.flat)


def _arrays(equation: Any, operands: Sequence[Table], start: int = 0) -> list[Any]:
    return [
        table.astype(var.aval.dtype) if _all_constant([table]) else jnp.stack(list(table.flat)).reshape(table.shape)
        for table, var in zip(operands[start:], equation.invars[start:], strict=True)
    ]


class _Interpreter:
    """Evaluates a traced program on tables, and remembers each scalar operation that it has emitted."""

    def __init__(self) -> None:
        self.emitted: dict[Any, tuple[Any, Any]] = {}
        self.effort: dict[int, int] = {}

    def run(self, program: Any, arguments: Sequence[Table]) -> list[Table]:
        return primitives.interpret(program, arguments, self.apply, _table)

    def apply(self, equation: Any, operands: list[Table]) -> Sequence[Table]:
        name, params = equation.primitive.name, equation.params
        if name in primitives.CALLS:
            return self.run(primitives.callee(equation), operands)
        if name == "scan" and params["length"]:
            return self.unroll(equation, operands)
        if name == "cond":
            branches = [self.run(branch, operands[1:]) for branch in params["branches"]]
            return [self.each(lax.select_n_p, {}, [operands[0], *cases]) for cases in zip(*branches, strict=True)]
        if name in primitives.REARRANGING:
            results = primitives.REARRANGING[name](*operands, **params)
            return results if equation.primitive.multiple_results else [results]
        if name in primitives.ELEMENTWISE:
            return [self.each(equation.primitive, params, operands)]
        if name in primitives.REDUCTIONS and operands[0].size:
            return [self.fold(getattr(lax, f"{primitives.REDUCTIONS[name]}_p"), operands[0], params["axes"])]
        if name == "dot_general" and operands[0].size and len({v.aval.dtype for v in equation.invars}) == 1:
            return [self.contract(*operands, *params["dimension_numbers"])]
        if name == "iota":
            return [_table(np.indices(params["shape"])[params["dimension"]], params["dtype"])]
        if name in primitives.INDEXING and _all_constant(operands[primitives.INDEXING[name] :]):
            return [self.index(equation, operands)]
        # Anything else runs as it is, on arrays put together for it.
        results = equation.primitive.bind(*_arrays(equation, operands), **params)
        return [_table(result) for result in (results if equation.primitive.multiple_results else [results])]

    def scalar(self, primitive: core.Primitive, params: dict[str, Any], *operands: Any) -> Any:
        """One operation, unless its result is known or has been emitted before."""
        name = primitive.name
        if name == "select_n" and _is_constant(operands[0]):
            return operands[1 + int(operands[0])]
        if all(map(_is_constant, operands)) and name in primitives.FOLDING:
            with np.errstate(all="ignore"):
                return primitives.FOLDING[name](*operands, **params)
        if name in primitives.NEUTRAL:
            for this, other in (operands, operands[::-1])[: 1 + (name in primitives.COMMUTATIVE)]:
                if _is_constant(other, primitives.NEUTRAL[name]):
                    return this
        ids = [f"{part.dtype} {part.tobytes()!r}" if _is_constant(part) else str(id(part)) for part in operands]
        key = (name, *sorted(ids)) if name in primitives.COMMUTATIVE else (name, str(params), *ids)
        if key not in self.emitted:  # the operands are kept too, so that their ids stay theirs
            emit = primitives.COMMUTATIVE.get(name, partial(primitive.bind, **params))
            result, effort = emit(*operands), 1 + sum(self.effort.get(id(operand), 0) for operand in operands)
            if effort > STORE_AFTER:
                result, effort = lax.optimization_barrier(result), 0
            self.emitted[key], self.effort[id(result)] = (result, operands), effort
        return self.emitted[key][0]

    def each(self, primitive: core.Primitive, params: dict[str, Any], operands: Sequence[Table]) -> Table:
        tables = np.broadcast_arrays(*operands)
        entries = zip(*(table.flat for table in tables), strict=True)
        return _pack([self.scalar(primitive, params, *row) for row in entries], tables[0].shape)

    def fold(self, primitive: core.Primitive, table: Table, axes: Sequence[int]) -> Table:
        table = np.moveaxis(table, axes, range(-len(axes), 0))
        kept = table.shape[: table.ndim - len(axes)]
        rows = table.reshape(math.prod(kept), -1)
        return _pack([reduce(partial(self.scalar, primitive, {}), row) for row in rows], kept)

    def contract(self, a: Table, b: Table, summed: Any, batch: Any) -> Table:
        a, b = (
            table.transpose([*shared, *(i for i in range(table.ndim) if i not in (*shared, *inner)), *inner])
            for table, shared, inner in zip((a, b), batch, summed, strict=True)
        )
        first, last = len(batch[0]), len(summed[0])
        free_a, free_b = a.ndim - first - last, b.ndim - first - last
        a = np.expand_dims(a, tuple(range(first + free_a, first + free_a + free_b)))
        b = np.expand_dims(b, tuple(range(first, first + free_a)))
        return self.fold(lax.add_p, self.each(lax.mul_p, {}, [a, b]), range(a.ndim - last, a.ndim))

    def unroll(self, equation: Any, operands: list[Table]) -> list[Table]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        (fixed, carry, sequences), outputs = primitives.scan_operands(equation, operands), {}
        for i in range(length)[:: -1 if equation.params["reverse"] else 1]:
            results = self.run(body, [*fixed, *carry, *(table[i, ...] for table in sequences)])
            carry, outputs[i] = results[: len(carry)], results[len(carry) :]
        return [*carry, *map(np.stack, zip(*(outputs[i] for i in range(length)), strict=True))]

    def index(self, equation: Any, operands: list[Table]) -> Table:
        """Move entries as an indexing primitive moves their serial numbers."""
        moved = operands[: primitives.INDEXING[equation.primitive.name]]
        pool = [entry for table in moved for entry in table.flat]
        serial = iter(range(len(pool)))
        numbers = [np.fromiter(serial, np.int32, table.size).reshape(table.shape) for table in moved]
        indices = _arrays(equation, operands, len(moved))
        params = dict(equation.params)
        if params.get("fill_value") is not None:
            pool.append(equation.outvars[0].aval.dtype.type(params["fill_value"]))
            params["fill_value"] = len(pool) - 1
        with jax.ensure_compile_time_eval():
            places = np.asarray(equation.primitive.bind(*numbers, *indices, **params))
        return _pack([pool[place] for place in places.flat], places.shape)
