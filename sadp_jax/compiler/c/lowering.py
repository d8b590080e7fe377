"""Turn a traced program into a graph."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import jax
import numpy as np

from sadp_jax.compiler import primitives
from sadp_jax.compiler.c import expansions, factorisations, scalars
from sadp_jax.compiler.c.builder import BOOL, INDEX, Builder
from sadp_jax.compiler.c.graph import (
    Assignment,
    Block,
    Branch,
    Constant,
    Foreign,
    Loop,
    Node,
    Patch,
    Program,
    Shape,
    Untranslatable,
    Variable,
)

_UNCHANGED = {"copy", "stop_gradient", "optimization_barrier", "device_put", "name", "sharding_constraint"}

# The parameters that are either translated or known to change no result. Any other that is set leaves a program to XLA.
_UNDERSTOOD = {
    *("axes", "axis", "bit_width", "broadcast_dimensions", "dimension", "dimension_numbers", "dimensions", "dtype"),
    *("fill_value", "impl", "index_dtype", "indices_are_sorted", "limit_indices", "mode", "new_dtype", "new_sizes"),
    *("num_streams", "out_dtype", "out_sharding", "padding_config", "permutation", "precision", "reps", "reverse"),
    *("preferred_element_type", "rounding_method", "shape", "sharding", "sizes", "slice_sizes", "start_indices"),
    *("strides", "unique_indices", "update_consts", "update_jaxpr", "weak_type", "y", "_prim"),
    *("left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal", "const_lengths", "jaxprs", "platforms"),
}

_TABLE = 20_000  # entries, from which a constant counts as a user's table
_PLAIN = set(map(np.dtype, scalars.TYPES))
# A random key is one number, so that arrays of keys move about like any others. Outside, it is its two words.
_KEY, _WORD = np.dtype(np.uint64), np.dtype(np.uint32)


def lower(traced: Any, updates: Mapping[int, int] | None = None, most_constants: float = np.inf) -> Program:
    """The graph of a closed jaxpr. Result i takes the place of argument `updates[i]`."""
    if foreign := [aval.dtype for aval in (*traced.in_avals, *traced.out_avals) if _type(aval.dtype) is None]:
        raise Untranslatable(f"values of the type {foreign[0]} cannot be written in C")
    lowering, arguments = _Lowering(most_constants), [_outer_variable(aval) for aval in traced.in_avals]
    values = [
        lowering.wrap(node) if _is_key(aval.dtype) else node
        for node, aval in zip(arguments, traced.in_avals, strict=True)
    ]
    results = [
        arguments[updates[i]] if updates and i in updates else _outer_variable(aval)
        for i, aval in enumerate(traced.out_avals)
    ]
    for result, value, aval in zip(results, lowering.run(traced, values), traced.out_avals, strict=True):
        lowering.block.assign(result, lowering.unwrap(value) if _is_key(aval.dtype) else value)
    return Program(arguments, results, lowering.block)


def _is_key(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype) and str(dtype) == "key<fry>"


def _type(dtype: Any) -> np.dtype | None:
    if dtype == jax.dtypes.float0:  # the derivative of an integer, which is never read
        return BOOL
    if isinstance(dtype, np.dtype):
        return dtype if dtype in _PLAIN else None
    return _KEY if _is_key(dtype) else None


def _variable(like: Any) -> Variable:
    return Variable(tuple(like.shape), _type(like.dtype) or BOOL, [])


def _outer_variable(like: Any) -> Variable:
    return Variable((*like.shape, 2), _WORD, []) if _is_key(like.dtype) else _variable(like)


class _Lowering(Builder):
    """A method `_on_NAME` translates the primitive NAME. It takes the result's shape, the operands and parameters."""

    def __init__(self, most_constants: float) -> None:
        super().__init__()
        self._room, self._tables = most_constants, set[bytes]()

    def constant(self, value: Any, dtype: Any, shape: Shape | None = None) -> Node:
        node = super().constant(value, dtype, shape)
        if isinstance(node, Constant) and node.value.size > _TABLE and node.value.tobytes() not in self._tables:
            self._tables.add(node.value.tobytes())
            self._room -= node.value.size
            if self._room < 0:
                raise Untranslatable("its tables are too large to be compiled as text")
        return node

    def run(self, program: Any, arguments: Sequence[Node]) -> list[Node]:
        return primitives.interpret(program, arguments, self._apply, self._literal)

    def _literal(self, value: Any, dtype: Any) -> Node:
        if _type(dtype) is None:
            return Foreign(np.shape(value), BOOL, [], f"a constant of the type {dtype}")
        if _is_key(dtype):
            return self.wrap(self.constant(jax.random.key_data(value), _WORD))
        return (
            self.constant(False, BOOL, np.shape(value)) if dtype == jax.dtypes.float0 else self.constant(value, dtype)
        )

    def _apply(self, equation: Any, operands: list[Node]) -> Sequence[Node]:
        name, params, avals = equation.primitive.name, equation.params, [var.aval for var in equation.outvars]
        if name in primitives.CALLS:
            return self.run(primitives.callee(equation), operands)
        if name in ("scan", "while", "cond"):
            return getattr(self, f"_{name}")(equation, operands)
        if equation.effects:
            raise Untranslatable(f"the operation {name} cannot be written in C")
        if name in _UNCHANGED:
            return operands
        if unknown := [key for key, value in params.items() if key not in _UNDERSTOOD and value is not None]:
            name = f"{name} with the parameter {unknown[0]}" if self._is_known(name) else name
        elif all(_type(var.aval.dtype) is not None for var in (*equation.invars, *equation.outvars)):
            if not any(aval.size for aval in avals):
                return [self.constant(0, _type(aval.dtype), aval.shape) for aval in avals]
            if (made := self._translate(name, avals[0].shape, operands, params)) is not None:
                return [made] if isinstance(made, Node) else made
        return [Foreign(tuple(aval.shape), _type(aval.dtype) or BOOL, [], f"the operation {name}") for aval in avals]

    def _is_known(self, name: str) -> bool:
        tables = scalars.OPERATIONS, expansions.EXPANSIONS, primitives.REDUCTIONS, factorisations.NAMES
        return hasattr(self, f"_on_{name}") or any(name in table for table in tables)

    def _translate(self, name: str, shape: Shape, operands: list[Node], params: dict[str, Any]) -> Any:
        if method := getattr(self, f"_on_{name}", None):
            return method(shape, *operands, **params)
        if name in primitives.REDUCTIONS:
            return self.reduce(primitives.REDUCTIONS[name], operands[0], params["axes"])
        if name in expansions.EXPANSIONS:
            return self._expand(partial(expansions.EXPANSIONS[name], **params), operands)
        if name in factorisations.NAMES:
            unrolled = factorisations.expansion(name, operands[0].shape, params)
            return unrolled and self._expand(unrolled, operands)
        if name in scalars.OPERATIONS:
            dtype = params.get("out_dtype") or operands[0].dtype
            return self.map(name, *(self.convert(operand, dtype) for operand in operands))
        return None

    def _expand(self, function: Callable[..., Any], operands: Sequence[Node]) -> list[Node]:
        shapes = [jax.ShapeDtypeStruct(operand.shape, operand.dtype) for operand in operands]
        return self.run(jax.make_jaxpr(function)(*shapes), operands)

    def _on_call_hi_primitive(self, _: Shape, *operands: Node, _prim: Any, **__: Any) -> list[Node]:
        """Later versions of JAX keep some functions whole until they are compiled."""
        return self._expand(lambda *flat: _prim.expand(*jax.tree.unflatten(_prim.in_tree, flat)), operands)

    def _on_custom_linear_solve(self, _: Shape, *operands: Node, const_lengths: Any, jaxprs: Any) -> list[Node]:
        first = const_lengths.matvec + const_lengths.vecmat
        return self.run(jaxprs.solve, [*operands[first : first + const_lengths.solve], *operands[sum(const_lengths) :]])

    # Control flow

    def _on_platform_index(self, _: Shape, platforms: Sequence[Any]) -> Node:
        return self.constant(next(k for k, names in enumerate(platforms) if names is None or "cpu" in names), INDEX)

    def _carries(self, first: Sequence[Node]) -> tuple[Block, list[Variable]]:
        start, carries = Block(), [_variable(value) for value in first]
        for carry, value in zip(carries, first, strict=True):
            start.assign(carry, value)
        return start, carries

    def _scan(self, equation: Any, operands: list[Node]) -> list[Node]:
        (fixed, first, sequences), length = primitives.scan_operands(equation, operands), equation.params["length"]
        outputs = [_variable(var.aval) for var in equation.outvars[len(first) :]]
        if not length:
            return [*first, *(self.constant(0, output.dtype, output.shape) for output in outputs)]
        (start, carries), counter = self._carries(first), Variable((), INDEX, [])
        with self.inside(Block()) as body:
            row = self.map("sub", length - 1, counter) if equation.params["reverse"] else counter
            rows = [self.slice(whole, _corner(row, whole), (1, *whole.shape[1:])) for whole in sequences]
            inputs = [self.reshape(one, one.shape[1:]) for one in rows]
            results = self.run(equation.params["jaxpr"], [*fixed, *carries, *inputs])
            for output, result in zip(outputs, results[len(carries) :], strict=True):
                body.assign(output, self.update(output, self.reshape(result, (1, *result.shape)), _corner(row, output)))
            for carry, result in zip(carries, results, strict=False):
                body.assign(carry, result)
        self.block.statements.append(Loop(start, body, counter, length))
        return [*carries, *outputs]

    def _while(self, equation: Any, operands: list[Node]) -> list[Node]:
        carried, test = len(equation.outvars), equation.params["cond_jaxpr"]
        split, first = len(test.in_avals) - carried, operands[-carried:]

        def tested(values: list[Node]) -> list[Node]:
            """Under `vmap` each member of the batch has a condition, and the loop goes on while any holds."""
            (holds,) = self.run(test, [*operands[:split], *values])
            return [*values, holds, self.reduce("or", holds, range(len(holds.shape)))]

        start, carries = self._carries(tested(first))
        *kept, active, going = carries
        with self.inside(Block()) as body:
            results = tested(self.run(equation.params["body_jaxpr"], [*operands[split:-carried], *kept]))
            unmasked = list(map(Assignment, carries, results))
            if active.shape:
                masks = (self.broadcast(active, old.shape, range(len(active.shape))) for old in kept)
                results = tested([self.map("select", *parts) for parts in zip(masks, results, kept, strict=False)])
            for carry, result in zip(carries, results, strict=True):
                body.assign(carry, result, going)
        self.block.statements.append(Loop(start, body, Variable((), INDEX, []), None, going, unmasked))
        return list(kept)

    def _cond(self, equation: Any, operands: list[Node]) -> list[Node]:
        branches, results = equation.params["branches"], [_variable(var.aval) for var in equation.outvars]
        if isinstance(operands[0], Constant):
            return self.run(branches[operands[0].value.item()], operands[1:])
        branch = Branch([self.map("eq", operands[0], case) for case in range(len(branches))], [])
        for condition, program in zip(branch.conditions, branches, strict=True):
            with self.inside(Block()) as block:
                for result, value in zip(results, self.run(program, operands[1:]), strict=True):
                    block.assign(result, value, condition)
            branch.blocks.append(block)
        self.block.statements.append(branch)
        return list(results)

    # Random keys

    def wrap(self, words: Node) -> Node:
        high, low = (
            self.convert(word, _KEY) for word in self._on_unstack(words.shape[:-1], words, len(words.shape) - 1)
        )
        return self.map("or", self.map("shift_left", high, 32), low)

    def unwrap(self, key: Node) -> Node:
        words = (self.convert(part, _WORD) for part in (self.map("shift_right_logical", key, 32), key))
        return self._on_stack((*key.shape, 2), *words, axis=len(key.shape))

    def _on_random_wrap(self, _: Shape, words: Node, **__: Any) -> Node:
        return self.wrap(words)

    def _on_random_unwrap(self, _: Shape, key: Node) -> Node:
        return self.unwrap(key)

    def _on_random_seed(self, _: Shape, seed: Node, **__: Any) -> Node:
        return self.wrap(*self._expand(expansions.random_seed, [seed]))

    def _on_random_fold_in(self, _: Shape, key: Node, number: Node) -> Node:
        return self.wrap(*self._expand(expansions.random_fold_in, [self.unwrap(key), number]))

    def _on_random_split(self, _: Shape, key: Node, /, shape: Shape, **__: Any) -> Node:
        return self.wrap(*self._expand(partial(expansions.random_split, shape), [self.unwrap(key)]))

    def _on_random_bits(self, _: Shape, key: Node, /, bit_width: int, shape: Shape, **params: Any) -> Any:
        if params.get("num_streams", 1) > 1:
            return None
        return self._expand(partial(expansions.random_bits, bit_width, shape), [self.unwrap(key)])

    # Arithmetic

    def _on_add_any(self, _: Shape, a: Node, b: Node) -> Node:
        return self.map("add", a, b)

    def _on_square(self, _: Shape, x: Node) -> Node:
        return self.map("mul", x, x)

    def _on_integer_pow(self, shape: Shape, x: Node, y: int) -> Node:
        if y < 0:
            return self.map("div", 1, self._on_integer_pow(shape, x, -y))
        if y < 2:
            return x if y else self.constant(1, x.dtype, shape)
        half = self._on_square(shape, self._on_integer_pow(shape, x, y // 2))
        return self.map("mul", half, x) if y % 2 else half

    def _on_is_finite(self, _: Shape, x: Node) -> Node:
        return self.map("lt", self.map("abs", x), np.inf)

    def _on_select_n(self, _: Shape, which: Node, *cases: Node) -> Node:
        if which.dtype == BOOL:
            return self.map("select", which, cases[-1], cases[0])
        return reduce(
            lambda rest, i: self.map("select", self.map("eq", which, i), cases[i], rest), range(1, len(cases)), cases[0]
        )

    def _on_convert_element_type(self, _: Shape, x: Node, new_dtype: Any, **__: Any) -> Node:
        return self.convert(x, new_dtype)

    def _on_bitcast_convert_type(self, shape: Shape, x: Node, new_dtype: Any) -> Node | None:
        if "f" in (x.dtype.kind, np.dtype(new_dtype).kind):
            return self.map("bitcast", x, dtype=new_dtype) if shape == x.shape else None
        return (
            self.convert(x, new_dtype)
            if shape == x.shape
            else self._expand(partial(expansions.regroup_bits, new_dtype), [x])[0]
        )

    def _on_round(self, _: Shape, x: Node, rounding_method: Any) -> Node:
        return self.map("round" if rounding_method == jax.lax.RoundingMethod.AWAY_FROM_ZERO else "nearbyint", x)

    # Moving entries

    def _on_iota(self, shape: Shape, /, dtype: Any, dimension: int, **_: Any) -> Node:
        return self.constant(np.indices(shape, sparse=True)[dimension], dtype, shape)

    def _on_broadcast_in_dim(self, shape: Shape, x: Node, /, broadcast_dimensions: Shape, **_: Any) -> Node:
        return self.broadcast(x, shape, broadcast_dimensions)

    def _on_transpose(self, shape: Shape, x: Node, permutation: Shape) -> Node:
        return self.broadcast(x, shape, np.argsort(permutation).tolist())

    def _on_reshape(self, shape: Shape, x: Node, dimensions: Shape | None = None, **_: Any) -> Node:
        if dimensions is not None:
            x = self._on_transpose(tuple(x.shape[axis] for axis in dimensions), x, dimensions)
        return self.reshape(x, shape)

    def _on_squeeze(self, shape: Shape, x: Node, **_: Any) -> Node:
        return self.reshape(x, shape)

    def _on_tile(self, shape: Shape, x: Node, reps: Shape) -> Node:
        apart = tuple(length for pair in zip(reps, x.shape, strict=True) for length in pair)
        return self.reshape(self.broadcast(x, apart, range(1, len(apart), 2)), shape)

    def _on_rev(self, shape: Shape, x: Node, dimensions: Shape) -> Node:
        steps = tuple(-1 if axis in dimensions else 1 for axis in range(len(shape)))
        return self.slice(
            x, [(length - 1) * (step < 0) for length, step in zip(shape, steps, strict=True)], shape, steps
        )

    def _on_slice(self, shape: Shape, x: Node, start_indices: Shape, strides: Shape | None, **_: Any) -> Node:
        return self.slice(x, start_indices, shape, strides)

    def _on_split(self, _: Shape, x: Node, sizes: Sequence[int], axis: int) -> list[Node]:
        starts, zeros = accumulate(map(int, sizes), initial=0), (0,) * len(x.shape)
        return [
            self.slice(x, _with(zeros, axis, start), _with(x.shape, axis, int(size)))
            for start, size in zip(starts, sizes, strict=False)
        ]

    def _on_unstack(self, shape: Shape, x: Node, axis: int) -> list[Node]:
        return [self.reshape(part, shape) for part in self._on_split(shape, x, [1] * x.shape[axis], axis)]

    def _on_concatenate(self, shape: Shape, *parts: Node, dimension: int) -> Node:
        starts, zeros = accumulate((part.shape[dimension] for part in parts), initial=0), (0,) * len(shape)
        return self.patchwork(
            shape,
            [
                Patch(part, _with(zeros, dimension, start), (1,) * len(shape))
                for part, start in zip(parts, starts, strict=False)
            ],
        )

    def _on_stack(self, shape: Shape, *parts: Node, axis: int) -> Node:
        return self._on_concatenate(
            shape, *(self.reshape(part, _with(shape, axis, 1)) for part in parts), dimension=axis
        )

    def _on_pad(self, shape: Shape, x: Node, fill: Node, padding_config: Sequence[Shape]) -> Node:
        low, high, gaps = np.array(padding_config, int).reshape(-1, 3).T
        before, after = np.maximum(low, 0), np.maximum(high, 0)
        grown = tuple((np.array(shape, int) + before - low + after - high).tolist())  # negative padding cuts afterwards
        padded = self.update(self.broadcast(fill, grown, ()), x, before.tolist(), tuple((gaps + 1).tolist()))
        return self.slice(padded, (before - low).tolist(), shape)

    def _start(self, whole: Node, part: Shape, start: Sequence[Node]) -> list[int | Node]:
        rooms = zip(start, whole.shape, part, strict=True)
        return [self.position(first, length - taken) if length > taken else 0 for first, length, taken in rooms]

    def _on_dynamic_slice(self, shape: Shape, x: Node, *start: Node, **_: Any) -> Node:
        return self.slice(x, self._start(x, shape, start), shape)

    def _on_dynamic_update_slice(self, _: Shape, x: Node, part: Node, *start: Node) -> Node:
        return self.update(x, part, self._start(x, part.shape, start))

    def _on_gather(
        self, shape: Shape, x: Node, indices: Node, dimension_numbers: Any, slice_sizes: Shape, **params: Any
    ) -> Node:
        numbers, batch = (
            dimension_numbers,
            [axis for axis in range(len(shape)) if axis not in dimension_numbers.offset_dims],
        )
        given = self._on_unstack(indices.shape[:-1], indices, len(batch))
        starts = {
            axis: self.position(column, x.shape[axis] - slice_sizes[axis])
            for axis, column in zip(numbers.start_index_map, given, strict=True)
        }
        sliced = [
            axis
            for axis in range(len(x.shape))
            if axis not in (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
        ]
        follows = dict(zip(sliced, numbers.offset_dims, strict=True))
        follows |= {
            axis: batch[i]
            for axis, i in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
        }

        def locate(index: Sequence[Any], read: Any) -> list[Any]:
            firsts = {axis: read(start, [index[i] for i in batch]) for axis, start in starts.items()}
            return [
                firsts.get(axis, 0) + (index[follows[axis]] if axis in follows else 0) for axis in range(len(x.shape))
            ]

        gathered = self.view(numbers, shape, [x, *starts.values()], locate, repeats=True)
        if params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP:
            for column, start in zip(given, starts.values(), strict=True):
                within = self.broadcast(self.map("eq", column, self.convert(start, column.dtype)), shape, batch)
                gathered = self.map("select", within, gathered, params["fill_value"])
        return gathered


def _with(shape: Shape, axis: int, value: int) -> Shape:
    return (*shape[:axis], value, *shape[axis + 1 :])


def _corner(row: Node, whole: Node) -> list[int | Node]:
    return [row, *(0,) * (len(whole.shape) - 1)]
