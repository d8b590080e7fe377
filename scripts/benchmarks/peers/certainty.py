"""Plain certainty equivalence in NumPy: least squares, and SciPy's Riccati solver at every step."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.linalg

PROBING_STEPS = 3  # beyond the n + m that determine a model


def gain(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
    """The LQR gain."""
    V = scipy.linalg.solve_discrete_are(A, B, Q, R)
    return np.linalg.solve(R + B.T @ V @ B, B.T @ V @ A)


def quick_gain(A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
    """The same by doubling, which is several times as fast."""
    F, G, V, unit = A, B @ np.linalg.solve(R, B.T), Q, np.eye(len(A))
    while np.abs(F).max() > 1e-6:
        step = F @ (inverse := np.linalg.inv(unit + G @ V))
        F, G, V = step @ F, G + step @ G @ F.T, V + F.T @ V @ inverse @ F
        if not V.trace() < 1e18:
            raise ValueError("the model cannot be stabilised")
    return np.linalg.solve(R + B.T @ V @ B, B.T @ V @ A)


def total_cost(
    system: tuple[np.ndarray, ...],
    x: np.ndarray,
    noise: np.ndarray,
    rng: np.random.Generator,
    record: tuple[np.ndarray, np.ndarray] | None = None,
    gain: Callable[..., np.ndarray] = gain,
) -> float:
    """The cost on `system` = (A, B, Q, R) under the process noise (steps, n). Without a record it probes at first."""
    A, B, Q, R = system
    n, m = B.shape
    ZZ, YZ, K, total = 1e-9 * np.eye(n + m), np.zeros((n, n + m)), np.zeros((m, n)), 0.0
    if record:
        zs = np.hstack([record[0][:-1], record[1]])
        ZZ, YZ = ZZ + zs.T @ zs, record[0][1:].T @ zs
    for k, w in enumerate(noise):
        if not record and k < n + m + PROBING_STEPS:
            u = rng.normal(size=m)
        else:
            with suppress(np.linalg.LinAlgError, ValueError):  # the estimate cannot be stabilised: keep the gain
                F = np.linalg.solve(ZZ, YZ.T).T
                K = gain(F[:, :n], F[:, n:], Q, R)
            u = -K @ x
        z, total, x = np.concatenate([x, u]), total + (x @ Q @ x + u @ R @ u) / 2, A @ x + B @ u + w
        ZZ, YZ = ZZ + np.outer(z, z), YZ + np.outer(x, z)
        if not np.abs(x).max() < 1e9:
            return np.inf
    return total


def warm_record(
    system: tuple[np.ndarray, ...], rng: np.random.Generator, noise: float = 1
) -> tuple[np.ndarray, np.ndarray]:
    """50 steps under the optimal gain plus input noise of σ = 2."""
    (A, B, _, _), K = system, gain(*system)
    xs, us = [np.zeros(len(A))], []
    for _ in range(50):
        us.append(-K @ xs[-1] + 2 * rng.normal(size=B.shape[1]))
        xs.append(A @ xs[-1] + B @ us[-1] + noise * rng.normal(size=len(A)))
    return np.array(xs), np.array(us)
