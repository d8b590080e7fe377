"""The C file of a program, and calls into the library that is built from it."""

import ctypes
import json
import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from sadp_jax.compiler import toolchain
from sadp_jax.compiler.c import scalars
from sadp_jax.compiler.c.graph import Program
from sadp_jax.compiler.c.lanes import Lanes
from sadp_jax.compiler.c.memory import Buffer
from sadp_jax.compiler.c.writer import write
from sadp_jax.pytree import is_double_precision, is_key

ALIGNMENT = 64
_NO_BYTES = ctypes.c_char * 0
_OF_PYTHON = ("PyEval_SaveThread", "PyEval_RestoreThread", "PyErr_CheckSignals")

_FILE = """\
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <time.h>
{declarations}
struct workspace {{ {members} void *thread; const volatile int *stop; unsigned rounds; double polled; }};
const char description[] = {description};
const int lanes = LANES;
struct {{ void *(*release)(void); void (*acquire)(void *); int (*check_signals)(void); }} python;

/* Ten times a second, let Python handle its signals. Only its main thread does; another is told by `stop`. */
__attribute__((noinline)) static bool interrupted(struct workspace *work) {{
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  const double now = time.tv_sec + 1e-9 * time.tv_nsec;
  if (work->stop && *work->stop) return true;
  if (now < work->polled + 0.1) return false;
  const bool first = !work->polled;
  work->polled = now;
  if (first) return false;
  python.acquire(work->thread);
  const int raised = python.check_signals();
  work->thread = python.release();
  return raised;
}}
#define RETURN_IF_INTERRUPTED if (__builtin_expect(!(++work->rounds % 128), 0) && interrupted(work)) return

__attribute__((noinline)) static void compute(struct workspace *restrict work, {parameters}) {{
{body}
}}

int run(const volatile int *stop, {pointers}) {{
  char *memory = malloc(sizeof(struct workspace) + {alignment});
  if (!memory) return 1;
  struct workspace *work = (void *)(memory + {alignment} - (uintptr_t)memory % {alignment});
  work->thread = python.release(), work->stop = stop, work->rounds = 0, work->polled = 0;
#ifdef __SSE2__
  const unsigned mode = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(mode | 0x8040); /* subnormal numbers are slow, and XLA too takes them for 0 */
#endif
  compute(work, {names});
#ifdef __SSE2__
  __builtin_ia32_ldmxcsr(mode);
#endif
  python.acquire(work->thread);
  free(memory);
  return 0;
}}
"""


def _lanes() -> Lanes:
    return Lanes(8 if is_double_precision() else 4)


def text(program: Program, shared: int | None) -> str:
    """If only the first arguments are `shared`, the others and the results hold a vector of runs in each entry."""
    lanes, arrays = None if shared is None else _lanes(), [*program.arguments, *program.results]
    buffers = [Buffer(f"p{i}", array.dtype, shared is not None and i >= shared) for i, array in enumerate(arrays)]
    code = write(program, dict(zip(arrays, buffers, strict=True)), lanes, hinted=True)
    types = [lanes.type(b.dtype) if lanes and b.varying else scalars.TYPES[b.dtype.name] for b in buffers]
    return _FILE.format(
        declarations="\n".join([lanes.declarations() if lanes else "#define LANES 1", *code.tables]),
        members=" ".join(f"{kind} {name}[{length}];" for kind, name, length in code.members),
        description=json.dumps(json.dumps([[(a.shape, a.dtype.name) for a in side] for side in program[:2]])),
        parameters=", ".join(f"{kind} *restrict {buffer.name}" for kind, buffer in zip(types, buffers, strict=True)),
        body=code.body,
        pointers=", ".join(f"void *{buffer.name}" for buffer in buffers),
        names=", ".join(buffer.name for buffer in buffers),
        alignment=ALIGNMENT,
    )


