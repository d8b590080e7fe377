"""Statistics of a Monte Carlo study, gathered chunk by chunk."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from sadp_jax.simulation.loop import Carry, Loop, further, outcome

Shapes = dict[str, tuple[int, ...]]


class Band(NamedTuple):
    """How one signal is spread over the runs, at T recorded steps. A run counts until the step at which it diverges.

    Attributes:
        step: The recorded steps, shape (T,).
        alive: How many runs had not diverged, shape (T,).
        mean: Their mean, shape (T, ...).
        std: Their standard deviation, shape (T, ...).
        sample: The signal in the first runs, shape (at most 4096, T, ...).
    """

    step: np.ndarray
    alive: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    sample: np.ndarray

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """Quantiles over the runs, shape (T, ...), or (len(q), T, ...) for several.

        They are exact if `sample` holds every run. Otherwise the standard error of their rank is
        √(q(1 − q)/len(sample)): at most 0.8 percentage points with 4096 runs.
        """
        q = np.asarray(q, float)
        if q.ndim > 1 or not np.all((q >= 0) & (q <= 1)):
            raise ValueError(f"q must be a number from 0 to 1, or a list of them, got {q}")
        ordered = np.sort(self.sample, axis=0)  # NaN, from diverged runs, sorts last
        last = np.maximum((~np.isnan(ordered)).sum(0) - 1, 0)
        ranks = np.multiply.outer(np.atleast_1d(q), last)
        low, high = (np.take_along_axis(ordered, side(ranks).astype(int), 0) for side in (np.floor, np.ceil))
        with np.errstate(invalid="ignore"):
            return (low + (high - low) * (ranks % 1)).reshape(q.shape + last.shape)


class Chunk(NamedTuple):
    """What one device reports of its runs. S counts the entries of all signals."""

    total_cost: Any  # (runs,)
    diverged_at: Any  # (runs,)
    moments: Any  # (3, T, S): count, mean, and the sum of squared deviations
    signals: Any  # (runs, T, S), or None once no more are needed
    further: dict[str, Any]  # by name, each of shape (runs, ...)


def conclude(loop: Loop, carry: Carry, recorded: dict[str, Array], wanted: Array) -> Chunk:
    """Reduce a batch that has run, on its device. `wanted` marks the runs that are not padding."""
    (total_cost, diverged_at, recorded), steps = outcome(loop, carry, recorded), loop.recorded_steps
    signals = jnp.concatenate([recorded[name].reshape(*wanted.shape, len(steps), -1) for name in sorted(recorded)], -1)
    alive = (wanted[:, None] & ((diverged_at[:, None] < 0) | (steps < diverged_at[:, None])))[..., None]
    count = jnp.broadcast_to(alive.sum(0, dtype=float), signals.shape[1:])
    mean = jnp.where(alive, signals, 0).sum(0) / jnp.maximum(count, 1)
    squares = jnp.where(alive, (signals - mean) ** 2, 0).sum(0)
    return Chunk(total_cost, diverged_at, jnp.stack([count, mean, squares]), signals, further(loop, carry))


class Tally:
    """The results of runs 0 to `done` - 1. Chunks are added in order, so the sums do not depend on who ran them."""

    def __init__(self, runs: int, kept: int, steps: np.ndarray, shapes: Shapes, dtype: Any, further: Shapes) -> None:
        self.steps, self.shapes, self.done = steps, dict(sorted(shapes.items())), 0
        width = sum(map(math.prod, shapes.values()))
        self.total_cost = np.zeros(runs, dtype)
        self.diverged_at = np.zeros(runs, np.int32)
        self.further = {name: np.zeros((runs, *shape), dtype) for name, shape in further.items()}
        self.moments = np.zeros((3, len(steps), width))
        self.sample = np.zeros((kept, len(steps), width), dtype)

    def add(self, chunk: Chunk) -> None:
        """Take in the next runs; padding is dropped."""
        for whole, part in zip((self.total_cost, self.diverged_at), chunk[:2], strict=True):
            self._append(whole, part)
        for name, whole in self.further.items():
            self._append(whole, chunk.further[name])
        if self.done < len(self.sample):
            self._append(self.sample, chunk.signals)
        self.done = min(self.done + len(chunk.total_cost), len(self.total_cost))
        # The pairwise update of Chan, Golub and LeVeque, which does not cancel as sums of squares do.
        (count, mean, squares), (new_count, new_mean, new_squares) = self.moments, chunk.moments
        with np.errstate(all="ignore"):
            shift, share = new_mean - mean, new_count / np.maximum(count + new_count, 1)
            squares += new_squares + shift**2 * count * share
            mean += shift * share
        count += new_count

    def _append(self, whole: np.ndarray, part: np.ndarray) -> None:
        place = whole[self.done : self.done + len(part)]
        place[:] = part[: len(place)]

    def arrays(self) -> dict[str, np.ndarray]:
        """Views of all that is known so far."""
        per_run = {
            "total_cost": self.total_cost,
            "diverged_at": self.diverged_at,
            "sample": self.sample,
            **self.further,
        }
        return {"moments": self.moments} | {name: array[: self.done] for name, array in per_run.items()}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        """Go on from earlier `arrays()`."""
        self.done = len(arrays["total_cost"])
        for name, view in self.arrays().items():
            view[:] = arrays[name]

    def bands(self) -> dict[str, Band]:
        """The statistics of each signal."""
        count, mean, squares = self.moments
        mean, std = (np.where(count > 0, part, np.nan) for part in (mean, np.sqrt(squares / np.maximum(count, 1))))
        bands, start = {}, 0
        for name, shape in self.shapes.items():
            columns = slice(start, start := start + math.prod(shape))
            parts = (part[..., columns].reshape(part.shape[:-1] + shape) for part in (mean, std, self.sample))
            bands[name] = Band(self.steps, count[:, 0].astype(int), *parts)
        return bands
