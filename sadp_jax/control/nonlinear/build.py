"""The nonlinear controller's settings, checked."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from sadp_jax import capacity, checks, noise
from sadp_jax.control.backup import supervisor
from sadp_jax.control.constraints import checked_constraints, implied_size, resting_input
from sadp_jax.control.controller import Controller, declared_sizes, verified
from sadp_jax.control.cost import Cost
from sadp_jax.control.estimators.field.filter import FieldFilter
from sadp_jax.control.nonlinear.actor.actor import ShootingActor
from sadp_jax.control.nonlinear.critic import LocalCritic
from sadp_jax.control.nonlinear.problem import PeriodicCost
from sadp_jax.models.features import Basis, Features, choose_terms, known_features
from sadp_jax.pytree import as_pytree

PROBE_SHARE = 0.25  # of the range between the bounds
SAMPLES = 256  # points within the ranges, at which a user's features are sized


def nonlinear_controller(
    cost: Cost,
    u_min: ArrayLike,
    u_max: ArrayLike,
    *,
    ranges: ArrayLike,
    angles: Sequence[int] = (),
    horizon: int = 20,
    probe: ArrayLike | None = None,
    features: Features | None = None,
    max_features: int = 128,
    u0: ArrayLike | None = None,
    y_min: ArrayLike | None = None,
    y_max: ArrayLike | None = None,
    du_max: ArrayLike | None = None,
    backup: Any = None,
    n_states: int | None = None,
    n_inputs: int | None = None,
) -> Controller:
    """A controller that learns a smooth nonlinear plant, whose whole state is measured, while it controls it.

    Args:
        cost: `quadratic_cost(Q, R)`, or any JAX function r(x, u) of shapes (n,) and (m,) that returns a number. It is
            given the state's distance from the reference, with the angles within ±π, and must slope towards the goal.
        u_min: The lowest action, which must be finite: one number, or shape (m,).
        u_max: The highest action, likewise.
        ranges: A rough (low, high) for each of up to 12 states, shape (n, 2). They set scales, and are not limits.
        angles: The places in the state, from 0, of the angles in radians that may go all the way round.
        horizon: The stack's length. It must cover a manoeuvre, such as one swing.
        probe: The size of the first few actions, which are random, and of a dither that fades after them: one number,
            or shape (m,). By default a quarter of the range between the bounds. 0 turns it off.
        features: A JAX function of the state and the action that returns a vector of terms which ẋ is likely to have.
            They join the generic features.
        max_features: The most generic features. More fit more plants, and a step's time grows with their cube.
        u0: The input around which learning starts, and to which the action returns when the sensors are lost: one
            number, or shape (m,). By default 0 if that is strictly between the bounds, and otherwise their middle.
        y_min: Soft limits on the states: one number, or shape (n,), in which -inf leaves a state free.
        y_max: Likewise, from above.
        du_max: The most that the action may change in a step, probe included: one number, or shape (m,).
        backup: A JAX function (y, reference) -> u, or a controller such as `pid`. It drives, with the probe added,
            until the model has proved good, and again when that fails or the state leaves its ranges.
        n_states: n, which `ranges` must then agree with.
        n_inputs: m, if neither a quadratic cost nor the bounds tell it. It is 1 by default.
    """
    declared, m = declared_sizes(cost, n_states, n_inputs)
    n = len(ranges := checked_ranges(ranges, declared))
    m = implied_size(m, u_min=u_min, u_max=u_max, probe=probe, u0=u0, du_max=du_max) or 1
    if m > capacity.NONLINEAR_INPUTS:
        raise ValueError(f"a nonlinear controller takes at most {capacity.NONLINEAR_INPUTS} inputs, got {m}")
    if (shape := checks.output_shape("cost", cost, n, m)) not in ((), (1,), (1, 1)):
        raise ValueError(f"cost must return one number, got shape {shape}")

    lower, upper = checked_bounds(u_min, u_max, m)
    probe = PROBE_SHARE * (upper - lower) if probe is None else checks.per_channel("probe", probe, m, least=0)
    horizon = checks.count("horizon", horizon, least=2, most=capacity.HORIZON)
    box = jnp.concatenate([ranges, jnp.stack([lower, upper], 1)])
    basis = _basis(box, n, _angles(angles, n), features, max_features)
    u0 = resting_input(u0, lower, upper, m, jnp.where((lower < 0) & (upper > 0), 0, (lower + upper) / 2))
    actor = ShootingActor(lower, upper, u0, probe, ranges, checked_constraints(n, m, y_min, y_max, du_max), horizon)
    periodic = PeriodicCost(as_pytree(cost), basis.angles)
    return verified(Controller(periodic, FieldFilter(basis), LocalCritic(), actor, n, m, supervisor(backup)))


def checked_ranges(ranges: ArrayLike, n: int | None) -> Array:
    """The argument, with shape (n, 2)."""
    given = checks.real("ranges", ranges)
    if given.shape[-1:] != (2,) or given.ndim > 2 or not given.size:
        raise ValueError(f"ranges must have one (low, high) for each state, got shape {given.shape}")
    pairs = checks.matrix("ranges", given.reshape(-1, 2))
    if n not in (None, len(pairs)):
        raise ValueError(f"ranges must have a (low, high) for each of the {n} states, got {len(pairs)}")
    if len(pairs) > capacity.NONLINEAR_STATES:
        raise ValueError(
            f"a nonlinear controller takes at most {capacity.NONLINEAR_STATES} states, got {len(pairs)}: beyond that its "
            "features cannot hold even the products of two signals. controller() learns a linear model of any size"
        )
    if not checks.is_traced(pairs) and (empty := np.flatnonzero(np.diff(pairs) <= 0)).size:
        raise ValueError(f"ranges[{empty[0]}] must have its low below its high, got {np.asarray(pairs)[empty[0]]}")
    return pairs


def _angles(angles: Sequence[int], n: int) -> tuple[int, ...]:
    places = [checks.count("each of angles", place, least=0, most=n - 1) for place in np.ravel(angles).tolist()]
    if len(set(places)) < len(places):
        raise ValueError(f"angles names a state twice: {places}")
    return tuple(sorted(places))


def checked_bounds(u_min: ArrayLike, u_max: ArrayLike, m: int) -> tuple[Array, Array]:
    """The arguments, each with shape (m,)."""
    if u_min is None or u_max is None:
        raise ValueError("a nonlinear controller needs u_min and u_max, as it searches between them")
    lower, upper = checks.per_channel("u_min", u_min, m), checks.per_channel("u_max", u_max, m)
    if not checks.is_traced((lower, upper)) and np.any(np.asarray(lower) >= np.asarray(upper)):
        raise ValueError(f"u_min must be below u_max, got {lower} and {upper}")
    return lower, upper


def _basis(box: Array, n: int, angles: tuple[int, ...], features: Features | None, max_features: int) -> Basis:
    simplest = 1 + len(box) + len(angles)  # a constant, the signals, and a cosine and a sine for each angle
    most = checks.count("max_features", max_features, least=simplest, most=capacity.FEATURES)
    terms = choose_terms(n, len(box) - n, angles, most)
    centre, spread = box.mean(1), (box[:, 1] - box[:, 0]) / 2
    if features is None:
        return Basis(centre, spread, None, None, n, angles, terms)
    if not callable(features):
        raise ValueError(f"features must be a JAX function of the state and the action, got {type(features).__name__}")
    shape = checks.output_shape("features", features, n, len(box) - n)
    if len(shape) > 1 or not 1 <= np.prod(shape) <= capacity.FEATURES:
        raise ValueError(f"features must return a vector of 1 to {capacity.FEATURES} numbers, got shape {shape}")
    known = as_pytree(features)
    return Basis(centre, spread, known, _sizes(known, n, centre, spread), n, angles, terms)


@partial(jax.jit, static_argnums=1)
def _sizes(features: Features, n: int, centre: Array, spread: Array) -> Array:
    """The root mean square of each feature over the ranges, so that its unit does not matter."""
    draws = noise.uniform(jnp.zeros(2, jnp.uint32), jnp.uint32(0), SAMPLES * len(centre)).reshape(SAMPLES, -1)
    values = jax.vmap(partial(known_features, features, n))(centre + spread * (2 * draws - 1))
    squares = (jnp.where(jnp.isfinite(values), values, 0) ** 2).mean(0)
    return jnp.sqrt(jnp.where(squares > 0, squares, 1))
