"""The nonlinear controller's settings, checked."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from sadp_jax import capacity, checks
from sadp_jax.control.actors.sampling import SamplingActor
from sadp_jax.control.actors.shooting import ShootingActor
from sadp_jax.control.controller import Controller, declared_sizes, require_cost, verified
from sadp_jax.control.cost import Cost, PeriodicCost
from sadp_jax.control.critics.fitted import FittedCritic
from sadp_jax.control.critics.riccati import RiccatiCritic
from sadp_jax.control.estimators.field.filter import FieldFilter, FieldModel
from sadp_jax.control.estimators.field.lagged import LaggedFilter
from sadp_jax.control.rules.probe import Dither
from sadp_jax.control.rules.stall import Stall
from sadp_jax.control.rules.usual import usual_rules
from sadp_jax.control.schemes import SCHEMES
from sadp_jax.control.specification import implied_size, specify, usual_probe
from sadp_jax.control.targets.equilibrium import Equilibrium
from sadp_jax.control.targets.imagined import Imagined
from sadp_jax.models.features import Features, checked_basis
from sadp_jax.pytree import as_pytree

HORIZON = 20
SHORT_HORIZON, DISCOUNT = 10, 0.98  # with a learnt critic
WIDEST_ANGLE = 40.0  # radians: six turns


def nonlinear_controller(
    cost: Cost,
    u_min: ArrayLike,
    u_max: ArrayLike,
    *,
    ranges: ArrayLike,
    angles: Sequence[int] = (),
    horizon: int | None = None,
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
    lags: int = 0,
    critic: str = "local",
) -> Controller:
    """A controller that learns a smooth nonlinear plant while it controls it.

    Args:
        cost: `quadratic_cost(Q, R)`, or any JAX function r(x, u) of shapes (n,) and (m,) that returns a number. It is
            given the state's distance from the reference, with the angles within ±π. With the local critic it
            must slope towards the goal.
        u_min: The lowest action, which must be finite: one number, or shape (m,).
        u_max: The highest action, likewise.
        ranges: A rough (low, high) for each of up to 12 states, shape (n, 2). They set scales, and are not limits.
        angles: The places in the state, from 0, of the angles in radians that may go all the way round.
        horizon: The stack's length. With the local critic it must cover a manoeuvre, such as one swing, and is 20 by
            default. With the global one it is 10.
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
        lags: The past measurements and inputs to add to the state, if not all of it is measured or there is dead time.
            They must cover the dead time, and one more for each state that is hidden.
        critic: "local" solves a Riccati equation at the target. "global" learns a value over the whole range from the
            model's rollouts, so that the cost may be sparse and the horizon short.
    """
    declared, m = declared_sizes(cost, n_states, n_inputs)
    n = len(ranges := checked_ranges(ranges, declared, angles))
    m = implied_size(m, u_min=u_min, u_max=u_max, probe=probe, u0=u0, du_max=du_max) or 1
    if m > capacity.NONLINEAR_INPUTS:
        raise ValueError(f"a nonlinear controller takes at most {capacity.NONLINEAR_INPUTS} inputs, got {m}")
    require_cost(cost, n, m)

    bounds = checked_bounds(u_min, u_max, m)
    probe = usual_probe(SCHEMES["nonlinear"].probe_share, *bounds) if probe is None else probe
    is_global = checks.choice("critic", critic, ("local", "global")) == "global"
    own: Any = {"probe": probe, "y_limits": (y_min, y_max), "discount": DISCOUNT if is_global else 1.0}
    spec = specify((n, m), bounds, u0, du_max, default_u0=middle_of(bounds), **own)
    horizon = (SHORT_HORIZON if is_global else HORIZON) if horizon is None else horizon
    horizon = checks.count("horizon", horizon, least=2 - is_global, most=capacity.HORIZON)
    lags = checks.count("lags", lags, least=0, most=capacity.NONLINEAR_SIGNALS // (n + m) - 1)
    box = jnp.concatenate([ranges, jnp.stack(bounds, 1)])
    basis = checked_basis(box, n, checked_angles(angles, n), features, max_features, lags)
    wait = max(horizon // 2, 20)  # a slow plant, which has a long horizon, is given longer to move
    stall = Stall(tests=((wait, 1.0), (3 * wait, 2.0), (7 * wait, 4.0)), test_steps=wait, motion=2.0)
    rules = usual_rules(stall, Dither(), backup)
    estimator = (LaggedFilter if lags else FieldFilter)(basis, ranges)
    parts: tuple[Any, Any, Any]
    if is_global:
        parts = FittedCritic(basis.history.size + len(basis.angles)), SamplingActor(horizon), Imagined()
    else:  # the actor checks the critic's policy on the model, so one for a finite horizon does no harm
        parts = RiccatiCritic(warns=False), ShootingActor(horizon), Equilibrium()
    core = PeriodicCost(as_pytree(cost), basis.angles), estimator, parts[0], parts[1]
    return verified(Controller[FieldModel](*core, n, m, "nonlinear", spec, parts[2], rules))


def middle_of(bounds: tuple[Array, Array]) -> Array:
    """The default for `u0`."""
    return jnp.where((bounds[0] < 0) & (bounds[1] > 0), 0, (bounds[0] + bounds[1]) / 2)


def checked_ranges(
    ranges: ArrayLike, n: int | None, angles: Sequence[int] = (), most: int = capacity.NONLINEAR_STATES
) -> Array:
    """The argument, with shape (n, 2)."""
    given = checks.real("ranges", ranges)
    if given.shape[-1:] != (2,) or given.ndim > 2 or not given.size:
        raise ValueError(f"ranges must have one (low, high) for each state, got shape {given.shape}")
    pairs = checks.matrix("ranges", given.reshape(-1, 2))
    if n not in (None, len(pairs)):
        raise ValueError(f"ranges must have a (low, high) for each of the {n} states, got {len(pairs)}")
    if len(pairs) > most:
        raise ValueError(
            f"a nonlinear controller takes at most {most} states, got {len(pairs)}: beyond that "
            "its features cannot hold even the products of two signals. controller() learns a linear model of any size"
        )
    if not checks.is_traced(pairs) and (empty := np.flatnonzero(np.diff(pairs) <= 0)).size:
        raise ValueError(f"ranges[{empty[0]}] must have its low below its high, got {np.asarray(pairs)[empty[0]]}")
    for place in () if checks.is_traced(pairs) else checked_angles(angles, len(pairs)):
        if np.ptp(ends := np.asarray(pairs)[place]) > WIDEST_ANGLE:
            raise ValueError(
                f"ranges[{place}] is {ends}, which looks like degrees: an angle must be measured in radians"
            )
    return pairs


def checked_angles(angles: Sequence[int], n: int) -> tuple[int, ...]:
    """The argument, in order."""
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
