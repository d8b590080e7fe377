"""The translation to C against XLA, on each kind of operation, for one run and for runs in SIMD lanes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from sadp_jax import noise
from sadp_jax.compiler import cache, entrywise, native, packing, toolchain
from sadp_jax.compiler.c.bounds import bound_loops
from sadp_jax.compiler.c.graph import Loop, Untranslatable
from sadp_jax.compiler.c.lowering import lower
from sadp_jax.pytree import Layout

needs_cc = pytest.mark.skipif(toolchain.find() is None, reason="no C compiler")
KEY = jax.random.key(7)


def moving(M, v, k):
    places = jnp.array([2, 0, 2]) + k
    return [
        *(M.T.ravel(), M[::-1, 1::2], jnp.tile(M[:2], (2, 3)), M.reshape(2, 2, 3).sum(1), M.prod(), jnp.cumsum(M, 1)),
        *(M @ v, jnp.einsum("ij,kj->ki", M, M), jnp.tile(M, 3).sum(0), M.argmax(1), jnp.stack([v, 2 * v], 1)),
        lax.pad(M, 7.0, [(1, -1, 1), (-1, 2, 0)]),
        *(M[k], lax.dynamic_slice(M, (k, 1 - k), (2, 2)), lax.dynamic_update_slice(M, v[None, :2], (k, k))),
        *(v[places], M.at[places].get(mode="fill"), jnp.take_along_axis(M, places[:, None], 1), jnp.arange(5.0)[k]),
        *(v.at[places].add(M[:, 0]), M.at[1, 2:].set(v[:2]), jnp.interp(v, jnp.arange(4.0) - 2, M[0]), M[:0].sum(0)),
        noise.normal(jnp.array([1, 2], jnp.uint32), k, 3),
        packing.unpack(Layout.of(k), packing.pack(k - 2**40)),
    ]


def updating(M, v, k):
    places = jnp.array([2, 0, 2]) + 2 * k
    return [
        *(getattr(v.at[places], name)(M[:, 0]) for name in ("subtract", "multiply", "min", "max", "divide")),
        *(v.at[0].apply(jnp.tanh), M.at[k].apply(jnp.exp), v.at[places].add(1, mode="clip")),
        jax.grad(lambda v: (v[places] ** 2).sum())(v),  # an index past the end is read as the last, but gets no slope
    ]


def solving(M, v, k):
    square, L = M[:, :3], jnp.tril(M[:, 1:]) + 3 * jnp.eye(3)
    sides = [{"left_side": left, "transpose_a": turned} for left in (True, False) for turned in (True, False)]
    return [
        *(jnp.linalg.solve(square, v[:3]), jnp.linalg.inv(square), jnp.linalg.det(jnp.outer(v, v) + jnp.eye(4))),
        *(jnp.linalg.cholesky(M @ M.T + k * jnp.eye(3)), jnp.diag(v), jnp.diag(M, 1), jnp.trace(M)),
        *(lax.linalg.triangular_solve(L, square, lower=True, **side) for side in sides),
        jax.vmap(jnp.linalg.solve)(jnp.stack([square, L]), M[:2, :3]),
        jax.grad(lambda v: (jnp.tanh(v) + jnp.arcsin(v / 9)).sum())(v),
    ]


def random(M, v, k):
    keys = jax.random.split(jax.random.fold_in(jax.random.key(k), 3), 3)
    folded = jax.vmap(jax.random.fold_in, (None, 0))(KEY, k + jnp.arange(2))
    return [
        *(jax.random.key_data(some) for some in (keys[::-1], folded, jax.random.key(k.astype(jnp.int32)))),
        *(jax.vmap(lambda key: jax.random.bits(key, (2,), jnp.uint32))(keys), jax.random.uniform(keys[1], (3,))),
        lax.bitcast_convert_type(v, jnp.int64),
    ]


def control_flow(M, v, k):
    def exchange(carry, row):  # each new value needs an old one that another takes the place of
        a, b, square = carry
        return (b, jnp.roll(a, 1) + row, square.T + jnp.outer(a, b)), a @ b

    def shrink(carry):
        return carry[0] / 2, carry[1] + 1, lax.cond(carry[0][0] > 0, lambda: carry[2] + carry[0], lambda: -carry[2])

    def until_small(x):
        return lax.while_loop(lambda carry: jnp.abs(carry[0]).max() > 0.1, shrink, (x, 0, x))

    return [
        lax.scan(exchange, (v, M[0], jnp.outer(v, M[1])), M, reverse=True),
        until_small(v * 3.0**k),
        jax.vmap(until_small)(M),
        lax.scan(lambda S, row: (jnp.where(row[0] > 0, S, jnp.where(k > 0, S.T, S * row)), None), jnp.outer(v, v), M)[
            0
        ],
        lax.cond(k > 0, lambda: lax.while_loop(lambda x: x < 9, lambda x: x + k, v[0]), lambda: v[1]),  # or for ever
        lax.switch(k, [lambda: v, lambda: M[0] * v, lambda: jnp.ones(4)]),
        jax.grad(lambda M: lax.scan(lambda x, row: (jnp.sin(x * row), x.sum()), v, M)[1].sum())(M),
    ]


@needs_cc
@pytest.mark.parametrize("function", [moving, updating, solving, random, control_flow])
def test_c_computes_what_xla_does(function):
    rng = np.random.default_rng(0)
    batches = [rng.normal(size=(6, 3, 4)), rng.normal(size=(6, 4)), np.arange(6) - 2]
    runs = [[np.array(batch[i]) for batch in batches] for i in range(6)]
    compiled = jax.jit(function)
    traced, expected = compiled.trace(*runs[0]).jaxpr, [jax.tree.leaves(compiled(*run)) for run in runs]
    alone = native.build(native.source(traced))
    together = native.build(native.source(traced, shared=0)).across([], batches)
    for i, run in enumerate(runs):
        for place, (wanted, found, batch) in enumerate(zip(expected[i], alone(*run), together, strict=True)):
            for value in (found, batch[i]):
                np.testing.assert_allclose(value, np.asarray(wanted), 1e-11, err_msg=f"result {place}", strict=True)


@pytest.mark.parametrize(
    ("first", "going", "advance", "rounds"),
    [
        (0, lambda i, x: (i < 7) & (x > 0), lambda i, x: i + 2, 4),
        (30, lambda i, x: i > 0, lambda i, x: jnp.where(x > 1, 0, i - 1), 30),
        (0, lambda i, x: ~((i == 5) | (x > 0)), lambda i, x: i + 1, 5),
    ],
)
def test_the_bound_of_a_loop_is_its_worst_case(first, going, advance, rounds):
    def function(x):
        return lax.while_loop(lambda carry: going(*carry), lambda carry: (advance(*carry), carry[1] / 2), (first, x))

    bound_loops(program := lower(jax.make_jaxpr(lambda xs: (function(xs[0]), jax.vmap(function)(xs)))(np.ones(3))))
    assert [loop.length for loop in program.body.walk() if isinstance(loop, Loop)] == [rounds, rounds]


def test_a_parameter_that_is_not_understood_leaves_the_program_to_xla():
    traced = jax.make_jaxpr(jnp.exp)(1.0)
    assert native.source(traced)
    traced.jaxpr.eqns[0].params["base"] = 10
    with pytest.raises(Untranslatable, match="exp with the parameter base"):
        native.source(traced)


@needs_cc
def test_counts_of_two_types_stay_apart():
    def mixed(k):
        return (jnp.arange(100, dtype=jnp.int8) * k.astype(jnp.int8)).astype(int) + jnp.arange(100) * k

    found = native.build(native.source(jax.make_jaxpr(mixed)(np.int64(3))))(3)[0]
    np.testing.assert_array_equal(found, jax.jit(mixed)(np.int64(3)))


@needs_cc
def test_the_print_options_of_numpy_change_no_constant():
    def function(x):
        return x * (1 + 2e-15) - x * (1 + 4e-15)

    with np.printoptions(legacy="1.13", precision=2):
        in_c = native.build(native.source(jax.make_jaxpr(function)(1.0)))(1.0)[0]
        by_entry = entrywise.join(jax.jit(entrywise.entrywise(function))(entrywise.split(jnp.ones(()))))
    assert in_c == by_entry == function(1.0) != 0


def test_a_large_table_is_left_to_xla_however_deep_it_lies():
    table = np.random.default_rng(0).normal(size=200_000)
    for function in (jax.jit(lambda k: jnp.asarray(table)[k]), lambda k: (0.5 * jnp.arange(200_000.0))[k]):
        with pytest.raises(Untranslatable, match="tables are too large"):
            native.source(jax.make_jaxpr(function)(1))


@needs_cc
def test_a_cached_library_that_cannot_be_loaded_is_built_again():
    source = native.source(jax.make_jaxpr(lambda x: 17 * x)(1.0))
    cache.store(toolchain.find().identity + source, b"no library")
    assert native.build(source)(2.0) == [34]
