"""The step that is exported: `Controller.step` with the controller's settings as constants, and its flags as bits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax.compiler.c.bounds import bound_loops
from sadp_jax.compiler.c.graph import Program, Untranslatable
from sadp_jax.compiler.c.lowering import lower
from sadp_jax.control import report
from sadp_jax.control.controller import Controller, ControllerState, known_sizes
from sadp_jax.pytree import in_current_precision, is_key, select

FLAGS = (*report.FLAGS[:14], "refused", *report.FLAGS[14:])  # a released flag keeps its bit


class Signals(NamedTuple):
    """What a step is given, named as in C."""

    y: Any
    reference: Any
    applied: Any
    disturbance: Any


class Step(NamedTuple):
    """The program takes the state's leaves, which it updates, and the signals. It also returns the flags."""

    program: Program
    state: ControllerState  # as NumPy arrays
    signals: Signals  # their shapes


def trace(controller: Controller, state: ControllerState) -> Step:
    """The step in the present precision."""
    if controller.is_rewarded:
        raise ValueError("a reward_controller cannot be exported: the exported step takes no reward")
    controller, (n, m) = in_current_precision(controller), known_sizes(controller)
    shapes = ((n,), (controller.preview + 1, n), (m,), (controller.n_disturbances,))
    signals = Signals(*(jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes))

    def step(state: ControllerState, given: Signals) -> tuple[ControllerState, Array]:
        disturbance = given.disturbance if controller.n_disturbances else None
        following, u, info = controller.step(state, given.y, given.reference, given.applied, disturbance)
        infinite = jnp.stack([jnp.isinf(signal).any() for signal in given]).any()
        refused = infinite | jnp.isnan(given.reference).any() | ~jnp.isfinite(u).all()  # where `Agent.act` raises
        raised = sum((jnp.uint32(getattr(info, name)) << FLAGS.index(name) for name in report.FLAGS), jnp.uint32(0))
        return select(refused, (state, jnp.uint32(1 << FLAGS.index("refused"))), (following, raised))

    try:
        state = jax.tree.map(_as_numpy, state)
        leaves = range(len(jax.tree.leaves(state)))
        program = lower(jax.make_jaxpr(step)(state, signals), updates=dict(zip(leaves, leaves, strict=True)))
        bound_loops(program)
    except Untranslatable as error:
        raise ValueError(f"this controller cannot be exported: {error}") from None
    return Step(program, state, signals)


def _as_numpy(leaf: Array) -> np.ndarray:
    if is_key(leaf.dtype):
        raise Untranslatable("its state holds a random key, and jax.random cannot be written in C")
    with np.errstate(over="ignore"):
        cast = np.asarray(leaf).astype(jax.dtypes.canonicalize_dtype(leaf.dtype))
    if (np.isfinite(cast) != np.isfinite(np.asarray(leaf))).any():
        raise Untranslatable("its state holds numbers that are too large for single precision")
    return cast
