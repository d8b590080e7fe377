"""The nonlinear controller's settings, checked."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from sadp_jax import capacity, checks
from sadp_jax.control.actors.shooting import ShootingActor
from sadp_jax.control.controller import Controller, declared_sizes, require_cost, verified
from sadp_jax.control.cost import Cost, PeriodicCost
from sadp_jax.control.critics.riccati import RiccatiCritic
from sadp_jax.control.estimators.field.filter import FieldFilter, FieldModel
from sadp_jax.control.rules.probe import Dither
from sadp_jax.control.rules.stall import Stall
from sadp_jax.control.rules.usual import usual_rules
from sadp_jax.control.schemes import SCHEMES
from sadp_jax.control.specification import implied_size, specify, usual_probe
from sadp_jax.control.targets.equilibrium import Equilibrium
from sadp_jax.models.features import Features, checked_basis
from sadp_jax.pytree import as_pytree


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
    require_cost(cost, n, m)

    lower, upper = bounds = checked_bounds(u_min, u_max, m)
    probe = usual_probe(SCHEMES["nonlinear"].probe_share, *bounds) if probe is None else probe
    middle = jnp.where((lower < 0) & (upper > 0), 0, (lower + upper) / 2)
    spec = specify((n, m), bounds, u0, du_max, default_u0=middle, probe=probe, y_limits=(y_min, y_max))
    actor = ShootingActor(checks.count("horizon", horizon, least=2, most=capacity.HORIZON))
    basis = checked_basis(
        jnp.concatenate([ranges, jnp.stack(bounds, 1)]), n, _angles(angles, n), features, max_features
    )
    wait = max(actor.horizon // 2, 20)  # a slow plant, which has a long horizon, is given longer to move
    stall = Stall(tests=((wait, 1.0), (3 * wait, 2.0), (7 * wait, 4.0)), test_steps=wait, motion=2.0)
    rules = usual_rules(stall, Dither(), backup)
    # The actor checks the critic's policy on the model, so one for a finite horizon does no harm.
    parts = PeriodicCost(as_pytree(cost), basis.angles), FieldFilter(basis, ranges), RiccatiCritic(warns=False), actor
    return verified(Controller[FieldModel](*parts, n, m, "nonlinear", spec, Equilibrium(), rules))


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
            f"a nonlinear controller takes at most {capacity.NONLINEAR_STATES} states, got {len(pairs)}: beyond that "
            "its features cannot hold even the products of two signals. controller() learns a linear model of any size"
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
