"""The Python files and models that an experiment names."""

import importlib
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sadp_jax import checks
from sadp_jax.models import systems
from sadp_jax.models.linear import LinearModel

INPUTS = "inputs"


class NamedFiles:
    """Reads each file once, so that a study and its record agree however the files change meanwhile."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[Path, Any] = {}
        self._contents: dict[Path, dict[Path, bytes]] = {}  # by the folder of a named file, then by the path in it

    def _locate(self, file: str) -> Path:
        path = (self._folder / file).resolve()
        if path not in self._loaded and not path.is_file():
            raise ValueError(f"there is no file {path}")
        return path

    def _remember(self, path: Path, loaded: Any, *imported: Path) -> None:
        self._loaded[path] = loaded
        contents = {file.relative_to(path.parent): file.read_bytes() for file in (path, *imported)}
        self._contents.setdefault(path.parent, {}).update(contents)

    def model(self, file: str) -> LinearModel:
        """A stored model."""
        if (path := self._locate(file)) not in self._loaded:
            self._remember(path, LinearModel.load(path))
        return self._loaded[path]

    def function(self, reference: str | Callable[..., Any]) -> Callable[..., Any]:
        """The function "file.py:name". Its file is run as Python code, and may import the modules beside it."""
        return reference if callable(reference) else self._defined(reference, "function", callable)

    def system(self, reference: Any) -> Any:
        """The python-control or SciPy system "file.py:name", likewise."""
        return self._defined(reference, "system", systems.is_system) if isinstance(reference, str) else reference

    def anything(self, reference: str) -> Any:
        """The object "file.py:name" likewise, or "module:name" from an installed package."""
        module, _, name = reference.rpartition(":")
        if module.endswith(".py"):
            return self._defined(reference, "object", lambda _: True)
        try:
            return getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError) as error:
            raise ValueError(f"cannot import {reference}: {error}") from None

    def _defined(self, reference: str, kind: str, fits: Callable[[Any], bool]) -> Any:
        file, _, name = reference.rpartition(":")
        if (path := self._locate(file)) not in self._loaded:
            self._remember(path, *_execute(path))
        found = {key: value for key, value in self._loaded[path].items() if fits(value)}
        if name not in found:
            hint = f"; did you mean {checks.nearest(name, found)!r}?" if found else ""
            raise ValueError(f"{path} has no {kind} {name!r}{hint}")
        return found[name]

    def copy_name(self, file: str) -> str:
        """Where `copies` puts a named file. Files from one folder stay together, so that they can import each other."""
        path = self._locate(file)
        return (self._home(path.parent) / path.name).as_posix()

    def _home(self, folder: Path) -> Path:
        return Path(INPUTS, str(list(self._contents).index(folder) or ""))

    def copies(self) -> dict[Path, bytes]:
        """Everything that was read, by a path under `INPUTS`."""
        return {
            self._home(folder) / path: data for folder, files in self._contents.items() for path, data in files.items()
        }


def _execute(path: Path) -> tuple[Any, ...]:
    """The names that a file defines, then the files of the modules and packages beside it that it imported."""
    before = set(sys.modules)
    sys.path.insert(0, str(path.parent))
    try:
        names = runpy.run_path(str(path), run_name=path.stem)
    except Exception as error:
        raise ValueError(f"running {path} raised {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
        files = {name: Path(getattr(sys.modules[name], "__file__", None) or "") for name in set(sys.modules) - before}
        own = {name: file for name, file in files.items() if _is_beside(path, name, file)}
        for name in own:  # they may be edited, or another experiment may have a module of the same name
            del sys.modules[name]
    return names, *own.values()


def _is_beside(path: Path, module: str, file: Path) -> bool:
    top = module.partition(".")[0]
    return top != "sadp_jax" and (file == path.parent / f"{top}.py" or file.is_relative_to(path.parent / top))
