"""Name a program without tracing it. That is safe only if its code is this package's and its numbers are leaves."""

import hashlib
import sys
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np

import sadp_jax
from sadp_jax.pytree import Layout

_PLAIN = (bool, int, float, str, type(None))
# Read on import, so that it stands for the code that runs even if the files are edited later.
_SOURCES = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(Path(sadp_jax.__file__).parent.rglob("*.py")))))


class _NotOurs(Exception):
    """Only tracing can tell what a user's function or class computes."""


def name(layout: Layout) -> str | None:
    """A text that two processes share only if they would trace the same programs for this layout."""
    try:
        structure, loaded = list(_nodes(layout.structure)), list(_loaded())
    except (_NotOurs, ValueError):  # the second is from a closure that is not complete
        return None
    leaves = [(leaf.shape, str(leaf.dtype)) for leaf in layout.leaves]
    settings = [jax.enable_x64.value, jax.config.values.get("jax_threefry_partitionable")]
    versions = [sadp_jax.__version__, jax.__version__, np.__version__, _SOURCES.hexdigest()]
    return repr((structure, leaves, settings, versions, loaded))


def _is_ours(thing: Any) -> bool:
    return str(thing.__module__).startswith("sadp_jax.") and "<" not in thing.__qualname__


def _described(thing: Any) -> Any:
    if type(thing) in _PLAIN:
        return thing
    if type(thing) in (tuple, list):
        return [_described(part) for part in thing]
    if isinstance(thing, type | FunctionType) and (thing in (tuple, list, dict, type(None)) or _is_ours(thing)):
        return f"{thing.__module__}.{thing.__qualname__}"
    raise _NotOurs


def _nodes(structure: Any) -> Iterator[Any]:
    yield _described(structure.node_data()), len(structure.children())
    for child in structure.children():
        yield from _nodes(child)


def _loaded() -> Iterator[Any]:
    """The constants and the functions as they are now: someone who tries an idea out may have replaced one."""
    modules = [module for title, module in sorted(sys.modules.items()) if title.startswith("sadp_jax.") and module]
    classes = [
        thing for module in modules for thing in vars(module).values() if isinstance(thing, type) and _is_ours(thing)
    ]
    for owner in (*modules, *classes):
        for title, thing in list(vars(owner).items()):
            if isinstance(thing, FunctionType) and _is_ours(thing):
                yield title, thing.__qualname__
            elif isinstance(thing, FunctionType):
                code, cells = thing.__code__, [cell.cell_contents for cell in thing.__closure__ or ()]
                numbers = [*code.co_consts, *(thing.__defaults__ or ()), *cells]
                yield title, code.co_code, code.co_names, [value for value in numbers if type(value) in _PLAIN]
            elif title.isupper() and isinstance(thing, int | float | tuple) and " at 0x" not in repr(thing):
                yield title, thing
