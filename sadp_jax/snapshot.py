"""Hold a user's function as it is now.

JAX knows a function by its identity, so it would go on using the first values of a global or an attribute that the
function reads. A snapshot traces it at once, and is known by what it computes.
"""

import hashlib
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.tree_util import Partial

from sadp_jax.pytree import Layout, as_pytree, is_double_precision, is_key

T = TypeVar("T")


class Snapshot:
    """A function for arguments of one layout, in either precision. Other arguments go to the function itself."""

    def __init__(self, function: Callable[..., Any], layout: Layout) -> None:
        self.function, self.layout = function, layout
        self._traces: dict[tuple[bool, Layout], tuple[Any, list[Any], Any]] = {}
        self._digests: dict[bool, bytes] = {}
        self._trace()
        with jax.enable_x64(not is_double_precision()), warnings.catch_warnings():  # for an export, say
            warnings.simplefilter("ignore")
            self._trace()

    def _trace(self) -> None:
        double, digest = is_double_precision(), hashlib.sha256()
        arguments = jax.tree.map(_in_current_precision, self.layout.abstract())
        self._digests[double] = repr(id(self)).encode()  # unless the trace works, this equals no other
        # A mistake in the function is reported where it is used, and values of an outer trace cannot be held.
        with suppress(Exception):
            traced, result = jax.make_jaxpr(lambda a, k: self.function(*a, **k), return_shape=True)(*arguments)
            constants = [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts]
            for part in _contents(traced):
                digest.update(part)
            self._traces[double, Layout.of(arguments)] = traced.jaxpr, constants, jax.tree.structure(result)
            self._digests[double] = digest.digest()

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            jaxpr, constants, result = self._traces[is_double_precision(), Layout.of((arguments, keywords))]
        except (KeyError, TypeError):
            return self.function(*arguments, **keywords)
        return result.unflatten(jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves((arguments, keywords))))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Snapshot) or self.function != other.function:
            return False
        return self._digests[is_double_precision()] == other._digests[is_double_precision()]

    def __hash__(self) -> int:
        return hash(self.function)

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, (self.function, self.layout)

    def __deepcopy__(self, _: Any) -> "Snapshot":
        return self


def _in_current_precision(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    floating = jnp.issubdtype(leaf.dtype, jnp.floating)
    dtype = leaf.dtype if is_key(leaf.dtype) else jnp.result_type(float if floating else leaf.dtype)
    return jax.ShapeDtypeStruct(leaf.shape, dtype)


def _bytes(value: Any) -> bytes:
    array = np.asarray(jax.random.key_data(value) if hasattr(value, "dtype") and is_key(value.dtype) else value)
    return f"{array.shape}{array.dtype}".encode() + array.tobytes()


def _contents(program: Any) -> Iterator[bytes]:
    """All that decides what a traced program computes. Its text would round or leave out its constants."""
    yield from map(_bytes, getattr(program, "consts", ()))
    jaxpr = getattr(program, "jaxpr", program)
    numbers = {var: k for k, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def operands(variables: Any) -> Iterator[bytes]:
        return (_bytes(var.val) if hasattr(var, "val") else b"v%d " % numbers[var] for var in variables)

    for equation in jaxpr.eqns:
        plain = {k: v for k, v in equation.params.items() if isinstance(v, int | float | str | tuple | np.dtype)}
        inner = list(core.jaxprs_in_params(equation.params))
        yield f"{equation.primitive} {[var.aval for var in equation.outvars]} {'' if inner else plain}".encode()
        yield from operands(equation.invars)
        for value in equation.params.values():
            for part in value if isinstance(value, tuple) else (value,):
                yield from _contents(part) if hasattr(part, "eqns") else (repr(part).encode(),) * isinstance(part, int)
        numbers |= {var: len(numbers) + k for k, var in enumerate(equation.outvars)}
    yield from operands(jaxpr.outvars)


def _is_function(node: Any) -> bool:
    return isinstance(node, Partial)


def snapshot(tree: Any, *arguments: Any) -> Any:
    """A function as a pytree, or a pytree with each function in it, held as it is now unless it is held already.

    A whole number among the `arguments` stands for a vector of that length.
    """
    given = [jax.ShapeDtypeStruct((a,), jnp.result_type(float)) if isinstance(a, int) else a for a in arguments]

    def held(node: Any) -> Any:
        if not _is_function(node) or isinstance(node.func, Snapshot):
            return node
        with suppress(TypeError):  # parameters that are not arrays are refused later, and more clearly
            layout = Layout.of(((*node.args, *given), node.keywords))
            return Partial(Snapshot(node.func, layout), *node.args, **node.keywords)
        return node

    return jax.tree.map(held, as_pytree(tree) if callable(tree) else tree, is_leaf=_is_function)


def renewed(tree: T) -> T:
    """The same pytree with each snapshot in it taken again."""

    def again(node: Any) -> Any:
        if not _is_function(node) or not isinstance(node.func, Snapshot):
            return node
        return Partial(Snapshot(node.func.function, node.func.layout), *node.args, **node.keywords)

    return jax.tree.map(again, tree, is_leaf=_is_function)
