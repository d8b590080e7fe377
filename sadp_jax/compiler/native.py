"""Run a traced program as C. For small arrays that compiles sooner than XLA does, and runs several times as fast."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, NamedTuple

import jax

from sadp_jax import fallback
from sadp_jax.compiler import cache, kernel, library, primitives, toolchain, ways
from sadp_jax.compiler.c.graph import Untranslatable
from sadp_jax.compiler.c.lowering import lower
from sadp_jax.compiler.library import Function
from sadp_jax.compiler.tracing import hurry
from sadp_jax.compiler.ways import Way
from sadp_jax.pytree import Layout, is_double_precision, is_key

MOST_CONSTANTS = 100_000  # numbers, such as those of a lookup table, that are worth compiling as text

translating = ContextVar("translating", default=False)  # whether what is being traced is meant to become C


class Translation(NamedTuple):
    """The way that was chosen for a program, and if that is C, the program."""

    way: Way
    function: Function | None = None
    source: str = ""
    results: Any = None  # their shapes, as a pytree


def source(traced: Any, shared: int | None = None) -> str:
    """A C file for a closed jaxpr, or `Untranslatable`. `shared` is as for `library.text`."""
    return library.text(lower(traced, most_constants=MOST_CONSTANTS), shared)


def translate(
    function: Callable[..., Any],
    arguments: Sequence[Any],
    shared: int | None = None,
    name: str | None = None,
    *,
    optimised: bool = True,
) -> Translation:
    """The one place that chooses between C and XLA: C, unless something stands in the way.

    A program with a `name`, which must stand for all that it depends on, is found again without tracing.
    """

    def attempt() -> Translation:
        if name and (known := _recall(name)):
            return Translation(ways.IN_C, known)
        token = translating.set(True)
        try:
            with hurry():
                traced, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
                if primitives.has_large_products(traced):
                    raise Untranslatable("its large matrix products are faster there")
                text = source(traced, shared)
        except Untranslatable as error:
            return Translation(Way("XLA", str(error)))
        finally:
            translating.reset(token)
        built = build(text, name, optimised=optimised)
        return Translation(ways.IN_C if built else Way("XLA", "the C compiler failed"), built, text, results)

    def without() -> Translation:
        jax.eval_shape(function, *arguments)  # an error of the function's own is not the translation's
        return Translation(ways.FAILED)

    way = ways.obstacle()
    return Translation(way) if way else fallback.Shortcut("the translation to C", attempt, without)()


def build(source: str, name: str | None = None, *, optimised: bool = True) -> Function | None:
    """Compile a `source`, unless the cache has it; None if there is no compiler that works."""
    if (compiler := toolchain.find()) is None:
        return None
    compiler = compiler if optimised else compiler.unoptimised()
    try:
        built = cache.fetch(compiler.identity + source)
        if not (built and (function := _loaded(built))):
            function = Function(built := compiler.build(source))
            cache.store(compiler.identity + source, built)
        if name:
            cache.store(compiler.identity + name, built)
        return function
    except OSError as error:
        fallback.warn_of_c(error)
        return None


def _recall(name: str) -> Function | None:
    built = (compiler := toolchain.find()) and cache.fetch(compiler.identity + name)
    return _loaded(built) if built else None


def _loaded(built: bytes) -> Function | None:
    """None for what a compiler made while it was broken, so that it is built again."""
    with suppress(OSError, ValueError, AttributeError):
        return Function(built)
    return None


class Preferred:
    """A function that returns one array, for arguments of one layout: as C if possible, and else `otherwise`."""

    def __init__(self, function: Callable[..., Any], otherwise: Callable[..., Any], name: str | None) -> None:
        self._function, self._otherwise, self._name = function, otherwise, name
        self._translation: Translation | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._translation is None:
            kinds = [str(leaf) for leaf in Layout.of(arguments).leaves]
            name = self._name and f"{self._name} {self._function.__name__} {kinds}"
            self._translation = translate(self._function, arguments, name=name)
        ways.note(self._translation.way)
        if self._translation.function is None:
            return self._otherwise(*arguments)
        return self._translation.function(*jax.tree.leaves(arguments))[0]


def jit(function: Callable[..., Any], otherwise: Callable[..., Any], *, optimised: bool = True) -> Callable[..., Any]:
    """Like an outermost `jax.jit`, but as C. It gives way to `otherwise` where that is not possible.

    A program that is not `optimised` compiles several times as fast, which suits one that hardly runs.
    """

    @lru_cache(maxsize=64)
    def translated(layout: Layout, *_settings: Any) -> Translation:
        return translate(function, layout.abstract(), optimised=optimised)

    def call(*arguments: Any) -> Any:
        way, program, _, results = translated(Layout.of(arguments), is_double_precision(), ways.obstacle())
        ways.note(way)
        if program is None:
            return otherwise(*arguments)
        kinds, structure = jax.tree.flatten(results)
        leaves = jax.device_put(program(*jax.tree.leaves(arguments)))
        return jax.tree.unflatten(structure, map(_like, kinds, leaves))

    return call


@lru_cache(maxsize=64)
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`kernel.compiled`, as C where that is possible."""
    return jit(function, lambda *arguments: kernel.compiled(function, kernel.default_platform())(*arguments))


def _like(kind: Any, leaf: Any) -> Any:
    return jax.random.wrap_key_data(leaf, impl="threefry2x32") if is_key(kind.dtype) else leaf
