"""A learnt nonlinear model, to call, store or simulate."""

import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from sadp_jax import checks, linalg, storage
from sadp_jax.models.features import Basis, Features, Term, known_features
from sadp_jax.pytree import in_current_precision, pytree
from sadp_jax.snapshot import snapshot

RUNGE_KUTTA = ((0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6))  # where each slope is taken, and its weight


@pytree
class NonlinearModel:
    """What a `nonlinear_controller` has learnt: `model(x, u)` is the next state.

    It is a JAX function and a pytree, so `plants.from_function(model, x0, n_inputs)` makes a plant of it. A step is
    one Runge-Kutta step of ẋ = Θφ(x, u), with time in samples and each state in half ranges. With lags, x is
    (yₖ, yₖ₋₁ … yₖ₋ₗ, uₖ₋₁ … uₖ₋ₗ), and Θφ is the whole change of y.

    Attributes:
        basis: The d features φ.
        weights: Θ, shape (n, d).
        root: Shape (n, d, d). Row i of Θ has the covariance `noise[i] * root[i] @ root[i].T`.
        noise: The variance of what the model does not explain of each state's change, shape (n,).
        fast: Shape (n,). Such a state settles within a sample, and its row of Θφ is its whole change instead.
    """

    basis: Basis
    weights: Array
    root: Array
    noise: Array
    fast: Array

    def __call__(self, x: ArrayLike, u: ArrayLike) -> Array:
        z, n = self._point(x, u), self.basis.history.size
        return advance(in_current_precision(self), z[:n], z[n:])[:, 0]

    def uncertainty(self, x: ArrayLike, u: ArrayLike) -> Array:
        """The standard error of `model(x, u)`, shape (n,), without the noise. It grows away from the data."""
        return _standard_errors(in_current_precision(self), self._point(x, u))[:, 0]

    def _point(self, x: ArrayLike, u: ArrayLike) -> Array:
        n, size = self.basis.history.size, len(self.basis.centre)
        return jnp.concatenate([checks.flat("x", x, n), checks.flat("u", u, size - n)], dtype=float)[:, None]

    @classmethod
    def of(cls, model: Any) -> "NonlinearModel":
        """A copy of a controller's `state.model`, such as `run.state.model` from `simulate`."""
        if not isinstance(getattr(model, "dynamics", None), cls):
            raise ValueError("only the state of a nonlinear_controller holds a nonlinear model")
        return jax.tree.map(np.array, model.dynamics)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned NPZ file, atomically. It holds no code, so `load` needs any `features` again."""
        basis = self.basis
        arrays = {"weights": self.weights, "covariance_root": self.root, "noise_variance": self.noise}
        sizes = basis.known_sizes if basis.n_known else jnp.zeros(0)
        arrays |= {"centre": basis.centre, "spread": basis.spread, "feature_sizes": sizes}
        arrays |= {"is_fast": self.fast, "feature_values": _fingerprint(basis)}
        storage.write_archive(
            Path(path), "nonlinear_model", {"angles": basis.angles, "terms": basis.terms, "lags": basis.lags}, arrays
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str], features: Features | None = None) -> "NonlinearModel":
        """Read a file that `save` wrote. `features` must be those of the controller that learnt it, if it had any."""
        header, saved = storage.read_archive(Path(path), "nonlinear_model")
        arrays: Any = saved
        angles, listed = header["angles"], header["terms"]
        weights, root, noise, sizes = map(
            arrays.__getitem__, ("weights", "covariance_root", "noise_variance", "feature_sizes")
        )
        try:
            terms = tuple(Term(tuple(monomial), tuple(map(tuple, wave)), sine) for monomial, wave, sine in listed)
            n, d, angles, lags = len(noise), len(terms) + len(sizes), tuple(angles), abs(int(header.get("lags", 0)))
        except (TypeError, ValueError):
            raise ValueError(f"{path} is damaged: its features cannot be read") from None
        if (weights.shape, root.shape, arrays["centre"].shape) != ((n, d), (n, d, d), arrays["spread"].shape):
            raise ValueError(f"{path} is damaged: its arrays do not fit together")
        if (features is None) != (len(sizes) == 0):
            raise ValueError(
                f"{path} was learnt {'with features=, so load needs them' if len(sizes) else 'without features='}"
            )
        known = None if features is None else snapshot(features, n, len(arrays["centre"]) // (lags + 1) - n)
        basis = Basis(
            arrays["centre"],
            arrays["spread"],
            known,
            sizes if len(sizes) else None,
            n * (lags + 1),
            angles,
            terms,
            lags,
        )
        there, here = arrays["feature_values"], _fingerprint(basis)
        if there.shape != here.shape or not np.allclose(here / sizes, there / sizes, 1e-4, 1e-4, equal_nan=True):
            raise ValueError(f"{path} was learnt with other features than these")
        return cls(basis, weights, root, noise, arrays["is_fast"])


def _fingerprint(basis: Basis) -> Array:
    """A user's features are known by their values at a few points."""
    if basis.known is None:
        return jnp.zeros((0, 0))
    points = basis.centre + basis.spread * np.cos(np.outer([1, 2, 3], np.arange(1, len(basis.centre) + 1)))
    n, m, _ = basis.history
    return jnp.stack([known_features(basis.known, n, jnp.concatenate([p[:n], p[-m:]], dtype=float)) for p in points])


@jax.jit  # so that it is traced once for each number of points
def advance(model: NonlinearModel, x: Array, u: Array) -> Array:
    """The next states, shape (n, points)."""
    history = model.basis.history
    weights = model.basis.spread[: history.n, None] * model.weights
    if history.lags:
        return history.advance(x, u, x[: history.n] + model.basis.combine(weights, jnp.concatenate([x, u])))

    def stage(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (slope, change), (reach, weight) = carry, row
        field = model.basis.combine(weights, jnp.concatenate([x + reach * slope, u]))
        slope = jnp.where(model.fast[:, None] & (reach > 0), slope, field)
        return (slope, change + weight * slope), None

    return x + lax.scan(stage, (jnp.zeros_like(x),) * 2, tuple(jnp.array(row, x.dtype) for row in RUNGE_KUTTA))[0][1]


@jax.jit
def linearise(model: NonlinearModel, z: Array) -> tuple[Array, Array]:
    """The next states from z = (x, u), and [A B] at each point: shapes (n, points) and (points, n, n + m)."""
    n = model.basis.history.size

    def along(unit: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda z: advance(model, z[:n], z[n:]), (z,), (jnp.broadcast_to(unit[:, None], z.shape),))

    following, slopes = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(z)))
    return following, slopes.T


def leverage(model: NonlinearModel, z: Array) -> Array:
    """The variance of each prediction, shape (n, points), in noise variances. At a sample it is less than 1."""
    features = model.basis(z).T
    return lax.map(lambda root: (linalg.long_dot(features, root) ** 2).sum(1), model.root)


@jax.jit
def _standard_errors(model: NonlinearModel, z: Array) -> Array:
    return model.basis.spread[: len(model.noise), None] * jnp.sqrt(model.noise[:, None] * leverage(model, z))
