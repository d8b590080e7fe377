"""Turn the contents of an older agent file into those of the present version."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from sadp_jax.agent import stored
from sadp_jax.control.controller import ControllerState
from sadp_jax.control.estimators.arx import fit
from sadp_jax.control.schemes import CONSTRAINTS
from sadp_jax.control.specification import UNBOUNDED
from sadp_jax.models.history import History

Arrays = dict[str, Any]
SETTLING = 30  # refits, in which the prior adapts to the stored data

_RENAMED_IN_2 = {
    "state.actor.stream": "probe.stream",
    "state.actor.step": "probe.step",
    "state.actor.held": "probe.held",
    "state.actor.value": "watch.objective",
    "state.actor.losing": "watch.losing_steps",
    "state.model.noise": "model.noise_variance",
    "state.model.streak": "past.complete_readings",
    "state.model.motion": "past.motion",
    "state.model.usual_input": "past.mean_input",
    "state.model.centred": "level.is_placed",
    "state.model.alarms": "tests.cusum",
    "state.model.proof": "tests.input_support",
    "state.model.evidence.squares": "data.residual_squares",
}


def state_of_version_2(old: Arrays, like: Arrays) -> Arrays:
    """What version 3 has besides, or in another form. `like` has the leaves of a state of the same controller."""
    new = {}
    for prefix in (name.removesuffix("actor.action") for name in like if name.endswith("actor.action")):
        own = {name.removeprefix(prefix): value for name, value in old.items() if name.startswith(prefix)}
        known = dict.fromkeys(stored.SINCE_3.values(), 0) | _known_in_version_2(own, old["actor.action"])
        for name, value in known.items():
            if (leaf := like.get(prefix + name)) is not None and (name not in own or name == "past.missed_readings"):
                new[prefix + name] = np.broadcast_to(value, leaf.shape).astype(leaf.dtype)
    return new


def _known_in_version_2(old: Arrays, action: np.ndarray) -> Arrays:
    """For one controller, which may be another's backup."""
    steps: Any = old.get("stall.steps", old.get("watch.resting_steps", 0))
    known: Arrays = dict.fromkeys(("pid.applied", "trust.mean", "responsive.applied"), action)
    known |= {"stall.steps": steps, "stall.furthest": steps, "probe.last": old.get("supervisor.probe", 0)}
    known["sizeprobe.grown"] = bool(old.get("probe.step", 0) or old.get("plans.step", 0))
    if "model.coefficients" in old:
        history = History.of(len(old["model.coefficients"]), len(old["past.state"]), len(old["past.mean_input"]))
        known |= _of_root(history, old["model.covariance_root"])
    if "plans.streams" in old and "plans.step" in old:  # the nonlinear actor kept the probe's stream with its own
        known["plans.stream"], known["probe.stream"] = old["plans.streams"]
        known["probe.step"] = old["plans.step"]
    if "past.missed_readings" in old:  # a PID or an LQR counted them for all outputs at once
        known |= {"past.missed_readings": old["past.missed_readings"], "past.first_input": 0}
        known["pid.started"] = known["pid.measurement_age"] = old.get("past.first_readings", 0) > 0
    return known


def _of_root(history: History, root: Any) -> Arrays:
    return {"model.coefficient_variances": (root**2).sum(1), "model.summed_input_errors": fit.sum_errors(history, root)}


def settings_of_version_1(old: Arrays) -> Arrays:
    """The controller's description. A setting that is left out was not stored, and is not compared."""
    found = {name.removeprefix("controller."): value for name, value in old.items() if name.startswith("controller.")}
    found["kind"] = np.asarray("practical" if old["controller.estimator"] == "SquareRootFilter" else "published")
    unused = dict.fromkeys((*CONSTRAINTS.split(), "backup"), "none") | {"preview": 0, "n_disturbances": 0}
    found |= {name: np.asarray(value) for name, value in unused.items()}
    if found["kind"] == "practical":
        # The prior is part of the state, and a system is now converted with its C.
        del found["estimator.prior"], found["estimator.prior_weight"]
        for name in ("actor.u_min", "actor.u_max"):
            if (huge := np.isfinite(found[name]) & (np.abs(found[name]) >= UNBOUNDED)).any():
                found[name] = np.where(huge, np.copysign(np.inf, found[name]), found[name])
                found.pop("actor.probe", None)
    return found


