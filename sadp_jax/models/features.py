"""The features φ(x, u) of a nonlinear model: monomials of the scaled signals, times harmonics of the angles.

Here and in the model, signals lie along the first axis and points along the second, which a CPU takes at once.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sadp_jax import capacity, checks, linalg, noise
from sadp_jax.models.history import History
from sadp_jax.pytree import pytree, static
from sadp_jax.snapshot import snapshot

Features = Callable[[Array, Array], Array]

REACH = 3.0  # half ranges from the centre, beyond which a signal is clipped: polynomials would explode
SAMPLES = 256  # points within the ranges, at which a user's features are sized
PACE = 0.25  # of half a range: the change in one step that counts as large, for a model with lags
DEGREE = 6  # the highest
# What cos k·θ adds to a term's rank for each ‖k‖₁, and what a factor adds. A product of two sines is as common as one.
HARMONICS, FACTOR = (0, 1, 2, 6, 9), 3


class Term(NamedTuple):
    """One feature. Each tuple names signals, once for each power."""

    monomial: tuple[int, ...]
    wave: tuple[tuple[int, int], ...]  # (angle, sign) pairs, whose signed sum is k·θ
    is_sine: bool

    @property
    def order(self) -> float:
        """How far it is from the terms that most plants have: the constant, the signals, cos θ and sin θ."""
        if not self.monomial and len(self.wave) == 1:
            return 0
        return max(len(self.monomial) - 1, 0) + len(self.wave) / 2


def _waves(angles: tuple[int, ...], size: int) -> Iterator[tuple[tuple[int, int], ...]]:
    """Each integer vector k with ‖k‖₁ = size, or its negative."""
    for members in combinations_with_replacement(angles, size):
        distinct = sorted(set(members))
        for signs in product((1, -1), repeat=max(len(distinct) - 1, 0)):
            yield tuple((angle, (1, *signs)[distinct.index(angle)]) for angle in members)


def _rank(monomial: tuple[int, ...], harmonic: int, n: int) -> int:
    """How rare such a term is. Where an angle turns a force, that is mostly an input or a product of two speeds."""
    if len(monomial) + harmonic <= 1:
        return 0
    unusual = harmonic > 0 and len(monomial) > 1 and (len(monomial) > 2 or max(monomial) >= n)
    return FACTOR * (len(monomial) + unusual) + HARMONICS[harmonic]


@cache
def choose_terms(n: int, m: int, angles: tuple[int, ...], most: int) -> tuple[Term, ...]:
    """The commonest terms. They come in whole families, so that no signal is favoured for its place in the state."""
    plain = [signal for signal in range(n + m) if signal not in angles]
    chosen: list[Term] = []
    for rank in range(FACTOR * DEGREE + 1):
        families: dict[tuple[int, int], list[Term]] = defaultdict(list)
        room = most - len(chosen)
        for size, degree in product(range(len(HARMONICS)), range(rank // FACTOR + 2)):
            monomials = [one for one in combinations_with_replacement(plain, degree) if _rank(one, size, n) == rank]
            for monomial, wave in product(monomials, _waves(angles, size)):
                family = (len({*monomial, *(angle for angle, _ in wave)}), size)
                families[family] += [Term(monomial, wave, is_sine) for is_sine in (False, True)[: 1 + bool(wave)]]
        for _, members in sorted(families.items()):
            chosen += members if len(chosen) + len(members) <= most else []
        if sum(map(len, families.values())) > room:
            break
    return tuple(chosen)


def wrap(difference: Array, angles: tuple[int, ...]) -> Array:
    """A difference of states, with its angles brought within ±π."""
    if not angles:
        return difference
    is_angle = np.isin(np.arange(len(difference)), angles).reshape(-1, *(1,) * (difference.ndim - 1))
    return difference - jnp.where(is_angle, 2 * np.pi * jnp.round(difference / (2 * np.pi)), 0)


@pytree
class Basis:
    """The generic terms, and after them any features that the user knows."""

    centre: Array  # (n + m,), of the states' ranges and the inputs' bounds
    spread: Array  # (n + m,): half their width
    known: Features | None
    known_sizes: Any  # (k,): what the known features are divided by; None without any
    n: int = static()
    angles: tuple[int, ...] = static()
    terms: tuple[Term, ...] = static()
    lags: int = static(default=0)  # with any, the signals are y, its last changes and the last inputs: see `signals`

    @property
    def history(self) -> History:
        """The layout of the model's state."""
        return History(self.n // (self.lags + 1), (len(self.centre) - self.n) // (self.lags + 1), self.lags)

    @property
    def state_angles(self) -> tuple[int, ...]:
        """The places of the angles in that state, at every lag."""
        return tuple(angle + lag * self.history.n for lag in range(self.lags + 1) for angle in self.angles)

    @property
    def state_spread(self) -> Array:
        """Half the range of each entry of z = (x, u)."""
        return self.history.steady(self.spread[: self.history.n], self.spread[-self.history.m :])

    def signals(self, z: Array) -> Array:
        """z with the changes from one reading to the next in the place of the older readings."""
        if not self.lags:
            return z
        n = self.history.n
        return jnp.concatenate([z[:n], wrap(z[: self.n - n] - z[n : self.n], self.state_angles), z[self.n :]])

    @property
    def n_known(self) -> int:
        """How many of the features are the user's."""
        return 0 if self.known is None else len(self.known_sizes)

    @property
    def orders(self) -> np.ndarray:
        """The order of each feature, shape (d,)."""
        return np.array([*(term.order for term in self.terms), *(0,) * self.n_known], float)

    @property
    def ages(self) -> np.ndarray:
        """For each feature, the lag of the oldest reading in it, shape (d,)."""
        lags = [max((s // self.history.n for s in term.monomial if s < self.n), default=0) for term in self.terms]
        return np.pad(lags, (0, self.n_known))

    def __call__(self, z: Array) -> Array:
        """The features, shape (d, points), of z = (x, u) with shape (n + m, points)."""
        z, (powers, k) = self.signals(z), np.zeros((2, len(self.terms), len(z), 1))
        for row, term in enumerate(self.terms):
            np.add.at(powers[row], list(term.monomial), 1)
            np.add.at(k[row], [angle for angle, _ in term.wave], [[sign] for _, sign in term.wave] or 0)
        factors = (jnp.where(powers > power, self._scaled(z), 1) for power in range(int(powers.max())))
        phases = np.array([[np.pi / 2 * term.is_sine] for term in self.terms])
        generic = math.prod(factors, start=jnp.ones(k.shape)).prod(1) * jnp.cos((k * z).sum(1) - phases)
        return generic if self.known is None else jnp.concatenate([generic, self._known(z)])

    def combine(self, weights: Array, z: Array) -> Array:
        """`weights @ self(z)` by Horner's scheme, which never stores a feature and is ten times as fast."""
        z = self.signals(z)
        scaled, columns = list(self._scaled(z)), {term: column for column, term in enumerate(self.terms)}

        @cache
        def harmonic(wave: tuple[tuple[int, int], ...]) -> tuple[Array, Array]:
            if len(wave) == 1:
                return jnp.cos(z[wave[0][0]]), wave[0][1] * jnp.sin(z[wave[0][0]])
            (cos, sin), (last_cos, last_sin) = harmonic(wave[:-1]), harmonic(wave[-1:])
            return cos * last_cos - sin * last_sin, sin * last_cos + cos * last_sin

        def polynomial(term: Term) -> Array:
            total = lax.slice_in_dim(weights, columns[term], columns[term] + 1, axis=1)
            for signal in range(max(term.monomial, default=0), len(z)):
                if (higher := term._replace(monomial=(*term.monomial, signal))) in columns:
                    total += scaled[signal] * polynomial(higher)
            return total

        constant, *waves = (term for term in self.terms if not term.monomial)
        total = sum((polynomial(term) * harmonic(term.wave)[term.is_sine] for term in waves), polynomial(constant))
        return total if self.known is None else total + linalg.long_dot(weights[:, len(columns) :], self._known(z))

    def _scaled(self, z: Array) -> Array:
        return jnp.clip((z - self.centre[:, None]) / self.spread[:, None], -REACH, REACH)

    def _known(self, z: Array) -> Array:
        n, m, _ = self.history
        present = jnp.concatenate([z[:n], z[-m:]]) if self.lags else z
        return (
            jax.vmap(partial(known_features, self.known, n), 1, 1)(present).astype(z.dtype) / self.known_sizes[:, None]
        )


def known_features(features: Any, n: int, z: Array) -> Array:
    """A user's features at one point, shape (k,)."""
    return jnp.asarray(features(z[:n], z[n:]), float).reshape(-1)


def checked_basis(
    box: Array, n: int, angles: tuple[int, ...], features: Features | None, max_features: int, lags: int = 0
) -> Basis:
    """The features for a user's arguments. `box` has a (low, high) for each state and input."""
    m, own = len(box) - n, (box.mean(1), (box[:, 1] - box[:, 0]) / 2)
    centre, spread = (
        jnp.concatenate([part[:n], jnp.tile(change * part[:n], lags), jnp.tile(part[n:], lags + 1)])
        for part, change in zip(own, (0, PACE), strict=True)
    )
    simplest = 1 + len(centre) + len(angles)  # a constant, the signals, and a cosine and a sine for each angle
    most = checks.count("max_features", max_features, least=simplest, most=capacity.FEATURES)
    layout = n * (lags + 1), angles, choose_terms(n * (lags + 1), m * (lags + 1), angles, most), lags
    if features is None:
        return Basis(centre, spread, None, None, *layout)
    if not callable(features):
        raise ValueError(f"features must be a JAX function of the state and the action, got {type(features).__name__}")
    shape = checks.output_shape("features", features, n, len(box) - n)
    if len(shape) > 1 or not 1 <= np.prod(shape) <= capacity.FEATURES:
        raise ValueError(f"features must return a vector of 1 to {capacity.FEATURES} numbers, got shape {shape}")
    known = snapshot(features, n, len(box) - n)
    return Basis(centre, spread, known, _sizes(known, n, *own), *layout)


@partial(jax.jit, static_argnums=1)
def _sizes(features: Features, n: int, centre: Array, spread: Array) -> Array:
    """The root mean square of each feature over the ranges, so that its unit does not matter."""
    draws = noise.uniform(jnp.zeros(2, jnp.uint32), jnp.uint32(0), SAMPLES * len(centre)).reshape(SAMPLES, -1)
    values = jax.vmap(partial(known_features, features, n))(centre + spread * (2 * draws - 1))
    squares = (jnp.where(jnp.isfinite(values), values, 0) ** 2).mean(0)
    return jnp.sqrt(jnp.where(squares > 0, squares, 1))
