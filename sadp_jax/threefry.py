"""The Threefry-2x32 hash (Salmon et al., 2011), from which JAX draws its random bits."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sadp_jax.fallback import Shortcut

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def threefry(operands: Array) -> Array:
    """Two words, one after the other along the first axis, for a stack of two key words and two counter words."""
    return jnp.concatenate(Shortcut("JAX's Threefry primitive", _by_primitive, by_arithmetic)(*operands))


@cache
def _primitive() -> Any:
    from jax.extend.random import threefry2x32_p

    # Lowered here, so that it cannot fail later in a program that the user compiles.
    jax.jit(threefry2x32_p.bind).lower(*[jax.ShapeDtypeStruct((1,), jnp.uint32)] * 4)
    return threefry2x32_p


def _by_primitive(*words: Array) -> list[Array]:
    return _primitive().bind(*words)


def by_arithmetic(key0: Array, key1: Array, x: Array, y: Array) -> list[Array]:
    keys = (key0, key1, key0 ^ key1 ^ _PARITY)
    x, y = x + key0, y + key1
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ (y << bits | y >> (32 - bits))
        x, y = x + keys[group % 3], y + keys[(group + 1) % 3] + group
    return [x, y]
