"""Run a traced program as C. For small arrays that compiles sooner than XLA does, and runs several times as fast."""

import ctypes
import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sadp_jax import fallback
from sadp_jax.compiler import cache, toolchain
from sadp_jax.compiler.c import scalars
from sadp_jax.compiler.c.graph import Untranslatable
from sadp_jax.compiler.c.lanes import Lanes
from sadp_jax.compiler.c.lowering import lower
from sadp_jax.compiler.c.memory import Buffer
from sadp_jax.compiler.c.writer import write

ALIGNMENT = 64

_FILE = """\
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
{declarations}
struct workspace {{ {members} char unused; }};
const char description[] = {description};

__attribute__((noinline)) static void compute(struct workspace *restrict work, {parameters}) {{
{body}
}}

int run({pointers}) {{
  char *memory = malloc(sizeof(struct workspace) + {alignment});
  if (!memory) return 1;
#ifdef __SSE2__
  const unsigned mode = __builtin_ia32_stmxcsr();
  __builtin_ia32_ldmxcsr(mode | 0x8040); /* subnormal numbers are slow, and XLA too takes them for 0 */
#endif
  compute((void *)(memory + {alignment} - (uintptr_t)memory % {alignment}), {names});
#ifdef __SSE2__
  __builtin_ia32_ldmxcsr(mode);
#endif
  free(memory);
  return 0;
}}
"""


def source(traced: Any, lanes: Lanes | None = None, shared: int = 0) -> str:
    """A C file for a closed jaxpr. With `lanes`, all arrays but the first `shared` hold one vector in each entry."""
    program = lower(traced)
    arrays = [*program.arguments, *program.results]
    buffers = [Buffer(f"p{i}", array.dtype, bool(lanes) and i >= shared) for i, array in enumerate(arrays)]
    code = write(program, dict(zip(arrays, buffers, strict=True)), lanes)
    types = [lanes.type(b.dtype) if lanes and b.varying else scalars.TYPES[b.dtype.name] for b in buffers]
    return _FILE.format(
        declarations="\n".join([*(lanes.declarations() if lanes else ()), *code.tables]),
        members=" ".join(f"{kind} {name}[{length}];" for kind, name, length in code.members),
        description=json.dumps(json.dumps([(result.shape, result.dtype.name) for result in program.results])),
        parameters=", ".join(f"{kind} *restrict {buffer.name}" for kind, buffer in zip(types, buffers, strict=True)),
        body=code.body,
        pointers=", ".join(f"void *{buffer.name}" for buffer in buffers),
        names=", ".join(buffer.name for buffer in buffers),
        alignment=ALIGNMENT,
    )


class Function:
    """A compiled program. Calls release the interpreter's lock, and may overlap."""

    def __init__(self, library: bytes) -> None:
        self._library = toolchain.load(library)
        description = ctypes.string_at(ctypes.addressof(ctypes.c_char.in_dll(self._library, "description")))
        self.results = [(tuple(shape), np.dtype(name)) for shape, name in json.loads(description)]

    def fill(self, *arrays: np.ndarray) -> None:
        """Given the arguments and then room for the results, each contiguous and of exactly the traced type."""
        if self._library.run(*[ctypes.c_void_p(array.ctypes.data) for array in arrays]):
            raise MemoryError("no memory is left for a compiled program's arrays")

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        results = [np.empty(*kind) for kind in self.results]
        self.fill(*arguments, *results)
        return results

    def across(self, lanes: Lanes, shared: Sequence[np.ndarray], batches: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Call a program with `lanes` for each row of the `batches`."""
        rows = len(batches[0])
        members = np.minimum(np.arange(rows + -rows % lanes.count), rows - 1).reshape(-1, lanes.count)
        groups = [
            _aligned((len(members), *batch.shape[1:], lanes.count), lanes.storage(batch.dtype)) for batch in batches
        ]
        for group, batch in zip(groups, batches, strict=True):
            group[...] = np.moveaxis(batch[members], 1, -1)
            group *= -1 if batch.dtype == bool else 1
        results = [_aligned((len(members), *shape, lanes.count), lanes.storage(dtype)) for shape, dtype in self.results]
        for arrays in zip(*groups, *results, strict=True):
            self.fill(*shared, *arrays)
        return [
            np.moveaxis(result, -1, 1).reshape(members.size, *shape)[:rows].astype(dtype, copy=False)
            for result, (shape, dtype) in zip(results, self.results, strict=True)
        ]


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    memory = np.empty(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % ALIGNMENT)


def build(write_source: Callable[[], str], name: str | None = None) -> Function | None:
    """The program, from the cache if it is there; None if it has to be left to XLA.

    A `name` that stands for all that the source depends on, apart from this package, saves writing the source.
    """
    if (compiler := toolchain.find()) is None:
        return None
    machine = f"{toolchain.FLAGS} {compiler.macros}"
    by_name = name and f"{machine} {cache.version()} {name}"
    try:
        if not (library := by_name and cache.fetch(by_name)):
            text = write_source()
            if not (library := cache.fetch(machine + text)):
                cache.store(machine + text, library := compiler.build(text))
            if by_name:
                cache.store(by_name, library)
        return Function(library)
    except Untranslatable:
        return None
    except OSError as error:
        fallback.warn_of_c(error)
        return None
