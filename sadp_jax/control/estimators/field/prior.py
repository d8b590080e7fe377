"""Automatic relevance determination (MacKay, 1992): the evidence chooses each weight's prior variance.

A few samples say little of one weight, but much of a group: if a cart's position matters in no feature so far, it is
unlikely to matter in the next. So each weight's relevance is drawn towards those of the groups that it belongs to.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.models.features import Basis
from sadp_jax.solvers.regression import Posterior


class Tuning(NamedTuple):
    """A weight's prior variance is its relevance times the usual variance for its order."""

    decay: float = 0.2  # of the usual variance with each order
    usual: float = 0.3  # the relevance of a weight of which nothing is known
    worth: float = 0.1  # of its groups' opinion, in well-determined weights
    group_worth: float = 1.0  # likewise, of the opinion that a group is like any other
    group_pace: float = 0.5  # the groups overlap, so they move only part of the way at a time
    group_range: float = 4.0  # of the logarithm of a group's relevance
    relevance: float = 1e3  # a weight's stays within this factor of 1
    rounds: int = 3  # of the fixed point, at each turn
    pace: float = 0.05  # half ranges a step, which even a plant that has hardly moved yet can be expected to reach


def usual_variances(tuning: Tuning, basis: Basis) -> Array:
    """Each weight's prior variance at a relevance of 1, in mean squared changes: shape (d,)."""
    # Most plants are linear in their inputs, so a product of inputs counts as of a higher order.
    extra = [max(sum(signal >= basis.n for signal in term.monomial) - 1, 0) for term in basis.terms]
    return jnp.asarray(tuning.decay ** (basis.orders + np.pad(extra, (0, basis.n_known))), float)


def groups(basis: Basis) -> np.ndarray:
    """Which features, shape (d, groups), hold each signal, each plain signal twice, or any product at all."""
    signals = range(len(basis.centre))
    rows = [
        [
            *(signal in term.monomial or any(angle == signal for angle, _ in term.wave) for signal in signals),
            *(term.monomial.count(signal) > 1 for signal in signals if signal not in basis.angles),
            True,
        ]
        for term in basis.terms
    ]
    return np.pad(rows, ((0, basis.n_known), (0, 0))) * (basis.orders > 0)[:, None] * 1.0


def choose(
    tuning: Tuning, now: Posterior, noise: Array, motion: Array, traits: Array, basis: Basis
) -> tuple[Array, Array]:
    """The next `scales` of one output's regression, and the next logarithms of its groups' relevances."""
    usual, members = (motion + tuning.pace**2) * usual_variances(tuning, basis), jnp.asarray(groups(basis), float)
    weights, determined = now.mean[0], now.determined

    def expected(traits: Array) -> Array:
        return tuning.usual * jnp.exp(linalg.dot(members, traits))

    evidence = linalg.dot(members.T, weights**2 / (usual * expected(traits))) + tuning.group_worth * jnp.exp(-traits)
    traits += tuning.group_pace * jnp.log(evidence / (linalg.dot(members.T, determined) + tuning.group_worth))
    traits = jnp.clip(traits, -tuning.group_range, tuning.group_range)
    for _ in range(tuning.rounds):
        relevance = (weights**2 / usual + tuning.worth * expected(traits)) / (determined + tuning.worth)
        scales = jnp.sqrt(noise / (usual * jnp.clip(relevance, 1 / tuning.relevance, tuning.relevance)))
        # Between rounds, each weight moves as if its prior alone had changed.
        widening = (now.scales / scales) ** 2
        growth = widening / (1 - now.determined + now.determined * widening)
        weights, determined = growth * now.mean[0], growth * now.determined
    return scales, traits
