"""sADP-Q as the paper prints it: Kronecker matrices, a 20×20 solve and 20 critic iterations. In NumPy and in JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np

WINDOW, HORIZON, ALPHA, BETA = 10, 4, 0.1, 1e-4
ROWS, COLUMNS = np.triu_indices(3)


def _start(xp: Any) -> tuple[Any, ...]:
    history = xp.zeros((WINDOW, 3))
    return xp.array([0.5, 1.0]), xp.zeros(6), xp.eye(6), history, xp.ones(6), xp.ones(HORIZON), 0.0


def _phi(xp: Any, x: Any, u: Any) -> Any:
    z = xp.append(x, u)
    return z[ROWS] * z[COLUMNS]


def _step(xp: Any, gradient: Callable[..., Any], carry: tuple[Any, ...], noise: Any, first: Any) -> tuple[Any, ...]:
    x, theta, P, history, W, stack, total = carry
    y = x + noise
    H = (xp.eye(2)[None, :, :, None] * history[:, None, None, :]).reshape(2 * WINDOW, 6)  # I ⊗ zᵀ for each row
    P = P + 1e-6 * (1 - first) * xp.eye(6)
    gain = xp.linalg.solve(H @ P @ H.T + xp.eye(2 * WINDOW), H @ P).T
    theta, P = theta + gain @ (xp.append(history[1:, :2], y) - H @ theta), P - gain @ H @ P
    F, u = theta.reshape(2, 3), stack[0]

    phi, target = _phi(xp, y, u), y @ y + u * u + W @ _phi(xp, F @ xp.append(y, u), u)
    rate = ALPHA / xp.maximum(1, ALPHA * phi @ phi)
    for _ in range(20):
        W = W - rate * (W @ phi - target) * phi

    stack = stack - BETA * gradient(stack, F, W, y)
    u = stack[0]
    following = xp.array([-xp.sin(0.5 * x[1]), -xp.cos(1.4 * x[1]) * xp.sin(0.9 * x[0]) + u])
    return following, theta, P, xp.vstack([history[1:], xp.append(y, u)]), W, stack, total + x @ x + u * u


def _adjoint_gradient(stack: np.ndarray, F: np.ndarray, W: np.ndarray, x: np.ndarray) -> np.ndarray:
    upper = np.zeros((3, 3))
    upper[ROWS, COLUMNS] = W
    curvature, slopes = upper + upper.T, []
    for u in stack:
        x = F[:, :2] @ x + F[:, 2] * u
        slopes.append(curvature[:, :2] @ x + curvature[:, 2] * u)
    gradient, costate = np.empty(HORIZON), np.zeros(2)
    for i in reversed(range(HORIZON)):
        costate = slopes[i][:2] + costate @ F[:, :2]
        gradient[i] = slopes[i][2] + costate @ F[:, 2]
    return gradient


def numpy_loop(runs: int, steps: int) -> Callable[[float], np.ndarray]:
    """A function from the noise level to each run's total cost."""

    def run(level: float) -> np.ndarray:
        totals = []
        for seed in range(runs):
            carry = _start(np)
            for k, noise in enumerate(level * np.random.default_rng(seed).normal(size=(steps, 2))):
                carry = _step(np, _adjoint_gradient, carry, noise, k == 0)
            totals.append(carry[-1])
        return np.array(totals)

    return run


def jax_vmap(runs: int, steps: int) -> Callable[[float], np.ndarray]:
    """The same under `jit`, `scan` and `vmap`, with the gradient from `jax.grad`."""
    import jax
    import jax.numpy as jnp

    def stacked(stack: Any, F: Any, W: Any, x: Any) -> Any:
        total = 0.0
        for u in stack:
            x = F @ jnp.append(x, u)
            total += W @ _phi(jnp, x, u)
        return total

    def one(key: Any, level: float) -> Any:
        def advance(carry: Any, k: Any) -> tuple[Any, None]:
            noise = level * jax.random.normal(jax.random.fold_in(key, k), (2,))
            return _step(jnp, jax.grad(stacked), carry, noise, k == 0), None

        return jax.lax.scan(advance, _start(jnp), jnp.arange(steps))[0][-1]

    batch = jax.jit(jax.vmap(one, (0, None)))
    return lambda level: np.asarray(batch(jax.random.split(jax.random.key(0), runs), level))
