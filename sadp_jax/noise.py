"""Counter-based noise: a sample depends on its stream and its step alone, and costs no state.

The bits are JAX's Threefry. Going to it directly takes one call for two samples, where `fold_in` and
`jax.random.normal` take three.
"""

from functools import reduce
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sadp_jax.threefry import threefry


def _quantile_over_x(root: np.ndarray) -> np.ndarray:
    x = np.sqrt(1 - root**8)
    return np.vectorize(NormalDist().inv_cdf)((1 + x) / 2) / x


# Smooth in (1 - x²)^⅛ as far out as 24 bits reach, so one polynomial serves. In float64 `lax.erf_inv` is slower.
_SERIES = np.polynomial.Chebyshev.interpolate(_quantile_over_x, 20, domain=[2 ** (-23 / 8), 1])
_POWERS = np.polynomial.chebyshev.cheb2poly(_SERIES.coef).tolist()


def stream(key: Array) -> Array:
    """The two 32-bit words, shape (2,), that identify the noise drawn from `key`."""
    return jax.random.bits(key, (2,), jnp.uint32)


def _bits(streams: Array, step: Array, size: int) -> Array:
    pair = lax.broadcasted_iota(jnp.uint32, ((size + 1) // 2,) + (1,) * (streams.ndim - 1), 0)
    # Stacked, so that `vmap` batches all four operands or none: the CPU lowering fails on a mixture.
    operands = jnp.stack(jnp.broadcast_arrays(streams[0], streams[1], step.astype(jnp.uint32), pair))
    return threefry(operands)[:size]


def normal_quantile(x: Array) -> Array:
    """The standard normal quantile of (1 + x) / 2, to 1e-8 relative for |x| ≤ 1 - 2⁻²⁴."""
    shift, scale = map(float, _SERIES.mapparms())
    t = shift + scale * jnp.sqrt(jnp.sqrt(jnp.sqrt((1 - x) * (1 + x))))
    return x * reduce(lambda total, coefficient: total * t + coefficient, reversed(_POWERS))


def normal(streams: Array, step: Array, size: int) -> Array:
    """Standard normal samples of shape (size, ...) for `streams` of shape (2, ...).

    Each comes from 24 bits, so that both precisions see the same noise; the tails end at 5.4σ. The arithmetic is in
    the working precision: in float32, the way the compiler rounds would show in the seventh digit of a float64 run.
    """
    odd = (_bits(streams, step, size) >> 8).astype(jnp.int32) * 2 - (2**24 - 1)
    return normal_quantile(odd.astype(float) * 2.0**-24)


def uniform(streams: Array, step: Array, size: int) -> Array:
    """Samples from [0, 1), of shape (size, ...)."""
    return (_bits(streams, step, size) >> 8).astype(jnp.int32).astype(float) * 2.0**-24
