"""Counter-based noise: a sample depends on its stream and its step alone, and costs no state.

The bits are JAX's Threefry. Going to it directly takes one call for two samples, where `fold_in` and
`jax.random.normal` take three.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.random import threefry2x32_p


def stream(key: Array) -> Array:
    """The two 32-bit words, shape (2,), that identify the noise drawn from `key`."""
    return jax.random.bits(key, (2,), jnp.uint32)


def _bits(streams: Array, step: Array, size: int) -> Array:
    pair = lax.broadcasted_iota(jnp.uint32, ((size + 1) // 2,) + (1,) * (streams.ndim - 1), 0)
    # Stacked, so that `vmap` batches all four operands or none: the CPU lowering fails on a mixture.
    operands = jnp.stack(jnp.broadcast_arrays(streams[0], streams[1], step.astype(jnp.uint32), pair))
    return jnp.concatenate(threefry2x32_p.bind(*operands))[:size]


def normal(streams: Array, step: Array, size: int) -> Array:
    """Standard normal samples of shape (size, ...) for `streams` of shape (2, ...).

    They are drawn in single precision, so that both precisions see the same noise. The tails end at 5.4σ.
    """
    odd = (_bits(streams, step, size) >> 8).astype(jnp.int32) * 2 - (2**24 - 1)
    return lax.erf_inv(odd.astype(jnp.float32) * 2.0**-24).astype(float) * math.sqrt(2)


def uniform(streams: Array, step: Array, size: int) -> Array:
    """Samples from [0, 1), of shape (size, ...)."""
    return (_bits(streams, step, size) >> 8).astype(jnp.int32).astype(float) * 2.0**-24
