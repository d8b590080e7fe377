"""The practical controller's settings, checked."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from sadp_jax import checks, limits
from sadp_jax.control.controller import Controller, declared_sizes, verified
from sadp_jax.control.cost import Cost, QuadraticCost
from sadp_jax.control.objectives import OBJECTIVES
from sadp_jax.control.practical.actor.actor import BoundedActor
from sadp_jax.control.practical.critic import RiccatiCritic
from sadp_jax.control.practical.estimator.filter import ArxFilter, auto_lags
from sadp_jax.models import conversion
from sadp_jax.pytree import as_pytree

PROBE_SHARE = 0.05  # of the range between the bounds
UNBOUNDED = 3e38  # Gymnasium writes the largest number of single precision for infinity


def controller(
    cost: Cost,
    u_min: ArrayLike | None = None,
    u_max: ArrayLike | None = None,
    probe: ArrayLike | None = None,
    offset: bool = True,
    lags: int | str | None = None,
    horizon: int = 4,
    objective: str = "rollout",
    *,
    u0: ArrayLike | None = None,
    max_lags: int | None = None,
    discount: ArrayLike = 1.0,
    prior: Any = None,
    prior_weight: ArrayLike = 30.0,
    dt: float | None = None,
    memory: ArrayLike = 2000.0,
    n_states: int | None = None,
    n_inputs: int | None = None,
) -> Controller:
    """A controller that learns a plant while it controls it.

    Args:
        cost: `quadratic_cost(Q, R)` with R positive definite, or any JAX function r(x, u) of shapes (n,) and (m,)
            that returns a number. It is given the state's distance from the reference.
        u_min: The lowest action: one number, or shape (m,). No limit by default.
        u_max: The highest action, likewise.
        probe: The size of the test signal, in input units: one number, or shape (m,). By default 5% of the range
            between the bounds, or 1 without them. 0 turns it off. While an action is more than 20 probes away from
            its steady value, the signal is a twentieth of that distance instead.
        offset: Learn the constant c in x⁺ = Ax + Bu + c. Turn it off if x = 0, u = 0 is known to be an equilibrium.
        lags: The past outputs and inputs to add to the state, for hidden states, dead time or sensor noise. With "auto"
            the data choose how many of up to `max_lags` matter. By default 0, or those of the prior.
        horizon: The stack's length.
        objective: "rollout" (running costs and a terminal Q), "stacked" (a sum of Q) or "running" (adaptive MPC).
        u0: The input that holds the plant now: one number, or shape (m,). Learning starts around it, and the action
            returns to it when the sensors are lost. By default 0, or the nearest bound. `applied` on an episode's
            first call takes its place.
        max_lags: The most lags for `lags="auto"`; by default 48 / (n + m). It must cover the dead time.
        discount: The factor, in (0, 1], by which each further step counts less.
        prior: A model to start from: (A, B), (A, B, c), a learnt or loaded model, or a state space or transfer
            function of python-control or SciPy, whose outputs are the measurements.
        prior_weight: How many samples the prior is worth.
        dt: The sample period, for a prior that is a continuous system.
        memory: About how many samples the filter averages over while the plant stays the same.
        n_states: n, for a custom cost. `simulate` and `monte_carlo` can take it from the plant.
        n_inputs: m, likewise.
    """
    n, m = declared_sizes(cost, n_states, n_inputs)
    if isinstance(cost, QuadraticCost):
        checks.weight_matrix("R", cost.R, definite=True)
    offset = checks.switch("offset", offset)
    known = None if prior is None else conversion.read_prior(prior, dt, n, m)
    lags = _lags(lags, max_lags, known)
    held = None
    horizon = checks.count("horizon", horizon, most=limits.HORIZON)
    prior_weight = checks.scalar("prior_weight", prior_weight, positive=True)
    if known is not None:
        assert lags is not None
        prior_weight = jnp.where(conversion.unexcited_signals(prior, known), jnp.minimum(prior_weight, 1), prior_weight)
        if u0 is None and getattr(prior, "unexcited", None) is not None:
            held = getattr(prior, "usual_input", None)
        prior, n, m = conversion.padded_rows(known, lags), known.n, known.m
        if not offset and known.has_offset:
            raise ValueError("the prior has an offset, which offset=False would drop")
    for name, setting in (("u_min", u_min), ("u_max", u_max), ("probe", probe), ("u0", u0)):
        if m is None and setting is not None and (size := len(checks.flat(name, setting))) > 1:
            m = size

    lower, upper = _bounds(u_min, u_max, m)
    u0 = _resting_input(u0, held, lower, upper, m)
    limited = jnp.isfinite(upper - lower) & (upper > lower)
    usual = jnp.where(limited, PROBE_SHARE * (jnp.where(limited, upper, 0) - jnp.where(limited, lower, 0)), 1.0)
    probe = usual if probe is None else checks.per_channel("probe", probe, m, least=0)
    discount = checks.scalar("discount", discount, positive=True, most=1)
    estimator = ArxFilter(
        input_scale=jnp.where(probe > 0, probe, usual),
        u0=u0,
        prior=prior,
        prior_weight=prior_weight,
        memory=checks.scalar("memory", memory, least=10),
        lags=lags,
        offset=offset,
    )
    actor = BoundedActor(
        lower, upper, u0, probe, discount, OBJECTIVES[checks.choice("objective", objective, OBJECTIVES)], horizon
    )
    return verified(Controller(as_pytree(cost), estimator, RiccatiCritic(), actor, n, m))


def _lags(lags: int | str | None, max_lags: int | None, prior: conversion.Prior | None) -> int | None:
    """The lags in the state; None if they wait for the sizes."""
    if not isinstance(lags, str):
        if max_lags is not None:
            raise ValueError(f'max_lags is only for lags="auto", got lags={lags}')
        return checks.count("lags", (prior.lags if prior else 0) if lags is None else lags, least=0, most=limits.LAGS)
    if lags != "auto":
        raise ValueError(f'lags must be a whole number or "auto", got {lags!r:.60}')
    if max_lags is not None:
        return checks.count("max_lags", max_lags, least=prior.lags if prior else 0, most=limits.LAGS)
    return None if prior is None else max(prior.lags, auto_lags(prior.n, prior.m))


def _resting_input(u0: ArrayLike | None, default: ArrayLike | None, lower: Array, upper: Array, m: int | None) -> Array:
    if u0 is None:
        return jnp.clip(checks.per_channel("u0", 0 if default is None else default, m), lower, upper)
    u0 = checks.per_channel("u0", u0, m)
    if not checks.is_traced((u0, lower, upper)) and np.any((np.asarray(u0) < lower) | (np.asarray(u0) > upper)):
        raise ValueError(f"u0 must lie between u_min and u_max: got {u0}, outside {lower} to {upper}")
    return u0


def _bound(name: str, value: ArrayLike, m: int | None) -> Array:
    value = checks.real(name, value)
    xp: Any = jnp if checks.is_traced(value) else np
    return checks.per_channel(
        name, xp.where(abs(value) >= UNBOUNDED, xp.copysign(np.inf, value), value), m, infinite=True
    )


def _bounds(u_min: ArrayLike | None, u_max: ArrayLike | None, m: int | None) -> tuple[Array, Array]:
    lower = _bound("u_min", -np.inf if u_min is None else u_min, m)
    upper = _bound("u_max", np.inf if u_max is None else u_max, m)
    if not checks.is_traced((lower, upper)):
        low, high = np.asarray(lower), np.asarray(upper)
        if np.any((low > high) | (low == np.inf) | (high == -np.inf)):
            raise ValueError(f"u_min and u_max leave no action between them: got {low} and {high}")
    return lower, upper
