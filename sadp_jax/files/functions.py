"""Load a user's function from "file.py:function"."""

import runpy
import sys
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

from sadp_jax import checks


def locate(reference: str, folder: Path) -> tuple[Path, str]:
    """The file and the name in it."""
    file, _, name = reference.rpartition(":")
    return (folder / file).resolve(), name


@lru_cache(maxsize=64)
def _execute(path: Path, source: bytes) -> tuple[dict[str, Any], tuple[Path, ...]]:
    """Cached by content, so that a sweep sees the same function at every point and compiles it once."""
    before = set(sys.modules)
    sys.path.insert(0, str(path.parent))
    try:
        names = runpy.run_path(str(path), run_name=path.stem)
    except Exception as error:
        raise ValueError(f"running {path} raised {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
        files = {name: Path(getattr(sys.modules[name], "__file__", None) or "") for name in set(sys.modules) - before}
        neighbours = {name: file for name, file in files.items() if file.parent == path.parent}
        for name in neighbours:  # another experiment may have a module of the same name
            del sys.modules[name]
    return names, (path, *neighbours.values())


def _loaded(path: Path) -> tuple[dict[str, Any], tuple[Path, ...]]:
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    return _execute(path, path.read_bytes())


def load(reference: str | Callable[..., Any], folder: Path) -> Callable[..., Any]:
    """The function. Its file is run as Python code, and may import the modules beside it."""
    if callable(reference):
        return reference
    path, name = locate(reference, folder)
    functions = {key: value for key, value in _loaded(path)[0].items() if callable(value)}
    if name not in functions:
        hint = f"; did you mean {checks.nearest(name, functions)!r}?" if functions else ""
        raise ValueError(f"{path} has no function {name!r}{hint}")
    return functions[name]


def sources(path: Path) -> tuple[Path, ...]:
    """A file, and the modules beside it that it imports."""
    return _loaded(path)[1]
