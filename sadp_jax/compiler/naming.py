"""Name a program without tracing it. That is safe only if its code is this package's and its numbers are leaves."""

import hashlib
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
        structure = list(_nodes(layout.structure))
    except _NotOurs:
        return None
    leaves = [(leaf.shape, str(leaf.dtype)) for leaf in layout.leaves]
    settings = [jax.enable_x64.value, jax.config.values.get("jax_threefry_partitionable")]
    versions = [sadp_jax.__version__, jax.__version__, np.__version__, _SOURCES.hexdigest()]
    return repr((structure, leaves, settings, versions))


def _is_ours(thing: Any) -> bool:
    return str(thing.__module__).startswith("sadp_jax.") and "<" not in thing.__qualname__


def _described(thing: Any) -> Any:
    if type(thing) in _PLAIN:
        return thing
    if type(thing) in (tuple, list) or (isinstance(thing, tuple) and _is_ours(type(thing))):
        return [_described(part) for part in thing]
    if isinstance(thing, type | FunctionType) and (thing in (tuple, list, dict, type(None)) or _is_ours(thing)):
        return f"{thing.__module__}.{thing.__qualname__}"
    raise _NotOurs


def _nodes(structure: Any) -> Iterator[Any]:
    yield _described(structure.node_data()), len(structure.children())
    for child in structure.children():
        yield from _nodes(child)
