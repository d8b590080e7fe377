"""Run a traced program as C. For small arrays that compiles sooner than XLA does, and runs several times as fast."""

import ctypes
import json
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, cast

import jax
import numpy as np

from sadp_jax import fallback
from sadp_jax.compiler import cache, kernel, toolchain
from sadp_jax.compiler.c import scalars
from sadp_jax.compiler.c.graph import Program, Untranslatable
from sadp_jax.compiler.c.lanes import Lanes
from sadp_jax.compiler.c.lowering import lower
from sadp_jax.compiler.c.memory import Buffer
from sadp_jax.compiler.c.writer import write
from sadp_jax.compiler.tracing import hurry
from sadp_jax.pytree import Layout, is_double_precision, is_key

ALIGNMENT = 64
MOST_CONSTANTS = 100_000  # numbers, such as those of a lookup table, that are worth compiling as text
_NO_BYTES = ctypes.c_char * 0

_FILE = """\
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
{declarations}
struct workspace {{ {members} char unused; }};
const char description[] = {description};
const int lanes = LANES;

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


def source(traced: Any, shared: int | None = None) -> str | None:
    """A C file for a closed jaxpr; None if that has to be left to XLA.

    If only the first arguments are `shared`, the others and the results hold a vector of runs in each entry.
    """
    try:
        return _source(
            lower(traced, most_constants=MOST_CONSTANTS), None if shared is None else Lanes(_width()), shared or 0
        )
    except Untranslatable:
        return None


def _width() -> int:
    return 8 if is_double_precision() else 4


def _source(program: Program, lanes: Lanes | None, shared: int) -> str:
    arrays = [*program.arguments, *program.results]
    buffers = [Buffer(f"p{i}", array.dtype, bool(lanes) and i >= shared) for i, array in enumerate(arrays)]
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
    """A compiled program. Calls release the interpreter's lock, and may overlap."""

    def __init__(self, library: bytes) -> None:
        self._library = toolchain.load(library)
        description = ctypes.string_at(ctypes.addressof(ctypes.c_char.in_dll(self._library, "description")))
        self.arguments, self.results = (
            [(tuple(shape), np.dtype(name)) for shape, name in side] for side in json.loads(description)
        )
        self.lanes = ctypes.c_int.in_dll(self._library, "lanes").value
        self._library.run.argtypes = [ctypes.c_void_p] * (len(self.arguments) + len(self.results))

    def _checked(self, arguments: Sequence[Any]) -> list[np.ndarray]:
        """C reads whatever it is pointed at, so each argument must be exactly what was traced."""
        arrays = []
        for value, (shape, dtype) in zip(arguments, self.arguments, strict=True):
            arrays.append(array := np.asarray(_plain(value), dtype, "C"))
            if array.shape != shape:
                raise ValueError(f"a program for shape {shape} was given shape {array.shape}")
        return arrays

    def _run(self, *arrays: np.ndarray) -> None:
        if self._library.run(*map(_address, arrays)):
            raise MemoryError("no memory is left for a compiled program's arrays")

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        results = [np.empty(*kind) for kind in self.results]
        self._run(*self._checked(arguments), *results)
        return results

    def across(self, shared: Sequence[Any], batches: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Call a program that has lanes, for each row of the `batches`."""
        rows, storage = len(batches[0]), Lanes(_width()).storage
        shared = self._checked([*shared, *(batch[0] for batch in batches)])[: len(shared)]
        members = np.minimum(np.arange(rows + -rows % self.lanes), rows - 1).reshape(-1, self.lanes)

        def room(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
            return _aligned((len(members), *shape, self.lanes), storage(dtype))

        groups = [room(*kind) for kind in self.arguments[len(shared) :]]
        for group, batch in zip(groups, batches, strict=True):
            group[...] = np.moveaxis((np.where(batch, -1, 0) if batch.dtype == bool else batch)[members], 1, -1)
        results = [room(*kind) for kind in self.results]
        for arrays in zip(*groups, *results, strict=True):
            self._run(*shared, *arrays)
        return [
            np.moveaxis(result, -1, 1).reshape(members.size, *shape)[:rows].astype(dtype, copy=False)
            for result, (shape, dtype) in zip(results, self.results, strict=True)
        ]


def _address(array: np.ndarray) -> int:
    """`array.ctypes` serves for all, but takes a microsecond."""
    return ctypes.addressof(_NO_BYTES.from_buffer(array.data)) if array.flags.writeable else array.ctypes.data


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    memory = np.empty(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % ALIGNMENT)


def is_available() -> bool:
    """Whether programs can be run as C here."""
    return toolchain.find() is not None


def build(source: str, name: str | None = None, *, optimised: bool = True) -> Function | None:
    """Compile a `source`, unless the cache has it; None if there is no compiler that works.

    `recall` finds it by its `name`, which must stand for all that the source depends on.
    """
    if (compiler := toolchain.find()) is None:
        return None
    compiler = compiler if optimised else compiler.unoptimised()
    try:
        library = cache.fetch(compiler.identity + source)
        if not (library and (function := _loaded(library))):
            function = Function(library := compiler.build(source))
            cache.store(compiler.identity + source, library)
        if name:
            cache.store(compiler.identity + name, library)
        return function
    except OSError as error:
        fallback.warn_of_c(error)
        return None


def recall(name: str) -> Function | None:
    """The program that was built under this name, which saves tracing it."""
    library = (compiler := toolchain.find()) and cache.fetch(compiler.identity + name)
    return _loaded(library) if library else None


def _loaded(library: bytes) -> Function | None:
    """None for what a compiler made while it was broken, so that it is built again."""
    with suppress(OSError, ValueError, AttributeError):
        return Function(library)
    return None


class Preferred:
    """A function that returns one array, for arguments of one layout: as C if possible, and else `otherwise`."""

    def __init__(self, function: Callable[..., Any], otherwise: Callable[..., Any], name: str | None) -> None:
        self._function, self._otherwise, self._name = function, otherwise, name
        self._tried, self.compiled = False, cast(Function | None, None)

    def __call__(self, *arguments: Any) -> Any:
        if not self._tried:
            self.compiled, self._tried = self._compile(arguments), True
        if self.compiled is None:
            return self._otherwise(*arguments)
        return self.compiled(*jax.tree.leaves(arguments))[0]

    def _compile(self, arguments: Sequence[Any]) -> Function | None:
        if not is_available():
            return None
        name = self._name and f"{self._name} {self._function.__name__} {[str(a) for a in Layout.of(arguments).leaves]}"
        if name and (known := recall(name)):
            return known
        with hurry():
            text = source(jax.make_jaxpr(self._function)(*arguments))
        return build(text, name) if text else None


def jit(function: Callable[..., Any], otherwise: Callable[..., Any], *, optimised: bool = True) -> Callable[..., Any]:
    """Like an outermost `jax.jit`, but as C. It gives way to `otherwise` where that is not possible.

    A program that is not `optimised` compiles several times as fast, which suits one that hardly runs.
    """

    @lru_cache(maxsize=64)
    def translate(layout: Layout, _precision: bool) -> tuple[Function | None, Any]:
        with hurry():
            traced, results = jax.make_jaxpr(function, return_shape=True)(*layout.abstract())
            text = source(traced)
        return build(text, optimised=optimised) if text else None, results

    def call(*arguments: Any) -> Any:
        if kernel.default_platform() != "cpu" or not is_available():
            return otherwise(*arguments)
        program, results = translate(Layout.of(arguments), is_double_precision())
        if program is None:
            return otherwise(*arguments)
        kinds, structure = jax.tree.flatten(results)
        leaves = jax.device_put(program(*jax.tree.leaves(arguments)))
        return jax.tree.unflatten(structure, map(_like, kinds, leaves))

    return fallback.Shortcut("the translation to C", call, otherwise)


@lru_cache(maxsize=64)
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`kernel.compiled`, as C where that is possible."""
    return jit(function, lambda *arguments: kernel.compiled(function, kernel.default_platform())(*arguments))


def _like(kind: Any, leaf: Any) -> Any:
    return jax.random.wrap_key_data(leaf, impl="threefry2x32") if is_key(kind.dtype) else leaf


def _plain(leaf: Any) -> Any:
    return (
        jax.random.key_data(leaf)
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.Array) and is_key(leaf.dtype)
        else leaf
    )
