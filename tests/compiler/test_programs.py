"""The translation to C and the entrywise form against JAX itself, on seeded random programs."""

from functools import cache, partial

import jax
import numpy as np
import programs
import pytest

from sadp_jax.compiler import entrywise, native, primitives, toolchain
from sadp_jax.compiler.c import expansions, factorisations, lanes, lowering, memory, scalars, writer

pytestmark = pytest.mark.skipif(toolchain.find() is None, reason="no C compiler")
RUNS = 9


@cache
def reference(kind, seed, double):
    with jax.enable_x64(double):
        batches = programs.inputs(seed, RUNS)
        traced = jax.jit(getattr(programs, kind)(seed)).trace(*(batch[0] for batch in batches))
        compiled = traced.lower().compile()
        return traced.jaxpr, batches, [jax.device_get(compiled(*run)) for run in zip(*batches, strict=True)]


def require_equal(found, expected, double):
    for place, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        tolerance = (1e-11 if double else 2e-5) * (theirs.dtype.kind == "f")
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), f"result {place}"
        if tolerance:
            np.testing.assert_allclose(ours, theirs, tolerance, tolerance, err_msg=f"result {place}")
        else:
            np.testing.assert_array_equal(ours, theirs, f"result {place}")


def check(kind, seed, double, in_lanes):
    traced, batches, expected = reference(kind, seed, double)
    with jax.enable_x64(double):
        function = native.build(native.source(traced, 0 if in_lanes else None))
        if in_lanes:
            found = zip(*function.across([], batches), strict=True)
        else:
            found = (function(*run) for run in zip(*batches, strict=True))
        for ours, theirs in zip(found, expected, strict=True):
            require_equal(ours, theirs, double)


@pytest.mark.parametrize("in_lanes", [False, True])
@pytest.mark.parametrize("kind", ["chained", "arithmetic"])
@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 6))])
def test_c_computes_what_jax_does(kind, seed, in_lanes):
    check(kind, seed, seed % 2 == 0, in_lanes)


def test_the_programs_use_every_primitive_that_is_translated(monkeypatch):
    used, apply = set(), lowering._Lowering._apply
    monkeypatch.setattr(lowering._Lowering, "_apply", lambda *a: used.add(a[1].primitive.name) or apply(*a))
    for kind in ("chained", "arithmetic"):
        lowering.lower(reference(kind, 0, True)[0])
    handled = {name.removeprefix("_on_") for name in dir(lowering._Lowering) if name.startswith("_on_")}
    handled |= {*scalars.OPERATIONS, *expansions.EXPANSIONS, *primitives.REDUCTIONS, *primitives.CALLS}
    handled |= {*lowering._UNCHANGED, "scan", "while", "cond", *factorisations.NAMES}
    assert handled - used <= NOT_TRACED, str(handled - used)


# Only later versions of JAX make the first three, no public function makes the calls, and the last is C's own.
NOT_TRACED = {"call_hi_primitive", "one_minus_square", "log2", "closed_call", "eval_jaxpr", "nearbyint"}


def rewrite(patch, owner, name, old, new):
    """Change the text that a function writes."""
    function = getattr(owner, name)
    patch.setattr(owner, name, lambda *a: (text := function(*a)) and text.replace(old, new))


FAULTS = {
    "a comparison": ("arithmetic", False, lambda patch: patch.setitem(scalars.COMPARISONS, "le", "<")),
    "rounding a half": ("chained", False, lambda patch: patch.setitem(scalars._LIBM, "nearbyint", "round")),
    "a maximum drops NaN": ("chained", True, lambda patch: rewrite(patch, lanes.Lanes, "expression", " | (v", " & (v")),
    "a sum runs forwards": (
        "chained",
        False,
        lambda patch: patch.setitem(
            expansions.EXPANSIONS,
            "cumsum",
            lambda x, axis, reverse: expansions._cumulative(jax.lax.add, x, axis, False),
        ),
    ),
    "arrays share memory": (
        "chained",
        False,
        lambda patch: patch.setattr(memory, "_gap", partial(overlap, memory._gap)),
    ),
    "a branch writes all lanes": (
        "chained",
        True,
        lambda patch: patch.setattr(
            writer._Writer, "_assign", lambda self, pairs, _, f=writer._Writer._assign: f(self, pairs, None)
        ),
    ),
    "a shift past the width": (
        "arithmetic",
        False,
        lambda patch: rewrite(patch, scalars, "_on_integers", " : 0", " : 1"),
    ),
}


def overlap(gap, slot, lease):
    return gap(slot[1:] or slot, lease)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(fault, monkeypatch):
    kind, in_lanes, plant = FAULTS[fault]
    plant(monkeypatch)
    with pytest.raises(AssertionError, match="result"):
        check(kind, 0, True, in_lanes)


def test_the_entrywise_form_computes_what_jax_does():
    def program(finite, odd, k):
        return [programs.fitted(operation(odd, finite, k)) for operation in programs.EXACT[::3] + programs.EXACT[32:36]]

    run = [batch[0] for batch in programs.inputs(0, 1)]
    found = jax.jit(lambda *run: entrywise.join(entrywise.entrywise(program)(*entrywise.split(run))))(*run)
    require_equal(found, jax.jit(program)(*run), True)
