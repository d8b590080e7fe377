"""Hand-derived gradients in plain NumPy. Only checks use them: the controller gets its own from `jax.grad`."""

import numpy as np


def regressor(z: np.ndarray) -> np.ndarray:
    """φ(z): zᵢzⱼ for i ≤ j, row by row."""
    return np.array([z[i] * z[j] for i in range(len(z)) for j in range(i, len(z))])


def regressor_jacobian(z: np.ndarray) -> np.ndarray:
    """∂φ/∂z: the row of zᵢzⱼ holds zⱼ in column i and zᵢ in column j."""
    unit = np.eye(len(z))
    return np.array([z[j] * unit[i] + z[i] * unit[j] for i in range(len(z)) for j in range(i, len(z))])


def rollout(A: np.ndarray, B: np.ndarray, x: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """The pairs (xᵢ, uᵢ₋₁) for i = 1 … N."""
    pairs = []
    for u in stack:
        x = A @ x + B @ u
        pairs.append(np.concatenate([x, u]))
    return np.array(pairs)


def stacked_gradient(A: np.ndarray, B: np.ndarray, slopes: np.ndarray, through_model: bool) -> np.ndarray:
    """∂J/∂ū from the slope of each term by its (xᵢ, uᵢ₋₁), using ∂xᵢ/∂uⱼ = Aⁱ⁻¹⁻ʲB."""
    n = len(A)
    gradient = slopes[:, n:].copy()
    if through_model:
        for j in range(len(slopes)):
            for i in range(j, len(slopes)):
                gradient[j] += (np.linalg.matrix_power(A, i - j) @ B).T @ slopes[i, :n]
    return gradient
