"""What lies between a plant's dynamics and its controller: the output map, dead time and loads."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import capacity, checks, linalg
from sadp_jax.pytree import pytree, static
from sadp_jax.snapshot import snapshot


@pytree
class LinearOutput:
    """y = Cx."""

    C: Array

    @property
    def size(self) -> int:
        return self.C.shape[-2]

    def __call__(self, x: Array) -> Array:
        return linalg.dot(self.C, x)


@pytree
class FunctionOutput:
    """y = h(x)."""

    function: Callable[[Array], Array]
    size: int = static()

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(self.function(x), float).reshape(self.size)


Output = LinearOutput | FunctionOutput


def output_map(output: Any, n_states: int) -> Output | None:
    """The output map for a matrix or a function."""
    if output is None:
        return None
    found: Output
    if isinstance(output, LinearOutput):
        output = output.C
    if callable(output):
        shape = checks.output_shape("output", output, n_states)
        if len(shape) > 1:
            raise ValueError(f"output must return a number or a vector, got shape {shape}")
        found = FunctionOutput(snapshot(output, n_states), shape[0] if shape else 1)
    else:
        one_row = checks.real("output", output).ndim < 2
        found = LinearOutput(checks.matrix("output", output, 1 if one_row else None, n_states))
    checks.count("the number of outputs", found.size, most=capacity.STATES)
    return found


@pytree
class DeadTime:
    """Input j reaches the plant `samples[j]` steps late. Until then it is `u0[j]`."""

    u0: Array
    samples: tuple[int, ...] = static()

    def start(self) -> Array:
        """The inputs on their way, newest first: shape (the longest delay, m)."""
        return jnp.broadcast_to(self.u0, (max(self.samples), len(self.samples)))

    def shift(self, pending: Array, u: Array) -> tuple[Array, Array]:
        """The inputs on their way once `u` has joined them, and those that arrive now."""
        line = jnp.concatenate([u[None], pending])
        return line[:-1], jnp.stack([line[late, j] for j, late in enumerate(self.samples)])


def whole_samples(delay: Any) -> np.ndarray:
    """Dead times of any shape as whole numbers."""
    if checks.is_traced(delay):
        raise ValueError("delay is a number of samples, which cannot be traced or differentiated")
    found = checks.real("delay", delay)
    counts = [checks.count("delay, in samples,", late, least=0, most=capacity.DELAY) for late in found.ravel().tolist()]
    return np.array(counts, int).reshape(found.shape)


def dead_time(delay: Any, u0: Any, m: int) -> DeadTime | None:
    """The dead time for one delay, or one for each input."""
    samples = whole_samples(delay)
    if samples.size not in (1, m) or samples.size not in (1, *samples.shape):
        raise ValueError(f"delay must be one number or {m} of them, one for each input, got shape {samples.shape}")
    before = checks.per_channel("u0", u0, m)
    return DeadTime(before, tuple(np.broadcast_to(samples.ravel(), m).tolist())) if samples.any() else None


def load_schedule(load: Any, size: int) -> Array | None:
    """A load as rows over time. A vector is one row, or a column if there is one channel."""
    if load is None:
        return None
    one_row = size > 1 and checks.real("load", load).ndim < 2
    return checks.per_channel("load", load, size)[None] if one_row else checks.matrix("load", load, columns=size)
