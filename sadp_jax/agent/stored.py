"""The names under which an agent's file holds a state and a controller's settings.

The code's own names may change. These may not, unless `migrations` goes with it.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from sadp_jax.control import schemes
from sadp_jax.control.controller import ControllerState, known_sizes

if TYPE_CHECKING:  # it imports optax, which an agent may never need
    from sadp_jax.control.published.actor import GradientActor

# The place of a leaf in `ControllerState`, and its stored name. Any other leaf is a user's, and goes by its place.
STATE = {
    ".weights": "critic.weights",
    ".stack": "actor.stack",
    ".action": "actor.action",
    # The published filter.
    ".model.A": "model.A",
    ".model.B": "model.B",
    ".model.covariance": "model.covariance",
    ".model.x": "past.state",
    ".model.past": "past.window",
    ".model.started": "past.started",
    # The practical one.
    ".model.fit.rows": "model.coefficients",
    ".model.fit.root": "model.covariance_root",
    ".model.fit.noise": "model.noise_variance",
    ".model.fit.freedom": "model.degrees_of_freedom",
    ".model.fit.excitation": "model.input_information",
    ".model.fit.age": "model.age",
    ".model.fit.data.factor": "data.factor",
    ".model.fit.data.squares": "data.residual_squares",
    ".model.fit.data.samples": "data.count",
    ".model.fit.guess": "prior.mean",
    ".model.fit.informed": "prior.is_informed",
    ".model.fit.worth": "prior.samples",
    ".model.fit.kernel.size": "prior.log_size",
    ".model.fit.kernel.decay": "prior.log_decay",
    ".model.fit.kernel.own": "prior.own_variance",
    ".model.level.z": "level.regressors",
    ".model.level.y": "level.outputs",
    ".model.level.variance": "level.variance",
    ".model.level.bias": "level.tracking_signal",
    ".model.level.mobility": "level.mobility",
    ".model.placed": "level.is_placed",
    ".model.readings.x": "past.state",
    ".model.readings.shadow": "past.state_without_suspects",
    ".model.readings.suspects": "past.suspects",
    ".model.readings.streak": "past.complete_readings",
    ".model.readings.doubt": "past.prediction_drift",
    ".model.readings.last": "past.regressors",
    ".model.readings.motion": "past.motion",
    ".model.readings.largest_motion": "past.largest_motion",
    ".model.readings.recent_input": "past.mean_input",
    ".model.first_input": "past.first_input",
    ".model.tests.cusum": "tests.cusum",
    ".model.tests.support": "tests.input_support",
    ".model.tests.opening": "tests.opening",
    ".model.correlations.inputs": "omitted_lags.inputs",
    ".model.correlations.cross": "omitted_lags.products",
    ".model.correlations.squares": "omitted_lags.squares",
    ".model.correlations.moves": "omitted_lags.output_moves",
    ".model.correlations.alarm": "omitted_lags.alarm",
    ".model.correlations.suspicious": "omitted_lags.is_suspected",
    ".actor.rules['binaryprobe'].stream": "probe.stream",
    ".actor.rules['binaryprobe'].step": "probe.step",
    ".actor.rules['binaryprobe'].held": "probe.held",
    ".actor.rules['runaway'].value": "watch.objective",
    ".actor.rules['runaway'].steps": "watch.losing_steps",
    ".actor.rules['stall'].steps": "stall.steps",
    ".model.disturbances.value": "disturbances.last",
    ".model.disturbances.seen": "disturbances.seen",
    ".model.disturbances.scale": "disturbances.scale",
    # The PID and the LQR.
    ".model.missed": "past.missed_readings",
    ".model.seen": "past.first_readings",
    ".actor.integral": "pid.integral",
    ".actor.wanted": "pid.unlimited_action",
    ".actor.y": "pid.measurement",
    ".actor.rate": "pid.derivative",
    # The handover to a backup. The backup's own state has these same names, after "backup.".
    ".backup.untroubled": "supervisor.untroubled_steps",
    ".backup.probation": "supervisor.probation",
    # The nonlinear one, where it differs.
    ".model.basis.centre": "features.centre",
    ".model.basis.spread": "features.spread",
    ".model.basis.known_sizes": "features.sizes",
    ".model.fit.weights": "model.weights",
    ".model.fit.motion": "data.mean_squared_change",
    ".model.fit.scales": "prior.scales",
    ".model.fit.fast": "model.is_fast",
    ".model.fit.traits": "prior.log_group_relevance",
    ".model.fit.turn": "prior.turn",
    ".model.belief.x": "past.state",
    ".model.belief.covariance": "past.state_covariance",
    ".model.y": "past.reading",
    ".model.streak": "past.complete_readings",
    ".model.u": "past.input",
    ".model.moves": "past.input_moves",
    ".model.extent": "data.extent",
    ".model.leverage": "past.leverage",
    ".model.bias": "past.mean_residual",
    ".model.outliers": "tests.outlier_share",
    ".actor.planning.plans.path": "plans.paths",
    ".actor.planning.plans.actions": "plans.actions",
    ".actor.planning.plans.gains": "plans.gains",
    ".actor.planning.stream": "plans.stream",
    ".actor.planning.step": "plans.step",
    ".actor.rules['dither'].stream": "probe.stream",
    ".actor.rules['dither'].step": "probe.step",
}
# What older files do not have. It starts at 0, unless `migrations` knows better.
SINCE_3 = {
    ".model.fit.variances": "model.coefficient_variances",
    ".model.fit.sum_errors": "model.summed_input_errors",
    ".model.fit.news": "model.news",
    ".model.clock": "model.clock",
    ".model.readings.error": "past.error",
    ".model.error": "past.error",
    ".model.readings.surprises": "past.surprises",
    ".model.held.value": "held.reading",
    ".model.held.gap": "held.gap",
    ".model.held.period": "held.period",
    ".model.held.sparseness": "held.sparseness",
    ".model.doubt": "told.doubt",
    ".model.outage": "told.outage",
    ".model.disconnected": "told.disconnected",
    ".actor.applied": "pid.applied",
    ".actor.started": "pid.started",
    ".actor.age": "pid.measurement_age",
    ".actor.probe": "probe.last",
    ".actor.rules['binaryprobe'].run": "probe.run",
    ".actor.rules['runaway'].y": "watch.outputs",
    ".actor.rules['stall'].gap": "stall.gap",
    ".actor.rules['stall'].furthest": "stall.furthest",
} | {
    f".actor.rules['{rule}'].{field}": f"{rule}.{field}"
    for rule, fields in {
        "sizeprobe": "grown tried enlarged y unseen",
        "trust": "share usual mean effect",
        "responsive": "rows output x means sums reference applied watched tested ignored dead",
    }.items()
    for field in fields.split()
}
STATE |= SINCE_3


def _name(place: str) -> str:
    if place.startswith(".backup.inner"):
        return f"backup.{_name(place.removeprefix('.backup.inner'))}"
    return STATE.get(place, f"state{place}")


def leaves(state: ControllerState) -> dict[str, Any]:
    """The leaves of a state in their order, by their stored names."""
    places = ((jax.tree_util.keystr(path), leaf) for path, leaf in jax.tree.leaves_with_path(state))
    return {_name(place): leaf for place, leaf in places}


def _values(function: Any, n: int, m: int, *, in_pairs: bool) -> Any:
    """A function is known by what it returns, so moving or renaming it does no harm."""
    # Along each axis and each pair of axes, so that a large weight cannot hide a small one.
    axes, (rows, columns) = np.eye(n + m), np.triu_indices(n + m)
    pairs = axes[rows] + axes[columns] if in_pairs else axes
    points = np.concatenate([0.35 * pairs, np.outer([0.1, -1.3, 11.0], np.cos(np.arange(1, n + m + 1)))])
    return jax.lax.map(lambda z: function(z[:n], z[n:]), points)


def _first_change(actor: "GradientActor", m: int) -> Any:
    stack, optimizer = jnp.ones((actor.horizon, m)), actor.transformation()
    return optimizer.update(stack / 3, optimizer.init(stack), stack, value=1.0, grad=stack / 3, value_fn=jnp.sum)[0]


def settings(controller: Any) -> Iterator[tuple[str, Any]]:
    """Each setting that a state depends on, as something that NumPy can store."""
    (n, m), scheme = known_sizes(controller), schemes.SCHEMES[controller.scheme]
    yield from {
        "precision": jnp.result_type(float).name,
        "kind": scheme.kind,
        "n_states": n,
        "n_inputs": m,
    }.items()
    yield "cost", _values(controller.cost, n, m, in_pairs=True)
    special: dict[str, Callable[[], Any]] = {
        "actor.objective": lambda: getattr(objective := controller.actor.objective, "__name__", objective),
        "actor.optimizer": partial(_first_change, controller.actor, m),
    }
    for name in scheme.stored.split():
        try:
            value = special[name]() if name in special else schemes.setting(controller, name)
        except AttributeError:  # a user's own part
            continue
        yield name, "none" if value is None else _values(value, n, m, in_pairs=False) if callable(value) else value
    rule = next((rule for rule in controller.rules if rule.name == "backup"), None)
    if rule and rule.has_state:
        yield "backup", "controller"
        yield from ((f"backup.{name}", value) for name, value in settings(rule.backup))
    else:
        yield "backup", _values(rule.backup, n, n, in_pairs=False) if rule else "none"
