"""A small neural network whose weights are one vector, and its fitting by Adam.

It computes in single precision whatever the caller's is: that is twice as fast, and far finer than the fit. Signals lie
along the first axis and points along the second.
"""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Sizes = tuple[int, ...]  # of the input, each hidden layer and the output
Layers = list[tuple[Array, Array]]


class Network(NamedTuple):
    """The weights, and Adam's state."""

    weights: Array
    momentum: Array
    squares: Array
    steps: Array


def single(tree: Any) -> Any:
    """The same arrays, with their floating-point numbers in single precision."""
    return jax.tree.map(lambda a: a.astype(jnp.float32) if jnp.issubdtype(a.dtype, jnp.floating) else a, tree)


def start(sizes: Sizes, sharpness: float) -> Network:
    """Always the same first weights. `sharpness` scales those of the first layer."""
    rng, parts = np.random.default_rng(0), []
    for k, (inputs, outputs) in enumerate(pairwise(sizes)):
        gain = sharpness if k == 0 else 0.1 if k == len(sizes) - 2 else np.sqrt(2)
        parts += [gain * rng.normal(size=outputs * inputs) / np.sqrt(inputs), rng.normal(size=outputs) * (k == 0) / 2]
    weights = jnp.asarray(np.concatenate(parts), float)
    return Network(weights, jnp.zeros_like(weights), jnp.zeros_like(weights), jnp.zeros((), jnp.int32))


def layers(sizes: Sizes, weights: Array) -> Layers:
    """The matrix and the column of biases of each layer."""
    shapes = [shape for inputs, outputs in pairwise(sizes) for shape in ((outputs, inputs), (outputs, 1))]
    parts = jnp.split(single(weights), list(accumulate(rows * columns for rows, columns in shapes))[:-1])
    arrays = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
    return list(zip(arrays[::2], arrays[1::2], strict=True))


@jax.custom_jvp
def _unit(z: Array) -> Array:
    """A hard swish. Its bend is a parabola, so it fits a smooth peak far better than a rectifier's kink does."""
    return z * jnp.clip(z / 2 + 0.5, 0, 1)


_unit.defjvps(lambda change, _, z: change * jnp.where(z < -1, 0, jnp.where(z > 1, 1, z + 0.5)))


def apply(network: Layers, z: Array) -> Array:
    """The outputs for inputs of shape (sizes[0], points)."""
    for matrix, bias in network[:-1]:
        z = _unit(matrix @ z + bias)
    return network[-1][0] @ z + network[-1][1]


def fitted(sizes: Sizes, network: Network, loss: Callable[[Layers, Any], Array], batches: Any, rates: Any) -> Network:
    """One step of Adam for each of the `batches`, with its rate."""
    import optax  # slow to import, and most controllers never get here

    adam = optax.scale_by_adam()

    def step(carry: tuple[Array, Any], batch: tuple[Any, Array]) -> tuple[tuple[Array, Any], None]:
        weights, state = carry
        change, state = adam.update(jax.grad(lambda weights: loss(layers(sizes, weights), batch[0]))(weights), state)
        return (weights - batch[1] * change, state), None

    old = single(network)
    first = old.weights, optax.ScaleByAdamState(old.steps, old.momentum, old.squares)
    (weights, (steps, *moments)), _ = lax.scan(step, first, (batches, jnp.asarray(rates, jnp.float32)))
    new, sound = Network(*(part.astype(float) for part in (weights, *moments)), steps), jnp.isfinite(weights.sum())  # type: ignore[call-arg]
    return jax.tree.map(lambda new, old: jnp.where(sound, new, old), new, network)
