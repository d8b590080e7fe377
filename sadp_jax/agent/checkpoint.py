"""The agent's file: its state, and a description of the controller that the state belongs to."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sadp_jax import storage
from sadp_jax.control.controller import Controller, ControllerState, known_sizes
from sadp_jax.control.published.actor import GradientActor
from sadp_jax.pytree import is_key


def _fingerprint(name: str, value: Any, owner: Any, n: int, m: int) -> Any:
    """A setting as an array. A function is known by what it returns, so moving or renaming it does no harm."""
    if isinstance(owner, GradientActor) and name == "optimizer":
        stack, optimizer = jnp.ones((owner.horizon, m)), owner.transformation()
        change, _ = optimizer.update(
            stack / 3, optimizer.init(stack), stack, value=1.0, grad=stack / 3, value_fn=jnp.sum
        )
        return change
    if name == "objective":
        return value.__name__
    if callable(value):
        # Along each axis and each pair of axes, so that a large weight cannot hide a small one.
        axes, (rows, columns) = np.eye(n + m), np.triu_indices(n + m)
        pairs = axes[rows] + axes[columns] if name == "cost" else axes
        points = np.concatenate([0.35 * pairs, np.outer([0.1, -1.3, 11.0], np.cos(np.arange(1, n + m + 1)))])
        return jax.lax.map(lambda z: value(z[:n], z[n:]), points)
    return "none" if value is None else value


def _describe(owner: Any, n: int, m: int) -> Iterator[tuple[str, np.ndarray]]:
    # What a user sets comes before what follows from it: sizes first, and the actor's bounds before the filter's scale.
    for field in sorted(dataclasses.fields(owner), key=lambda f: (not f.metadata.get("static"), f.name == "estimator")):
        value = getattr(owner, field.name)
        if field.name in ("estimator", "critic", "actor"):
            yield field.name, np.asarray(type(value).__name__)
            yield from ((f"{field.name}.{name}", setting) for name, setting in _describe(value, n, m))
        else:
            yield field.name, np.asarray(_fingerprint(field.name, value, owner, n, m))


def _description(controller: Controller) -> dict[str, np.ndarray]:
    return {
        "precision": np.asarray(jnp.result_type(float).name),
        **dict(_describe(controller, *known_sizes(controller))),
    }


def _same(saved: np.ndarray | None, own: np.ndarray) -> bool:
    if saved is None or saved.shape != own.shape or saved.dtype.kind != own.dtype.kind:
        return False
    # Another machine may round a function's values differently.
    return np.allclose(saved, own, 1e-6, 0, equal_nan=True) if own.dtype.kind == "f" else np.array_equal(saved, own)


def _named(state: ControllerState) -> dict[str, Any]:
    return {f"state{jax.tree_util.keystr(path)}": leaf for path, leaf in jax.tree.leaves_with_path(state)}


def save(path: Path, controller: Controller, state: ControllerState) -> None:
    """Write the file atomically."""
    arrays = {name: jax.random.key_data(leaf) if is_key(leaf.dtype) else leaf for name, leaf in _named(state).items()}
    arrays |= {f"controller.{name}": setting for name, setting in _description(controller).items()}
    storage.write_archive(path, "agent", {}, arrays)


def load(path: Path, controller: Controller, like: ControllerState) -> ControllerState:
    """The state in the file, if it belongs to this controller."""
    _, arrays = storage.read_archive(path, "agent")
    for name, own in _description(controller).items():
        if not _same(saved := arrays.get(f"controller.{name}"), own):
            values = f" ({saved} there, {own} here)" if saved is not None and max(saved.size, own.size) == 1 else ""
            raise ValueError(f"{path} was saved with a different controller: its {name} differs{values}")
    leaves = []
    for name, leaf in _named(like).items():
        plain = jax.random.key_data(leaf) if is_key(leaf.dtype) else leaf
        if (arrays[name].shape, arrays[name].dtype) != (plain.shape, plain.dtype):
            raise ValueError(f"{path} is damaged: its {name} has the wrong shape or type")
        leaves.append(jax.random.wrap_key_data(jnp.asarray(arrays[name])) if is_key(leaf.dtype) else arrays[name])
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
