"""Compile a small program for the CPU as one function.

XLA's CPU runtime otherwise dispatches each fused operation on its own, which for tiny arrays costs more than the
arithmetic. XLA makes one kernel of a call that is marked `xla_cpu_small_call`, but marks only some loops itself.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
from jax.extend import core

from sadp_jax import checks, fallback
from sadp_jax.compiler import primitives

OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # or half of each AVX-512 register stays unused
    "xla_backend_optimization_level": 1,  # higher levels compile half as long again, and run no faster
    "xla_cpu_copy_insertion_use_region_analysis": True,  # halves the copies in a loop's body
    "xla_cpu_experimental_ynn_fusion_type": "",  # YNNPACK cannot be part of one kernel, and can take gigabytes
}

# Library calls, scatters, sorts and callbacks need the runtime, and cannot be part of such a kernel.
_SELF_CONTAINED = {
    *primitives.ELEMENTWISE,
    *primitives.CALLS,
    *primitives.REDUCTIONS,
    *primitives.REARRANGING,
    *primitives.INDEXING,
    *("while", "scan", "cond", "iota", "cumsum", "optimization_barrier", "threefry2x32", "bitcast_convert_type"),
    *("random_bits", "random_fold_in", "random_seed", "random_unwrap", "random_wrap", "reshard"),
}


def _is_self_contained(jaxpr: Any) -> bool:
    return all(
        equation.primitive.name in _SELF_CONTAINED
        and all(map(_is_self_contained, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def as_one_kernel(function: Callable[..., Any], platform: str) -> Callable[..., Any]:
    """`function`, marked to become one kernel where that is possible.

    Compile the result with `compiler_options`, and do not batch or differentiate it.
    """
    if platform != "cpu" or fallback.is_plain():
        return function
    call = jax.jit(function)

    def marked(*arguments: Any) -> Any:
        from jax.experimental.xla_metadata import set_xla_metadata

        result = call(*arguments)
        if not _is_self_contained(call.trace(*arguments).jaxpr.jaxpr):
            return result
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")  # marks the call that made it

    return marked


@cache
def _accepted(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those of the options that this XLA knows. As a rule it knows all, which one trial shows."""
    try:
        jax.jit(lambda: 0, compiler_options=dict(options)).lower().compile()
    except Exception as error:
        if len(options) > 1:
            return {name: value for option in options for name, value in _accepted(option).items()}
        fallback.warn(f"the compiler option {options[0][0]}", error)
        return {}
    return dict(options)


def compiler_options(platform: str) -> dict[str, Any]:
    """Options for an outermost `jit`."""
    return dict(_accepted(*OPTIONS.items())) if platform == "cpu" and not fallback.is_plain() else {}


def jit_or_plain(fast: Callable[..., Any], plain: Callable[..., Any], platform: str) -> fallback.Shortcut:
    """An outermost `jit` of `fast`, which gives way to `plain` if it cannot be compiled."""
    # JAX keeps traces by function, and the one that `fast` made of `plain` may hold the shortcut that failed.
    afresh = jax.jit(partial(plain))
    return fallback.Shortcut("the fast path", jax.jit(fast, compiler_options=compiler_options(platform)), afresh)


@cache
def compiled(function: Callable[..., Any], platform: str) -> Callable[..., Any]:
    """`jax.jit` for an outermost call of a small program."""
    return jit_or_plain(as_one_kernel(function, platform), function, platform)


def default_platform() -> str:
    """The platform that new arrays go to."""
    chosen = jax.config.values["jax_default_device"]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def inside_transformation(*arguments: Any) -> bool:
    """Whether the caller, who was given `arguments`, is being traced by `jit`, `vmap`, `grad` or the like."""
    try:
        with jax.core.eval_context():
            outermost = core.get_opaque_trace_state()
        return core.get_opaque_trace_state() != outermost
    except (AttributeError, TypeError):  # neither function is a stable interface
        return checks.is_traced((arguments, jax.lax.iota(int, 1)))
