"""sADP-Q as hand-tuned scalar code in Numba, parallel over runs.

It has every algebraic saving: one shared 3×3 covariance, running sums over the window, the critic in closed form, a
hand-derived adjoint, fast-math, and an inlined random generator that is much cheaper than JAX's.
"""

import math

import numba
import numpy as np

Symmetric = tuple[float, float, float, float, float, float]
inline = numba.njit(inline="always", fastmath=True, error_model="numpy")


@inline
def _inverse(a: float, b: float, c: float, d: float, e: float, f: float) -> Symmetric:
    """Of [[a, b, c], [b, d, e], [c, e, f]]."""
    p, q, r = d * f - e * e, c * e - b * f, b * e - c * d
    s = 1 / (a * p + b * q + c * r)
    return p * s, q * s, r * s, (a * f - c * c) * s, (b * c - a * e) * s, (a * d - b * b) * s


@inline
def _normal_pair(state: np.uint64) -> tuple[np.uint64, float, float]:
    """SplitMix64 and Marsaglia's polar method."""
    while True:
        state += np.uint64(0x9E3779B97F4A7C15)
        bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        v, w = np.int32(bits) * 2.0**-31, np.int32(bits >> np.uint64(32)) * 2.0**-31
        radius = v * v + w * w
        if 0 < radius < 1:
            scale = math.sqrt(-2 * math.log(radius) / radius)
            return state, v * scale, w * scale


