"""The practical controller's settings, checked."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from sadp_jax import capacity, checks
from sadp_jax.control.actors.qp import QpActor
from sadp_jax.control.controller import Controller, declared_sizes, verified
from sadp_jax.control.cost import Cost, QuadraticCost
from sadp_jax.control.critics.riccati import RiccatiCritic
from sadp_jax.control.estimators.arx.filter import ArxFilter, auto_lags
from sadp_jax.control.estimators.arx.model import ArxModel
from sadp_jax.control.objectives import OBJECTIVES
from sadp_jax.control.rules.probe import BinaryProbe
from sadp_jax.control.rules.stall import Stall
from sadp_jax.control.rules.usual import usual_rules
from sadp_jax.control.schemes import SCHEMES, setting
from sadp_jax.control.specification import Specification, implied_size, interval, specify, usual_probe
from sadp_jax.control.targets.steady_state import SteadyState
from sadp_jax.models import conversion
from sadp_jax.pytree import as_pytree

HORIZON = 4
LIMITED_HORIZON, BEYOND_LAGS = 10, 6  # a limit is seen only within the stack, which must outlast the dead time


def controller(
    cost: Cost,
    u_min: ArrayLike | None = None,
    u_max: ArrayLike | None = None,
    probe: ArrayLike | None = None,
    offset: bool = True,
    lags: int | str | None = None,
    horizon: int | None = None,
    objective: str = "rollout",
    *,
    u0: ArrayLike | None = None,
    max_lags: int | None = None,
    y_min: ArrayLike | None = None,
    y_max: ArrayLike | None = None,
    du_max: ArrayLike | None = None,
    move_weight: ArrayLike | None = None,
    preview: int = 0,
    n_disturbances: int = 0,
    backup: Any = None,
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
            between the bounds, or 1 without them. 0 turns it off.
        offset: Learn the constant c in x⁺ = Ax + Bu + c. Turn it off if x = 0, u = 0 is known to be an equilibrium.
        lags: The past outputs and inputs to add to the state, for hidden states, dead time or sensor noise. With "auto"
            the data choose how many of up to `max_lags` matter. By default 0, or those of the prior: "auto" for
            a model that was identified with it.
        horizon: The stack's length. By default 4; with `y_min`, `y_max` or `du_max`, 6 more than the lags and at least
            10. A limit is seen only this far ahead, so it must cover the dead time and the time needed to stop.
        objective: "rollout" (running costs and a terminal Q), "stacked" (a sum of Q) or "running" (adaptive MPC).
        u0: The input that holds the plant now: one number, or shape (m,). Learning starts around it, and the action
            returns to it when the sensors are lost. By default it is `applied` on an episode's first call, or
            else 0 or the nearest bound.
        max_lags: The most lags for `lags="auto"`; by default 48 / (n + m + n_disturbances). It must cover the
            dead time.
        y_min: The lowest value of each measurement: one number, or shape (n,) with -inf for a free one. It is kept with
            a margin whenever the model says that it can be, and otherwise broken as little as possible.
        y_max: The highest, likewise.
        du_max: The largest change of an action in one step, probe included: one number, or shape (m,).
        move_weight: S in a further cost ½ΔuᵀSΔu on those changes: a number, a diagonal or a matrix.
        preview: How many future rows the reference may have.
        n_disturbances: How many measured signals act on the plant but cannot be set. In a prior or a learnt model
            they are the last inputs.
        backup: A JAX function (y, reference) -> u, or a controller such as `pid`. It drives, with the probe added,
            until the model has proved good, and again whenever that fails.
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
    k = checks.count("n_disturbances", n_disturbances, least=0, most=capacity.INPUTS)
    if (learnt := getattr(prior, "n_disturbances", 0)) not in (0, k):
        raise ValueError(f"n_disturbances must be {learnt}, like the prior's, got {k}")
    known = None if prior is None else conversion.read_prior(prior, dt, n, m and m + k)
    lags = _lags("auto" if lags is None and getattr(prior, "auto_lags", False) else lags, max_lags, known)
    held: Any = 0
    prior_weight = checks.scalar("prior_weight", prior_weight, positive=True)
    if known is not None:
        assert lags is not None
        prior_weight = jnp.where(conversion.unexcited_signals(prior, known), jnp.minimum(prior_weight, 1), prior_weight)
        n, m = (
            known.n,
            checks.count("the prior's number of inputs, less n_disturbances,", known.m - k, most=capacity.INPUTS),
        )
        if getattr(prior, "unexcited", None) is not None and getattr(prior, "usual_input", None) is not None:
            held = prior.usual_input[:m]
        _warn_of_periods(dt or getattr(prior, "dt", None), backup)
        prior = conversion.padded_rows(known, lags)
        if not offset and known.has_offset:
            raise ValueError("the prior has an offset, which offset=False would drop")
    n = implied_size(n, y_min=y_min, y_max=y_max)
    m = implied_size(m, u_min=u_min, u_max=u_max, probe=probe, u0=u0, du_max=du_max, move_weight=move_weight)

    usual = usual_probe(SCHEMES["practical"].probe_share, *(bounds := interval("u", u_min, u_max, m)))
    own = {"default_u0": held, "probe": usual if probe is None else probe, "move_weight": move_weight}
    spec = specify((n, m), bounds, u0, du_max, discount=discount, y_limits=(y_min, y_max), **own)
    xp = checks.namespace(spec, usual)
    input_scale = xp.where(xp.asarray(spec.probe) > 0, spec.probe, usual)
    estimator = ArxFilter(
        input_scale=jnp.asarray(input_scale if spec.du_max is None else xp.minimum(input_scale, spec.du_max)),
        u0=spec.u0,
        prior=prior,
        prior_weight=prior_weight,
        memory=checks.scalar("memory", memory, least=10),
        lags=lags,
        offset=offset,
        n_disturbances=k,
    )
    horizon = _horizon(horizon, spec, estimator.history(n or 1, m or 1).lags, m or 1)
    actor = QpActor(OBJECTIVES[checks.choice("objective", objective, OBJECTIVES)], horizon)
    preview = checks.count("preview", preview, least=0, most=capacity.PREVIEW)
    rules = usual_rules(Stall(), BinaryProbe(), backup)
    parts = as_pytree(cost), estimator, RiccatiCritic(), actor
    return verified(Controller[ArxModel](*parts, n, m, "practical", spec, SteadyState(), rules, preview, k))


def _warn_of_periods(period: Any, backup: Any) -> None:
    try:
        own = setting(backup, "actor.law.dt")
    except AttributeError:  # only a PID knows its period
        return
    if period and period is not True and not checks.is_traced((own, period)) and not np.isclose(own, period, 0.01, 0):
        warnings.warn(
            f"the backup has dt = {float(own):g}, but the prior has dt = {period:g}: give it the sample period, "
            "or its integral and derivative action are too strong or too weak by that ratio",
            stacklevel=3,
        )


def _lags(lags: int | str | None, max_lags: int | None, prior: conversion.Prior | None) -> int | None:
    """The lags in the state; None if they wait for the sizes."""
    if not isinstance(lags, str):
        if max_lags is not None:
            raise ValueError(f'max_lags is only for lags="auto", got lags={lags}')
        return checks.count("lags", (prior.lags if prior else 0) if lags is None else lags, least=0, most=capacity.LAGS)
    if lags != "auto":
        raise ValueError(f'lags must be a whole number or "auto", got {lags!r:.60}')
    if max_lags is not None:
        return checks.count("max_lags", max_lags, least=prior.lags if prior else 0, most=capacity.LAGS)
    return None if prior is None else max(prior.lags, auto_lags(prior.n, prior.m))


def _horizon(horizon: int | None, spec: Specification, lags: int, m: int) -> int:
    if horizon is not None:
        return checks.count("horizon", horizon, most=capacity.HORIZON)
    if spec.y_min is None and spec.du_max is None:
        return HORIZON
    return min(max(LIMITED_HORIZON, lags + BEYOND_LAGS), capacity.STACK // m)
