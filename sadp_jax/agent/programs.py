"""The compiled programs behind an `Agent`, and the buffer that they work on."""

from functools import lru_cache, partial
from itertools import accumulate

import jax
import jax.numpy as jnp
from jax import Array

from sadp_jax.compiler import dispatch, kernel, naming, native
from sadp_jax.compiler.packing import pack, unpack
from sadp_jax.control.controller import Controller, known_sizes
from sadp_jax.control.report import FLAGS
from sadp_jax.pytree import Layout

ARGUMENTS = ("y", "reference", "applied", "disturbance", "reward")


class Programs:
    """The compiled functions for one layout of (controller, state)."""

    def __init__(self, layout: Layout, platform: str) -> None:
        controller, state = layout.abstract()
        n, m = known_sizes(controller)
        # The buffer holds the arguments and whether `applied` is given, (refused, u, info) and the packed pytrees.
        ends = list(
            accumulate(
                (n, n * (controller.preview + 1), m, controller.n_disturbances, 2 * controller.is_rewarded), initial=0
            )
        )
        self.places = places = dict(zip(ARGUMENTS, map(slice, ends, ends[1:]), strict=True))
        self.inputs = inputs = ends[-1] + 1
        self.head = head = inputs + m + len(FLAGS) + 2 + len(state.stack)

        def act(buffer: Array) -> Array:
            controller, state = unpack(layout, buffer[head:])
            y, reference, applied, disturbance, told = (
                buffer[at] if at.stop > at.start else None for at in places.values()
            )
            assert reference is not None and applied is not None
            applied = jnp.where(buffer[inputs - 1] > 0, applied, state.action)
            feedback = () if told is None else told  # the reward, and whether the episode has ended
            state, u, info = controller.step(state, y, reference.reshape(-1, n), applied, disturbance, *feedback)
            flags = [getattr(info, name) for name in FLAGS]
            refused = jnp.isinf(buffer[:inputs]).any() | jnp.isnan(reference).any() | ~jnp.isfinite(u).all()
            return pack((jnp.zeros(inputs), refused, u, flags, info.bellman_error, info.terms, controller, state))

        def start(controller: Controller, key: Array) -> Array:
            return pack((jnp.zeros(head), controller, controller.init(key)))

        program = dispatch.low_latency(act, never=lambda buffer: buffer[inputs - 1] < 0) if platform == "cpu" else act
        self.act = native.Preferred(act, kernel.jit_or_plain(program, act, platform), name := naming.name(layout))
        self.start = native.Preferred(start, jax.jit(start), name)
        self.unpack = jax.jit(partial(unpack, layout))


programs = lru_cache(maxsize=64)(Programs)
