"""Frozen dataclasses that JAX treats as pytrees, and helpers for pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as a size or a choice of algorithm: changing it compiles again."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields are traced leaves, except those marked `static()`."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let a plain function pass through `jit`. A callable pytree is kept, so its parameters stay traced."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def is_key(dtype: Any) -> bool:
    """Whether this is the type of JAX's random keys."""
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def in_current_precision(tree: T) -> T:
    """Cast what was built under the other setting of `jax_enable_x64`."""
    dtype = jnp.result_type(float)

    def cast(leaf: Any) -> Any:
        return (
            leaf.astype(dtype) if getattr(leaf, "dtype", dtype).name in {"float32", "float64"} - {dtype.name} else leaf
        )

    return jax.tree.map(cast, tree)


def is_double_precision() -> bool:
    """Whether the caller has `jax_enable_x64` on."""
    return jnp.result_type(float) == jnp.float64


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and types of a pytree. Equal layouts share their compiled programs."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), jax.typeof(leaf).dtype) for leaf in leaves))

    def abstract(self) -> Any:
        """The pytree with shapes for leaves."""
        return self.structure.unflatten(self.leaves)
