"""Seeded random programs that use every operation which the translation to C handles.

Exact operations are chained and nested in control flow. Their operands are quarters and edge values, so a result does
not depend on the order of a sum. Inexact ones only read from that chain.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name

SHAPE = (3, 4)


def inputs(seed, runs):
    """Finite floats, floats with edge values, and integers with edge values, for each run."""
    rng, shape, whole = np.random.default_rng(seed), (runs, *SHAPE), np.iinfo(jnp.result_type(int))
    finite, odd = rng.integers(-12, 13, (2, *shape)) / 4
    odd = np.where(rng.random(shape) < 0.25, rng.choice([np.nan, np.inf, -np.inf, 0.0, -0.0], shape), odd)
    edges = rng.choice([whole.min, whole.max, -1, 0, whole.bits, whole.bits - 1], shape)
    counts = np.where(rng.random(shape) < 0.25, edges, rng.integers(-5, 6, shape))
    return finite.astype(jnp.result_type(float)), odd.astype(jnp.result_type(float)), counts.astype(whole.dtype)


def fitted(x):
    return jnp.tile(x.ravel(), 12)[:12].reshape(SHAPE)


def near(k):
    """An index that is sometimes out of range."""
    return k % 9 - 3


def plain(x):
    """Nothing promises the sign of a zero."""
    return jnp.where(x == 0, 0, x)


@jax.custom_jvp
def doubled(x):
    return 2 * x


@jax.custom_vjp
def halved(x):
    return x / 2


doubled.defjvp(lambda primals, tangents: (2 * primals[0], 2 * tangents[0]))
halved.defvjp(lambda x: (x / 2, None), lambda _, g: (g / 2,))

# Each takes two arrays of floats and one of integers.
EXACT = [
    *(lambda a, b, k, f=f: f(a, b) for f in (lax.add, lax.sub, lax.max, lax.min)),
    *(lambda a, b, k, f=f: f(a) for f in (lax.neg, lax.abs, lax.sign, lax.floor, lax.ceil, lax.round, jnp.round)),
    *(lambda a, b, k, f=f: f(a) for f in (jnp.copy, lax.stop_gradient, lax.optimization_barrier, jax.device_put)),
    *(lambda a, b, k, f=f: f(a) for f in (doubled, jax.checkpoint(jnp.flip), jnp.transpose, jnp.diag, jnp.tril)),
    *(lambda a, b, k, f=f: jnp.where(f(a, b), a, -b) for f in (lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge)),
    *(lambda a, b, k, f=f: f(a, axis=1) for f in (jnp.sum, jnp.max, jnp.cumsum, lax.cummax)),
    *(lambda a, b, k, f=f: f(a, axis=0) for f in (jnp.sum, jnp.min, jnp.argmax, jnp.argmin)),
    lambda a, b, k: lax.cummin(a, 0, reverse=True),
    lambda a, b, k: lax.cumsum(a, 1, reverse=True),
    lambda a, b, k: checkpoint_name(a, "named") * (k % 2),
    lambda a, b, k: 0 * a,
    lambda a, b, k: lax.platform_dependent(a, cpu=jnp.negative, default=jnp.abs),
    lambda a, b, k: lax.with_sharding_constraint(a, jax.sharding.SingleDeviceSharding(jax.devices()[0])),
    lambda a, b, k: lax.clamp(-1.0, a, jnp.abs(b)),
    lambda a, b, k: jnp.where(jnp.isfinite(a) ^ ~(k > 0), b, 1),
    lambda a, b, k: lax.select_n((k % 3).astype(jnp.int32), a, b, a + b),
    lambda a, b, k: (a > 0).all(0) | (b < 0).any(0),
    lambda a, b, k: a[::-1, 1::2],
    lambda a, b, k: lax.reshape(a, (2, 6), (1, 0))[1:].squeeze(0),
    lambda a, b, k: jnp.concatenate(jnp.split(a, [1], 1)[::-1], 1),
    lambda a, b, k: jnp.stack(jnp.unstack(a)[1:] + jnp.unstack(b)[:1], 1),
    lambda a, b, k: jnp.tile(a[:2, :2], (1, 3)) + jnp.arange(6),
    lambda a, b, k: lax.pad(a, b[0, 0], [(1, -1, 1), (-1, 2, 0)]),
    lambda a, b, k: lax.dynamic_slice(a, near(k[0, :2]), (2, 3)),
    lambda a, b, k: lax.dynamic_update_slice(a, b[:2, :2], near(k[1, :2])),
    lambda a, b, k: a[near(k[0])],
    lambda a, b, k: a.at[:, near(k[:, 0])].get(mode="fill", fill_value=3),
    lambda a, b, k: jnp.take_along_axis(a, near(k), 1, mode="clip"),
    lambda a, b, k: a.at[near(k[0, 0])].set(b[0]),
    lambda a, b, k: a.at[near(k[0, 0])].apply(jnp.floor),
    *(lambda a, b, k, f=f: getattr(a.at[near(k[:, 1])], f)(b) for f in ("add", "subtract", "min", "max")),
    lambda a, b, k: jax.grad(lambda a: (a[near(k[:, 2])] + a).sum())(a),
    lambda a, b, k: jnp.searchsorted(jnp.arange(5.0) - 2, a[0]) + jnp.searchsorted(jnp.arange(3.0), a[1], "right"),
    lambda a, b, k: a.astype(jnp.int8) * k.astype(jnp.int8),
    lambda a, b, k: a.astype(jnp.uint16) % 64,
]
ON_INTEGERS = [
    *(lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor),
    *(lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic),
    *(lambda k, _, f=f: f(k) for f in (lax.neg, lax.sign, lax.bitwise_not, jnp.square, jnp.abs)),
]
UNARY = [
    *(lax.acos, lax.acosh, lax.asin, lax.asinh, lax.atan, lax.atanh, lax.cbrt, lax.cos, lax.cosh, lax.erf, lax.erfc),
    *(lax.exp, lax.exp2, lax.expm1, lax.log, lax.log1p, jnp.log2, lax.sin, lax.sinh, lax.sqrt, lax.tan, lax.tanh),
    *(lax.logistic, lax.rsqrt, lax.square, halved, lambda x: x**3, lambda x: x**-2, lambda x: x**0),
    *(jax.vmap(jax.vmap(jax.grad(f))) for f in (jnp.tanh, jnp.arcsin)),
]
BINARY = [
    *(lax.mul, lax.div, lax.rem, lax.atan2, lax.pow, lambda a, b: lax.nextafter(a + 0.125, b)),
    *(lambda a, b: a @ b.T, lambda a, b: a.prod(0), lambda a, b: jnp.cumprod(a, 1)),
    lambda a, b: a.at[jnp.array([0, 0, 2])].multiply(b),
]


def _chain(rng, pool, k, length, depth):
    """Append `length` values to the pool, each made from earlier ones."""

    def pick():
        return pool[max(len(pool) - rng.geometric(0.3), 0)]

    for _ in range(length):
        operation = _nested(rng, depth - 1) if depth and rng.random() < 0.2 else EXACT[rng.integers(len(EXACT))]
        pool.append(fitted(operation(pick(), pick(), k)).astype(pool[0].dtype))
    return pool


def _nested(rng, depth, kind=None):
    seeds, kind = rng.integers(2**32, size=2), rng.integers(5) if kind is None else kind

    def body(seed, k, a, b):  # it must be the same program however often it is traced
        *_, a, b = _chain(np.random.default_rng(seed), [a, b], k, 2, depth)
        return jnp.clip(a, -64, 64), jnp.clip(b, -64, 64)

    def branch(a, b, k):
        return lax.switch(near(k[0, 0]), [lambda s=s: body(s, k, a, b)[1] for s in seeds] + [lambda: b])

    def scan(a, b, k):
        def advance(carry, row):
            return body(seeds[0], k + row, *carry)[::-1], carry[0][0]

        carry, rows = lax.scan(advance, (a, b), k, reverse=bool(seeds[1] % 2))
        return carry[0] + rows

    def loop(a, b, k):
        def advance(carry):
            return carry[0] - 1, *body(seeds[0], k, *carry[1:])

        return lax.while_loop(lambda carry: carry[0] > 0, advance, (k[1, 1] % 4, a, b))[2]

    def batched(a, b, k):
        return jax.vmap(loop, (0, None, 0))(jnp.stack([a, b]), b, jnp.stack([k, k + 1])).max(0)

    return (branch, scan, loop, batched, jax.jit(branch))[kind]


def chained(seed):
    """Each exact operation and each kind of control flow once, in a random order."""

    def program(finite, odd, k):
        rng, pool = np.random.default_rng(seed), [odd, finite]
        operations = [*EXACT, *(_nested(rng, 1, kind) for kind in range(5))]
        for i in rng.permutation(len(operations)):
            a, b = (pool[rng.integers(len(pool) if rng.random() < 0.6 else 2)] for _ in range(2))
            pool.append(fitted(operations[i](a, b, k)).astype(finite.dtype))
        return pool[2:]

    return program


def arithmetic(seed):
    """Each other operation once."""

    def program(finite, odd, k):
        rng = np.random.default_rng(seed)
        pool = [plain(x) for x in _chain(rng, [odd, finite], k, 1, 0)]
        a, b = (pool[i] for i in rng.permutation(3)[:2])
        small = k.astype(rng.choice(["int8", "uint8", "int16", "uint32"]))
        square, key = finite[:, :3] + 10 * jnp.eye(3)[::-1], jax.random.fold_in(jax.random.key(k[0, 0]), 3)
        return [
            *(f(x) for f in UNARY for x in (a / 2, pool[0])),
            *(f(a, b) for f in BINARY),
            *(f(jnp.floor(odd), jnp.floor(finite)) for f in (lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge)),
            *(f(x, x[::-1]) for f in ON_INTEGERS for x in (k, small) if x.dtype.kind == "i" or f in ON_INTEGERS[:13]),
            *(jnp.linalg.solve(square, finite), jnp.linalg.cholesky(square @ square.T), jnp.linalg.inv(square)),
            *(jax.random.bits(part, (3,), jnp.uint32) for part in jax.random.split(key)),
            jax.random.key_data(jax.random.wrap_key_data(jax.random.key_data(key) + 1)),
            *(lax.bitcast_convert_type(finite, k.dtype), lax.bitcast_convert_type(k, jnp.uint16)),
        ]

    return program
