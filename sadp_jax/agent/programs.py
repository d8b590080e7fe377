"""The compiled programs behind an `Agent`, and the buffer that they work on."""

from functools import lru_cache, partial

import jax
import jax.numpy as jnp
from jax import Array

from sadp_jax.compiler import dispatch, kernel
from sadp_jax.compiler.packing import pack, unpack
from sadp_jax.control.controller import known_sizes
from sadp_jax.control.report import FLAGS
from sadp_jax.pytree import Layout


class Programs:
    """The compiled functions for one layout of (controller, state)."""

    def __init__(self, layout: Layout, platform: str) -> None:
        controller, state = layout.abstract()
        n, m = known_sizes(controller)
        # The buffer holds (y, reference, applied, whether that is given), (refused, u, info) and the packed pytrees.
        self.inputs = inputs = 2 * n + m + 1
        self.head = head = inputs + m + len(FLAGS) + 2 + len(state.stack)

        def act(buffer: Array) -> Array:
            controller, state = unpack(layout, buffer[head:])
            y, reference, applied = buffer[:n], buffer[n : 2 * n], buffer[2 * n : 2 * n + m]
            applied = jnp.where(buffer[inputs - 1] > 0, applied, state.action)
            state, u, info = controller.step(state, y, reference, applied)
            flags = [getattr(info, name) for name in FLAGS]
            refused = jnp.isinf(buffer[: 2 * n + m]).any() | jnp.isnan(reference).any() | ~jnp.isfinite(u).all()
            return pack((jnp.zeros(inputs), refused, u, flags, info.bellman_error, info.terms, controller, state))

        program = dispatch.low_latency(act, never=lambda buffer: buffer[inputs - 1] < 0) if platform == "cpu" else act
        self.act = kernel.jit_or_plain(program, act, platform)
        self.unpack = jax.jit(partial(unpack, layout))


programs = lru_cache(maxsize=64)(Programs)