def state_of_version_1(old: Arrays, controller: Any) -> Arrays:
    """The state by its present names. What version 1 did not have is as in a new state."""
    new = {stored.STATE.get(name.removeprefix("state"), name): value for name, value in old.items()}
    if old["controller.estimator"] != "SquareRootFilter":
        return new
    blank = jax.jit(type(controller).init)(controller, 0)
    history, offset = blank.model.history, controller.estimator.offset
    new |= {name: old[before] for before, name in _RENAMED_IN_2.items()} | _evidence(old, history, offset)
    x, u = old["state.model.x"], old["state.action"]
    new |= {
        "past.state_without_suspects": x,
        "past.regressors": np.r_[x, u],
        "omitted_lags.inputs": np.broadcast_to(u, blank.model.correlations.inputs.shape),
    }
    new |= {"trust.mean": u, "responsive.applied": u, "sizeprobe.grown": 1}
    leaves = [np.asarray(new.get(name, leaf), leaf.dtype) for name, leaf in stored.leaves(blank).items()]
    state = jax.tree.unflatten(jax.tree.structure(blank), leaves)
    return stored.leaves(_settled(state, np.broadcast_to(controller.estimator.input_scale, history.m)))


def _evidence(old: Arrays, history: History, offset: bool) -> Arrays:
    """Version 1 regressed y - centre - anchor·z on z = (x - origin, u, 1). The 1 becomes the running means."""
    (n, m, _), size = history, history.size + history.m
    data, anchor, root, centre, samples, freedom, trust = (
        np.asarray(old[f"state.model.{name}"], float)
        for name in (
            *("evidence.data", "evidence.anchor", "root", "centre"),
            *("evidence.samples", "evidence.freedom", "evidence.trust"),
        )
    )
    R, Z = np.split(data, [len(data)], 1)
    factor, means, variance = np.c_[R, Z + R @ anchor.T], np.zeros(size), 0.0
    if offset:
        factor = np.asarray(np.linalg.qr(np.c_[R[:, -1], R[:, :-1], factor[:, len(R) :]], "r"))
        factor *= np.where(np.diag(factor) < 0, -1, 1)[:, None]
        means, variance = np.r_[centre, np.zeros(m)][history.signal], 1 / jnp.finfo(old["state.action"].dtype).eps
        if factor[0, 0] > 0:
            means, variance = means + factor[0, 1 : size + 1] / factor[0, 0], factor[0, 0] ** -2
        factor = factor[1:, 1:]
    rows, root = np.c_[old["state.model.A"], old["state.model.B"]][:n], scipy.linalg.rq(root[:size], mode="economic")[0]
    return {
        "model.coefficients": rows,
        "model.covariance_root": root,
        **_of_root(history, root),
        "model.degrees_of_freedom": freedom.max(),
        "model.age": min(samples.max(), fit.Tuning().young),
        "data.factor": factor,
        "data.count": np.where(freedom > 0, freedom + size, np.maximum(samples - offset, 0)),
        "prior.mean": anchor[:, :size],
        "prior.is_informed": np.any(anchor[:, :size]),
        "prior.samples": np.full(n + m, trust),
        "level.regressors": means,
        "level.outputs": old["state.model.offset"][:n] + rows @ means,
        "level.variance": variance,
    }


@jax.jit
def _settled(state: ControllerState, probe: Any) -> ControllerState:
    """The same model, with a prior that suits its data, so that the next refit moves it little."""
    before = state.model.fit
    refit = partial(fit.refit, fit.Tuning(), state.model.history, probe)
    after = jax.lax.fori_loop(0, SETTLING, lambda _, found: refit(found), before)
    kept = before._replace(guess=after.guess, kernel=after.kernel, excitation=after.excitation)
    return state._replace(model=state.model._replace(fit=kept))
