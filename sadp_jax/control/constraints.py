"""The limits that a controller is given, checked."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from sadp_jax import checks, linalg
from sadp_jax.pytree import pytree

UNBOUNDED = 3e38  # Gymnasium writes the largest number of single precision for infinity


@pytree
class Constraints:
    """What holds beyond the bounds on the action. Whatever is not used is None, and costs nothing."""

    y_min: Array | None = None  # (n,); with `y_max`, both or neither
    y_max: Array | None = None
    du_max: Array | None = None  # (m,)
    move_weight: Array | None = None  # (m, m), or (1, 1) for all while m is unknown

    @property
    def has_moves(self) -> bool:
        """Whether the last action matters."""
        return self.du_max is not None or self.move_weight is not None

    def window(self, previous: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The lowest and highest action that may follow `previous`. The bounds go before the rate."""
        if self.du_max is None:
            return lower, upper
        return jnp.clip(previous - self.du_max, lower, upper), jnp.clip(previous + self.du_max, lower, upper)

    def admit(self, u: Array, signal: Array, last: tuple[Array, Array], *bounds: Array) -> tuple[Array, Array]:
        """An action within the hard limits, with a signal on top and without. `last` is the last such pair.

        Each keeps the rate on its own. A signal that used up the rate of both would walk the action away at random.
        """
        plain = jnp.clip(u, *self.window(last[1], *bounds))
        return jnp.clip(plain + signal, *self.window(last[0], *bounds)), plain

    def confine(self, stack: Array, previous: Array, lower: Array, upper: Array) -> Array:
        """A stack, shape (H, m), with each action in turn clipped to its window."""
        if self.du_max is None:
            return jnp.clip(stack, lower, upper)

        def advance(before: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            u = jnp.clip(row[0], *self.window(before, *row[1:]))
            return u, u

        return lax.scan(advance, previous, (stack, *(jnp.broadcast_to(b, stack.shape) for b in (lower, upper))))[1]

    def moves(self, m: int) -> Array | None:
        """S in ½ΔuᵀSΔu, shape (m, m)."""
        S = self.move_weight
        return S if S is None or len(S) == m else S * jnp.eye(m)


def _limit(name: str, value: ArrayLike, size: int | None) -> Array:
    value = checks.real(name, value)
    xp = checks.namespace(value)
    value = xp.where(abs(value) >= UNBOUNDED, xp.copysign(np.inf, value), value)
    return checks.per_channel(name, value, size, infinite=True)


def interval(letter: str, low: ArrayLike | None, high: ArrayLike | None, size: int | None) -> tuple[Array, Array]:
    """The arguments u_min and u_max, or y_min and y_max, as arrays."""
    lower = _limit(f"{letter}_min", -np.inf if low is None else low, size)
    upper = _limit(f"{letter}_max", np.inf if high is None else high, size)
    if not checks.is_traced((lower, upper)):
        low, high = np.asarray(lower), np.asarray(upper)
        if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
            what = "action" if letter == "u" else "measurement"
            raise ValueError(f"{letter}_min and {letter}_max leave no {what} between them: got {low} and {high}")
    return lower, upper


def resting_input(u0: ArrayLike | None, lower: Array, upper: Array, m: int | None, default: ArrayLike = 0) -> Array:
    """The argument u0."""
    if u0 is None:
        given = (checks.per_channel("u0", default, m), lower, upper)
        xp = checks.namespace(given)
        return jnp.asarray(xp.clip(*map(xp.asarray, given)))
    u0 = checks.per_channel("u0", u0, m)
    if not checks.is_traced((u0, lower, upper)) and np.any((np.asarray(u0) < lower) | (np.asarray(u0) > upper)):
        raise ValueError(f"u0 must lie between u_min and u_max: got {u0}, outside {lower} to {upper}")
    return u0


def implied_size(size: int | None, **settings: ArrayLike | None) -> int | None:
    """The size, or else the length of the first setting that has one number for each channel."""
    for name, value in settings.items():
        if size is None and value is not None and (length := max(checks.real(name, value).shape, default=1)) > 1:
            size = length
    return size


def _move_weight(value: ArrayLike, m: int | None) -> Array:
    if checks.real("move_weight", value).ndim < 2:
        return linalg.diagonal_matrix(checks.per_channel("move_weight", value, m, least=0))
    return checks.weight_matrix("move_weight", checks.matrix("move_weight", value, m, m))


def checked_constraints(
    n: int | None,
    m: int | None,
    y_min: ArrayLike | None = None,
    y_max: ArrayLike | None = None,
    du_max: ArrayLike | None = None,
    move_weight: ArrayLike | None = None,
) -> Constraints:
    """The arguments of these names, for n measurements and m inputs."""
    low, high = (None, None) if y_min is None and y_max is None else interval("y", y_min, y_max, n)
    rate = None if du_max is None else _limit("du_max", du_max, m)
    if rate is not None and not checks.is_traced(rate) and np.any(np.asarray(rate) <= 0):
        raise ValueError(f"du_max must be positive, got {rate}")
    return Constraints(low, high, rate, None if move_weight is None else _move_weight(move_weight, m))
