"""Run cache-sized chunks of a study on every core and device of this process."""

import ctypes
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sadp_jax.compiler import kernel, ways
from sadp_jax.compiler.library import cores
from sadp_jax.compiler.tracing import hurry
from sadp_jax.fallback import Shortcut
from sadp_jax.pytree import Layout, is_double_precision
from sadp_jax.simulation import lanes
from sadp_jax.simulation.loop import Loop, begin_runs, is_small, run_batch, trace_transition
from sadp_jax.simulation.tally import Chunk, conclude

# Runs in a chunk on one device.
CPU_SMALL = 64  # the state of 64 entrywise runs stays in the first two levels of cache
CPU_LANES = (32, 64)  # a few vectors of them, to outweigh the calls around the C; more beyond MANY runs
MANY = 128
CPU_LARGE = 8  # these run one after another, so a chunk only has to outweigh its dispatch
CPU_BYTES = 2**24  # of recorded signals
ACCELERATOR = 2**16
ACCELERATOR_BYTES = 2**30


def _chunk(size: int, loop: Loop, key: Array, runs: Array, first: Array) -> Chunk:
    indices = first + jnp.arange(size, dtype=jnp.uint32)
    carry, recorded = run_batch(loop, *begin_runs(loop, key, indices))
    return conclude(loop, carry, recorded, indices < runs)


def chunk_program(platform: str, size: int, mesh: Mesh) -> Any:
    """The jitted program that gives each device of `mesh` its `size` runs, with no host round trip."""
    everywhere, apart = PartitionSpec(), PartitionSpec("runs")
    program = jax.shard_map(
        kernel.as_one_kernel(partial(_chunk, size), platform),
        mesh=mesh,
        in_specs=(everywhere, everywhere, everywhere, apart),
        out_specs=apart,
        check_vma=False,
    )
    return jax.jit(program, compiler_options=kernel.compiler_options(platform))


@lru_cache(maxsize=64)
def _recorded(layout: Layout) -> dict[str, Any]:
    with hurry():
        return trace_transition(layout.abstract())[1]


@lru_cache(maxsize=64)
def _compile(layout: Layout, size: int, mesh: Mesh) -> tuple[Any, Any]:
    firsts = jax.ShapeDtypeStruct((mesh.size,), np.uint32, sharding=NamedSharding(mesh, PartitionSpec("runs")))

    def build() -> tuple[Any, Any]:
        lowered = chunk_program(mesh.devices.flat[0].platform, size, mesh).lower(*layout.abstract(), firsts)
        return lowered, lowered.compile()

    return Shortcut("the fast path", build, build)()  # the second time, `build` finds the shortcuts switched off


def signal_shapes(loop: Loop) -> dict[str, tuple[int, ...]]:
    """The shape of each recorded signal at one step."""
    return {name: signal.shape for name, signal in _recorded(Layout.of(loop)).items()}


class Workers:
    """A study, compiled for this process's devices."""

    def __init__(self, loop: Loop, key: Array, runs: int, size: int | None, run_bytes: int) -> None:
        platform = kernel.default_platform()
        devices = jax.local_devices(backend=platform)
        translation, self._stop = lanes.translate(Layout.of((loop, key)), ways.obstacle()), ctypes.c_int()
        self._in_lanes = translation if translation.function else None
        ways.note(translation.way)
        mesh = Mesh(np.array(devices[:1] if self._in_lanes else devices), ("runs",))
        if size is None and platform == "cpu":
            if self._in_lanes:
                usual = CPU_LANES[runs > MANY]
            else:
                usual = CPU_SMALL if Shortcut("the entrywise rewrite", is_small, lambda _: True)(loop) else CPU_LARGE
            size = min(usual, CPU_BYTES // run_bytes) or 1
        elif size is None:
            size = min(ACCELERATOR, ACCELERATOR_BYTES // run_bytes, -(-runs // (mesh.size * jax.process_count()))) or 1
        self.size, self.devices = size, mesh.size
        # XLA shows all cores as one CPU device and runs a chunk on one of them, so threads supply the others.
        self.threads = max(1, cores() // mesh.size) if platform == "cpu" else 2
        self.arguments = jax.device_put((loop, key, np.uint32(runs)), NamedSharding(mesh, PartitionSpec()))
        self.double_precision = is_double_precision()
        if self._in_lanes:
            self._compiled = lanes.chunk_program(translation, size, self._stop)
        else:
            self._lowered, self._compiled = _compile(Layout.of(self.arguments), size, mesh)

    def program(self) -> str:
        """The text of what is run."""
        return f"{self.size} {self._in_lanes.source}" if self._in_lanes else self._lowered.as_text()

    @property
    def span(self) -> int:
        """The runs in one call, over all devices."""
        return self.size * self.devices

    def _call(self, first: int, keep_below: int) -> list[Chunk]:
        with jax.enable_x64(self.double_precision):  # the caller's setting may be local to its thread
            result = self._compiled(*self.arguments, np.arange(first, first + self.span, self.size, dtype=np.uint32))
            fields, tree = jax.tree.flatten(result if first < keep_below else result._replace(signals=None))
            shares = [np.split(np.asarray(field), self.devices) for field in fields]
        return [jax.tree.unflatten(tree, share) for share in zip(*shares, strict=True)]

    def run(self, firsts: Iterable[int], keep_below: int) -> Iterator[list[Chunk]]:
        """For each number in `firsts`, in order, the chunks of the `span` runs from it on."""
        pending: deque[Future[list[Chunk]]] = deque()
        pool, self._stop.value = ThreadPoolExecutor(self.threads), 0
        try:
            for first in firsts:
                pending.append(pool.submit(self._call, first, keep_below))
                if len(pending) > 3 * self.threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            self._stop.value = 1
            pool.shutdown(cancel_futures=True)
