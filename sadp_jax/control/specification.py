"""What a user asks of the loop, which all the parts of a controller share."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from sadp_jax import checks, linalg
from sadp_jax.pytree import pytree

Interval = tuple[Array, Array]
UNBOUNDED = 3e38  # Gymnasium writes the largest number of single precision for infinity


@pytree
class Specification:
    """The settings of these names. Whatever is not used is None, and costs nothing."""

    u_min: Array  # (m,), or like the others (1,) for all while m is unknown
    u_max: Array
    u0: Array
    has_u0: Array  # if none was given, the episode's first input takes its place
    probe: Array
    discount: Array | float = 1.0
    y_min: Array | None = None  # (n,); with `y_max`, both or neither
    y_max: Array | None = None
    du_max: Array | None = None  # (m,)
    move_weight: Array | None = None  # (m, m): S in ½ΔuᵀSΔu

    @classmethod
    def free(cls, m: int) -> "Specification":
        """No bounds and no probe."""
        return cls(jnp.full(m, -jnp.inf), jnp.full(m, jnp.inf), jnp.zeros(m), jnp.array(True), jnp.zeros(m))

    def sized(self, m: int) -> "Specification":
        """With a number for each of m inputs."""
        each: Any = {name: jnp.broadcast_to(getattr(self, name), m) for name in ("u_min", "u_max", "u0", "probe")}
        S = self.move_weight
        return replace(self, **each, move_weight=S if S is None or len(S) == m else S * jnp.eye(m))

    @property
    def bounds(self) -> Interval:
        """Those of the action."""
        return self.u_min, self.u_max

    def window(self, previous: Array, bounds: Interval | None = None) -> Interval:
        """The lowest and highest action that may follow `previous`. The bounds go before the rate."""
        lower, upper = bounds or self.bounds
        if self.du_max is None:
            return lower, upper
        return jnp.clip(previous - self.du_max, lower, upper), jnp.clip(previous + self.du_max, lower, upper)

    def confine(self, stack: Array, previous: Array, bounds: Interval | None = None) -> Array:
        """A stack, shape (H, m), with each action in turn clipped to its window."""
        lower, upper = (jnp.broadcast_to(bound, stack.shape) for bound in bounds or self.bounds)
        if self.du_max is None:
            return jnp.clip(stack, lower, upper)

        def advance(before: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            u = jnp.clip(row[0], *self.window(before, row[1:]))
            return u, u

        return lax.scan(advance, previous, (stack, lower, upper))[1]


def _limit(name: str, value: ArrayLike, size: int | None) -> Array:
    value = checks.real(name, value)
    xp = checks.namespace(value)
    value = xp.where(abs(value) >= UNBOUNDED, xp.copysign(np.inf, value), value)
    return checks.per_channel(name, value, size, infinite=True)


def interval(letter: str, low: ArrayLike | None, high: ArrayLike | None, size: int | None) -> Interval:
    """The arguments u_min and u_max, or y_min and y_max, as arrays."""
    lower = _limit(f"{letter}_min", -np.inf if low is None else low, size)
    upper = _limit(f"{letter}_max", np.inf if high is None else high, size)
    if not checks.is_traced((lower, upper)):
        low, high = np.asarray(lower), np.asarray(upper)
        if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
            what = "action" if letter == "u" else "measurement"
            raise ValueError(f"{letter}_min and {letter}_max leave no {what} between them: got {low} and {high}")
    return lower, upper


def _resting_input(u0: ArrayLike | None, lower: Array, upper: Array, m: int | None, default: ArrayLike) -> Array:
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


def usual_probe(share: float, lower: Any, upper: Any) -> Array:
    """That share of the range between the bounds, or 1 without them."""
    xp = checks.namespace(lower, upper)
    lower, upper = xp.asarray(lower), xp.asarray(upper)
    bounded = xp.isfinite(upper - lower) & (upper > lower)
    return jnp.asarray(xp.where(bounded, share * (xp.where(bounded, upper, 0) - xp.where(bounded, lower, 0)), 1.0))


def specify(
    sizes: tuple[int | None, int | None],
    bounds: Interval,
    u0: ArrayLike | None,
    du_max: ArrayLike | None,
    *,
    default_u0: ArrayLike = 0,
    probe: ArrayLike = 0,
    discount: ArrayLike = 1.0,
    y_limits: tuple[ArrayLike | None, ArrayLike | None] = (None, None),
    move_weight: ArrayLike | None = None,
) -> Specification:
    """Check the arguments that the builders share, for `sizes` = (n, m)."""
    n, m = sizes
    rest = _resting_input(u0, *bounds, m, default_u0)
    low, high = (None, None) if y_limits[0] is None and y_limits[1] is None else interval("y", *y_limits, n)
    rate = None if du_max is None else _limit("du_max", du_max, m)
    if rate is not None and not checks.is_traced(rate) and np.any(np.asarray(rate) <= 0):
        raise ValueError(f"du_max must be positive, got {rate}")
    moves = None if move_weight is None else _move_weight(move_weight, m)
    size = checks.per_channel("probe", probe, m, least=0)
    discount = checks.scalar("discount", discount, positive=True, most=1)
    return Specification(*bounds, rest, jnp.asarray(u0 is not None), size, discount, low, high, rate, moves)
