"""How past outputs and inputs are laid out in a model's state."""

import numpy as np

from sadp_jax import checks, limits


def model_size(n: int, m: int, lags: int) -> int:
    """N, if it is within the limit."""
    return checks.count("the model's size, n + lags·(n + m),", n + lags * (n + m), most=limits.STATES)


def history_shift(n: int, m: int, lags: int) -> np.ndarray:
    """The rows of [A B] that move the history along, for the state (yₖ, yₖ₋₁ … yₖ₋ₗ, uₖ₋₁ … uₖ₋ₗ)."""
    outputs, size = n * (lags + 1), model_size(n, m, lags)
    sources = [*range(outputs - n), *range(size, size + m), *range(outputs, size - m)] if lags else []
    return np.eye(size + m)[sources]
