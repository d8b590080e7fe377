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


def with_attributes(**defaults: Any) -> Callable[[type[T]], type[T]]:
    """Give a released named tuple further fields, which are keywords, attributes and leaves but are not unpacked."""

    def extend(base: Any) -> Any:
        names = (*base._fields, *defaults)

        def create(cls: Any, *values: Any, **named: Any) -> Any:
            extras = {name: named.pop(name, default) for name, default in defaults.items()}
            made = base.__new__(cls, *values, **named)
            vars(made).update(extras)
            return made

        def everything(self: Any) -> dict[str, Any]:
            return {name: getattr(self, name) for name in names}

        methods = {
            "__new__": create,
            "_asdict": everything,
            "_replace": lambda self, **changes: type(self)(**everything(self) | changes),
            "__repr__": lambda self: f"{base.__name__}({', '.join(f'{k}={v!r}' for k, v in everything(self).items())})",
        }
        cls = type(
            base.__name__, (base,), {"__doc__": base.__doc__, "__module__": base.__module__, **defaults, **methods}
        )
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda self: ([(jax.tree_util.GetAttrKey(name), value) for name, value in everything(self).items()], None),
            lambda _, values: cls(**dict(zip(names, values, strict=True))),
        )
        return cls

    return extend
