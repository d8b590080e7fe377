"""The agent's file: its state, and a description of the controller that the state belongs to."""

from pathlib import Path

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


def save(path: Path, controller: Controller, state: ControllerState) -> None:
    """Write the file atomically."""
    leaves = stored.leaves(state).items()
    arrays = {name: jax.random.key_data(leaf) if is_key(leaf.dtype) else leaf for name, leaf in leaves}
    arrays |= {f"controller.{name}": setting for name, setting in stored.settings(controller)}
    storage.write_archive(path, "agent", {}, arrays)


def _require_settings(path: Path, controller: Controller, saved: dict[str, np.ndarray], *, complete: bool) -> None:
    for name, setting in stored.settings(controller):
        there, here = saved.get(name), np.asarray(setting)
        if (complete or there is not None) and not _same(there, here):
            values = f" ({there} there, {here} here)" if there is not None and max(there.size, here.size) == 1 else ""
            name = name.removeprefix("actor.constraints.")
            raise ValueError(
                f"{path} was saved with a different controller: its {name} differs{values}. "
                "To change a number, load with the old one and then assign to agent.controller"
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
    leaves = []
    for name, leaf in stored.leaves(like).items():
        plain = jax.random.key_data(leaf) if is_key(leaf.dtype) else leaf
        if (arrays[name].shape, arrays[name].dtype) != (plain.shape, plain.dtype):
            raise ValueError(f"{path} is damaged: its {name} has the wrong shape or type")
        leaves.append(jax.random.wrap_key_data(jnp.asarray(arrays[name])) if is_key(leaf.dtype) else arrays[name])
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
