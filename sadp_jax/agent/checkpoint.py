"""The agent's file: its state, and a description of the controller that the state belongs to."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sadp_jax import storage
from sadp_jax.agent import migrations, stored
from sadp_jax.control.controller import Controller, ControllerState
from sadp_jax.pytree import is_key


def _same(saved: np.ndarray | None, own: np.ndarray) -> bool:
    if saved is None or saved.shape != own.shape or saved.dtype.kind != own.dtype.kind:
        return False
    # Another machine may round a function's values differently.
    return np.allclose(saved, own, 1e-6, 0, equal_nan=True) if own.dtype.kind == "f" else np.array_equal(saved, own)


@lru_cache(maxsize=2)  # a loop that saves now and then should not evaluate its cost each time
def _settings(controller: Controller) -> dict[str, Any]:
    return dict(stored.settings(controller))


def arrays_of(state: ControllerState) -> dict[str, Any]:
    """A state by its stored names."""
    return {name: _plain(leaf) for name, leaf in stored.leaves(state).items()}


def _plain(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if is_key(leaf.dtype) else leaf


def save(path: Path, controller: Controller, state: ControllerState) -> None:
    """Write the file atomically."""
    settings = {f"controller.{name}": setting for name, setting in _settings(controller).items()}
    storage.write_archive(path, "agent", {}, arrays_of(state) | settings)


def _require_settings(path: Path, controller: Controller, saved: dict[str, np.ndarray], *, complete: bool) -> None:
    for name, setting in _settings(controller).items():
        there, here = saved.get(name), np.asarray(setting)
        if (complete or there is not None) and not _same(there, here):
            values = f" ({there} there, {here} here)" if there is not None and max(there.size, here.size) == 1 else ""
            name = name.removeprefix("actor.constraints.")
            raise ValueError(
                f"{path} was saved with a different controller: its {name} differs{values}. "
                "To go on with other settings, use agent.adopt"
            )


def _migrated(
    path: Path, version: int, arrays: dict[str, np.ndarray], controller: Controller, like: ControllerState
) -> dict[str, np.ndarray]:
    try:
        if version == 1:
            return migrations.state_of_version_1(arrays, controller)
        return migrations.state_of_version_2(arrays, stored.leaves(like))
    except (TypeError, IndexError, ValueError) as error:
        if str(path) in str(error):  # an array is missing, and the message names it
            raise
        raise ValueError(f"{path} is damaged: its arrays do not fit together") from None


def load(path: Path, controller: Controller, like: ControllerState) -> ControllerState:
    """The state in the file, if it belongs to this controller."""
    header, arrays = storage.read_archive(path, "agent")
    if (version := header["version"]) == 1:
        _require_settings(path, controller, migrations.settings_of_version_1(arrays), complete=False)
    else:
        saved = {name.removeprefix("controller."): value for name, value in arrays.items()}
        _require_settings(path, controller, saved, complete=True)
    if version < 3:
        arrays |= _migrated(path, version, arrays, controller, like)
    if wrong := [name for name, leaf in arrays_of(like).items() if not _fits(arrays[name], leaf)]:
        raise ValueError(f"{path} is damaged: its {wrong[0]} has the wrong shape or type")
    return _state(arrays, like)


def _fits(saved: Any, own: Any) -> bool:
    return saved is not None and (saved.shape, saved.dtype) == (own.shape, own.dtype)


def _state(arrays: dict[str, Any], like: ControllerState) -> ControllerState:
    named = stored.leaves(like).items()
    leaves = [
        jax.random.wrap_key_data(jnp.asarray(arrays[n])) if is_key(leaf.dtype) else arrays[n] for n, leaf in named
    ]
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def read(path: Path, controller: Controller, like: ControllerState) -> dict[str, Any]:
    """The arrays of a file, whatever settings it was saved with."""
    header, arrays = storage.read_archive(path, "agent")
    return arrays | (_migrated(path, header["version"], arrays, controller, like) if header["version"] < 3 else {})


def adopted(arrays: dict[str, Any], blank: ControllerState, source: str) -> ControllerState:
    """A new state, with all of an old one that still fits. The model must."""
    own = arrays_of(blank)
    model = stored.leaves(blank._replace(weights=None, stack=None, action=None, actor=None, backup=None))  # type: ignore
    if wrong := [name for name in model if not _fits(arrays.get(name), own[name])]:
        raise ValueError(
            f"{source} has another kind of model, other sizes or lags, or another precision: see its {wrong[0]}"
        )
    if "actor.action" in arrays:  # for a stack of another length
        own["actor.stack"] = np.broadcast_to(arrays["actor.action"], blank.stack.shape)
    return _state({name: arrays[name] if _fits(arrays.get(name), leaf) else leaf for name, leaf in own.items()}, blank)
