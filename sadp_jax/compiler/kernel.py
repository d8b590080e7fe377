"""Compile a small program for the CPU as one function.

XLA's CPU runtime otherwise dispatches each fused operation on its own, which for tiny arrays costs more than the
arithmetic. XLA makes one kernel of a call that is marked `xla_cpu_small_call`, but marks only some loops itself.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from sadp_jax.compiler import primitives

# Library calls, scatters, sorts and callbacks need the runtime, and cannot be part of such a kernel.
_SELF_CONTAINED = {
    *primitives.ELEMENTWISE,
    *primitives.CALLS,
    *primitives.REDUCTIONS,
    *primitives.REARRANGING,
    *primitives.INDEXING,
    *("while", "scan", "cond", "iota", "optimization_barrier", "threefry2x32", "bitcast_convert_type"),
    *("random_bits", "random_fold_in", "random_seed", "random_unwrap", "random_wrap"),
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
    if platform != "cpu":
        return function
    call = jax.jit(function)

    def marked(*arguments: Any) -> Any:
        result = call(*arguments)
        if not _is_self_contained(call.trace(*arguments).jaxpr.jaxpr):
            return result
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")  # marks the call that made it

    return marked


def compiler_options(platform: str) -> dict[str, Any]:
    """Options for an outermost `jit`."""
    options = {
        "xla_cpu_prefer_vector_width": 512,  # or half of each AVX-512 register stays unused
        "xla_backend_optimization_level": 1,  # higher levels compile half as long again, and run no faster
        "xla_cpu_copy_insertion_use_region_analysis": True,  # halves the copies in a loop's body
        "xla_cpu_experimental_ynn_fusion_type": "",  # YNNPACK cannot be part of one kernel, and can take gigabytes
    }
    return options if platform == "cpu" else {}


@cache
def compiled(function: Callable[..., Any], platform: str) -> Callable[..., Any]:
    """`jax.jit` for an outermost call of a small program."""
    return jax.jit(as_one_kernel(function, platform), compiler_options=compiler_options(platform))


def default_platform() -> str:
    """The platform that new arrays go to."""
    chosen = jax.config.values["jax_default_device"]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def inside_transformation() -> bool:
    """Whether the caller is being traced by `jit`, `vmap`, `grad` or the like."""
    with jax.core.eval_context():
        outermost = core.get_opaque_trace_state()
    return core.get_opaque_trace_state() != outermost