class Function:
    """A compiled program. Calls release the interpreter's lock, may overlap, and give way to Ctrl-C."""

    def __init__(self, library: bytes) -> None:
        self._library = toolchain.load(library)
        description = ctypes.string_at(ctypes.addressof(ctypes.c_char.in_dll(self._library, "description")))
        self.arguments, self.results = (
            [(tuple(shape), np.dtype(name)) for shape, name in side] for side in json.loads(description)
        )
        self.lanes = ctypes.c_int.in_dll(self._library, "lanes").value
        self._library.run.argtypes = [ctypes.c_void_p] * (1 + len(self.arguments) + len(self.results))
        functions = (ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value for name in _OF_PYTHON)
        (ctypes.c_void_p * len(_OF_PYTHON)).in_dll(self._library, "python")[:] = list(functions)
        self._storage = _lanes().storage

    def _checked(self, arguments: Sequence[Any]) -> list[np.ndarray]:
        """C reads whatever it is pointed at, so each argument must be exactly what was traced."""
        arrays = []
        for value, (shape, dtype) in zip(arguments, self.arguments, strict=True):
            arrays.append(array := np.asarray(_plain(value), dtype, "C"))
            if array.shape != shape:
                raise ValueError(f"a program for shape {shape} was given shape {array.shape}")
        return arrays

    def _run(self, stop: Any, *arrays: np.ndarray) -> None:
        if self._library.run(stop, *map(_address, arrays)):
            raise MemoryError("no memory is left for a compiled program's arrays")

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        results = [np.empty(*kind) for kind in self.results]
        self._run(None, *self._checked(arguments), *results)
        return results

    def across(
        self, shared: Sequence[Any], batches: Sequence[np.ndarray], stop: ctypes.c_int | None = None
    ) -> list[np.ndarray]:
        """Call a program that has lanes, for each row of the `batches`.

        Another thread may set `stop`, and must then drop the results. Without one, all cores share the rows.
        """
        rows, storage = len(batches[0]), self._storage
        shared = self._checked([*shared, *(batch[0] for batch in batches)])[: len(shared)]
        members = np.minimum(np.arange(rows + -rows % self.lanes), rows - 1).reshape(-1, self.lanes)

        def room(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
            return _aligned((len(members), *shape, self.lanes), storage(dtype))

        groups = [room(*kind) for kind in self.arguments[len(shared) :]]
        for group, batch in zip(groups, batches, strict=True):
            group[...] = np.moveaxis((np.where(batch, -1, 0) if batch.dtype == bool else batch)[members], 1, -1)
        results = [room(*kind) for kind in self.results]
        calls = [(*shared, *arrays) for arrays in zip(*groups, *results, strict=True)]
        if stop is None and len(calls) > 1:
            self._in_threads(calls)
        else:
            for arrays in calls:
                self._run(None if stop is None else ctypes.byref(stop), *arrays)
        return [
            np.moveaxis(result, -1, 1).reshape(members.size, *shape)[:rows].astype(dtype, copy=False)
            for result, (shape, dtype) in zip(results, self.results, strict=True)
        ]

    def _in_threads(self, calls: Sequence[Sequence[np.ndarray]]) -> None:
        stop, pool = ctypes.c_int(), ThreadPoolExecutor(cores())
        try:
            list(pool.map(lambda arrays: self._run(ctypes.byref(stop), *arrays), calls))
        finally:
            stop.value = 1
            pool.shutdown(cancel_futures=True)


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _address(array: np.ndarray) -> int:
    """`array.ctypes` serves for all, but takes a microsecond."""
    return ctypes.addressof(_NO_BYTES.from_buffer(array.data)) if array.flags.writeable else array.ctypes.data


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    memory = np.empty(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % ALIGNMENT)


def _plain(leaf: Any) -> Any:
    is_typed_key = type(leaf) is not np.ndarray and isinstance(leaf, jax.Array) and is_key(leaf.dtype)
    return jax.random.key_data(leaf) if is_typed_key else leaf
