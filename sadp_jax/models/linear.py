"""A learnt model as plain NumPy arrays, to inspect, store or hand to python-control."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sadp_jax import extras, storage
from sadp_jax.models.history import History


@dataclass(frozen=True, eq=False)
class LinearModel:
    """x⁺ = Ax + Bu + offset. It can be the `prior` of a controller.

    With lags, x = (yₖ, yₖ₋₁ … yₖ₋ₗ, uₖ₋₁ … uₖ₋ₗ), of size N = n + lags·(n + m).

    Attributes:
        A: Shape (N, N).
        B: Shape (N, m).
        offset: Shape (N,).
        lags: The number of past outputs and inputs in x.
        dt: The sample period, if it is known.
        unexcited: Shape (k, N + m), or None. For each row v, v·(x, u) stayed almost constant in the log that the model
            was fitted to, as under feedback or with tied inputs. The model does not know what changing it does.
        usual_input: Shape (m,), or None: the mean input of that log, around which a controller then starts to probe.
        n_disturbances: How many of the m inputs, at the end, are measured disturbances.
        auto_lags: The data chose the lags. A controller with this prior then has `lags="auto"` by default, so that it
            can learn a longer dead time.
    """

    A: np.ndarray
    B: np.ndarray
    offset: np.ndarray
    lags: int = 0
    dt: float | None = None
    unexcited: np.ndarray | None = None
    usual_input: np.ndarray | None = None
    n_disturbances: int = 0
    auto_lags: bool = False

    @classmethod
    def of(cls, model: Any, dt: float | None = None) -> "LinearModel":
        """A copy of a controller's `state.model`, such as `run.state.model` from `simulate`."""
        A, B, offset = (np.array(part, float) for part in (model.A, model.B, model.offset))
        return cls(A, B, offset, getattr(model, "lags", 0), dt, n_disturbances=getattr(model, "n_disturbances", 0))

    def to_statespace(self, dt: float | None = None) -> Any:
        """A discrete python-control `StateSpace` whose outputs are the n measured states. It has no offset.

        `dt` is for a model that does not know its period. Nothing is resampled, so another period gets a warning.
        """
        if dt and dt is not True and self.dt and not np.isclose(dt, self.dt, atol=0):
            warnings.warn(
                f"the model is sampled every {self.dt:g}, and dt={dt:g} does not resample it: "
                f"the system's times are {dt / self.dt:g} times the model's",
                stacklevel=2,
            )
        size, m = self.B.shape
        n = History.with_lags(size, m, self.lags).n
        return extras.require("control", "control").ss(self.A, self.B, np.eye(n, size), 0, dt or self.dt or True)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a versioned NPZ file, atomically."""
        header = {name: getattr(self, name) for name in ("lags", "dt", "n_disturbances", "auto_lags")}
        arrays = {name: value for name, value in vars(self).items() if name not in header and value is not None}
        storage.write_archive(Path(path), "model", header, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "LinearModel":
        """Read a file that `save` or `sadp identify` wrote."""
        header, arrays = storage.read_archive(Path(path), "model")
        later: dict[str, Any] = {name: arrays.get(name) for name in ("unexcited", "usual_input")}
        later |= {"n_disturbances": header.get("n_disturbances", 0), "auto_lags": header.get("auto_lags", False)}
        return cls(arrays["A"], arrays["B"], arrays["offset"], header["lags"], header["dt"], **later)


def undisturbed(model: Any) -> LinearModel:
    """A linear model with its measured disturbances held at their usual values, or at 0."""
    (size, inputs), lags, usual = model.B.shape, model.lags, getattr(model, "usual_input", None)
    history = History.with_lags(size, inputs, lags)
    kept, rows = history.signal < history.n + inputs - model.n_disturbances, np.c_[model.A, model.B]
    held = np.r_[np.zeros(history.n), np.zeros(inputs) if usual is None else usual][history.signal]
    rows, offset = rows[kept[:size]], (model.offset + rows @ (held * ~kept))[kept[:size]]
    A, B = np.hsplit(rows[:, kept], [len(rows)])
    return LinearModel(A, B, offset, lags, getattr(model, "dt", None))