@numba.njit(fastmath=True, error_model="numpy")
def _run(seed: int, steps: int, level: float) -> float:
    state, window, slot = np.uint64(seed) * np.uint64(0xD1342543DE82EF95), np.zeros((10, 5)), 0
    x1, x2, total = 0.5, 1.0, 0.0
    a11 = a12 = b1 = a21 = a22 = b2 = z1 = z2 = z3 = 0.0
    g11 = g12 = g13 = g22 = g23 = g33 = c11 = c12 = c13 = c21 = c22 = c23 = 0.0
    p11, p12, p13, p22, p23, p33 = 1.0, 0.0, 0.0, 1.0, 0.0, 1.0
    w11 = w12 = w13 = w22 = w23 = w33 = u0 = u1 = u2 = u3 = 1.0
    for k in range(steps):
        state, n1, n2 = _normal_pair(state)
        y1, y2 = x1 + level * n1, x2 + level * n2
        if k:
            o1, o2, o3, t1, t2 = window[slot, 0], window[slot, 1], window[slot, 2], window[slot, 3], window[slot, 4]
            window[slot, 0], window[slot, 1], window[slot, 2], window[slot, 3], window[slot, 4] = z1, z2, z3, y1, y2
            slot = slot + 1 if slot < 9 else 0
            g11, g12, g13 = g11 + z1 * z1 - o1 * o1, g12 + z1 * z2 - o1 * o2, g13 + z1 * z3 - o1 * o3
            g22, g23, g33 = g22 + z2 * z2 - o2 * o2, g23 + z2 * z3 - o2 * o3, g33 + z3 * z3 - o3 * o3
            c11, c12, c13 = c11 + y1 * z1 - t1 * o1, c12 + y1 * z2 - t1 * o2, c13 + y1 * z3 - t1 * o3
            c21, c22, c23 = c21 + y2 * z1 - t2 * o1, c22 + y2 * z2 - t2 * o2, c23 + y2 * z3 - t2 * o3
            p11, p12, p13, p22, p23, p33 = _inverse(p11 + 1e-6, p12, p13, p22 + 1e-6, p23, p33 + 1e-6)
            p11, p12, p13, p22, p23, p33 = _inverse(p11 + g11, p12 + g12, p13 + g13, p22 + g22, p23 + g23, p33 + g33)
            e1, f1 = c11 - a11 * g11 - a12 * g12 - b1 * g13, c21 - a21 * g11 - a22 * g12 - b2 * g13
            e2, f2 = c12 - a11 * g12 - a12 * g22 - b1 * g23, c22 - a21 * g12 - a22 * g22 - b2 * g23
            e3, f3 = c13 - a11 * g13 - a12 * g23 - b1 * g33, c23 - a21 * g13 - a22 * g23 - b2 * g33
            a11, a21 = a11 + e1 * p11 + e2 * p12 + e3 * p13, a21 + f1 * p11 + f2 * p12 + f3 * p13
            a12, a22 = a12 + e1 * p12 + e2 * p22 + e3 * p23, a22 + f1 * p12 + f2 * p22 + f3 * p23
            b1, b2 = b1 + e1 * p13 + e2 * p23 + e3 * p33, b2 + f1 * p13 + f2 * p23 + f3 * p33

        r1, s1 = a11 * y1 + a12 * y2 + b1 * u0, a21 * y1 + a22 * y2 + b2 * u0
        h11, h12, h13, h22, h23, h33 = y1 * y1, y1 * y2, y1 * u0, y2 * y2, y2 * u0, u0 * u0
        error = w11 * h11 + w12 * h12 + w13 * h13 + w22 * h22 + w23 * h23 - h11 - h22 - h33
        error -= r1 * (w11 * r1 + w12 * s1 + w13 * u0) + s1 * (w22 * s1 + w23 * u0)
        length = h11 * h11 + h12 * h12 + h13 * h13 + h22 * h22 + h23 * h23 + h33 * h33
        rate = 0.1 / max(1.0, 0.1 * length)
        ratio = 1 - rate * length
        ratio4 = ratio**4
        move = rate * error * (1 + ratio) * (1 + ratio * ratio) * ((1 + ratio4) * (1 + ratio4**2) + ratio4**4)
        w11, w12, w13 = w11 - move * h11, w12 - move * h12, w13 - move * h13
        w22, w23, w33 = w22 - move * h22, w23 - move * h23, w33 - move * h33

        r2, s2 = a11 * r1 + a12 * s1 + b1 * u1, a21 * r1 + a22 * s1 + b2 * u1
        r3, s3 = a11 * r2 + a12 * s2 + b1 * u2, a21 * r2 + a22 * s2 + b2 * u2
        r4, s4 = a11 * r3 + a12 * s3 + b1 * u3, a21 * r3 + a22 * s3 + b2 * u3
        F, W = (a11, a12, b1, a21, a22, b2), (w11, w12, w13, w22, w23, w33)
        l1, l2, u3 = _back(F, W, 0.0, 0.0, r4, s4, u3)
        l1, l2, u2 = _back(F, W, l1, l2, r3, s3, u2)
        l1, l2, u1 = _back(F, W, l1, l2, r2, s2, u1)
        l1, l2, u0 = _back(F, W, l1, l2, r1, s1, u0)

        z1, z2, z3, total = y1, y2, u0, total + x1 * x1 + x2 * x2 + u0 * u0
        x1, x2 = -math.sin(0.5 * x2), u0 - math.cos(1.4 * x2) * math.sin(0.9 * x1)
    return total


@inline
def _back(F: Symmetric, W: Symmetric, l1: float, l2: float, r: float, s: float, u: float) -> tuple[float, float, float]:
    """One step of the adjoint recursion, and the action after its gradient step."""
    m1 = 2 * W[0] * r + W[1] * s + W[2] * u + F[0] * l1 + F[3] * l2
    m2 = W[1] * r + 2 * W[3] * s + W[4] * u + F[1] * l1 + F[4] * l2
    return m1, m2, u - 1e-4 * (W[2] * r + W[4] * s + 2 * W[5] * u + F[2] * m1 + F[5] * m2)


@numba.njit(parallel=True)
def totals(runs: int, steps: int, level: float) -> np.ndarray:
    """Each run's total cost."""
    found = np.empty(runs)
    for run in numba.prange(runs):
        found[run] = _run(run, steps, level)
    return found
