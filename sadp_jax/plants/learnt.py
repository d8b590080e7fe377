"""A learnt linear model as a plant, to try controllers on before they meet the real one."""

from typing import Any

import numpy as np
from jax import Array

from sadp_jax import checks
from sadp_jax.models.history import History
from sadp_jax.models.linear import LinearModel
from sadp_jax.plants.plant import LinearDynamics, Plant, from_function
from sadp_jax.plants.signals import load_schedule
from sadp_jax.pytree import pytree


@pytree
class AffineDynamics:
    """x⁺ = Ax + Bu + c."""

    linear: LinearDynamics
    offset: Array

    def __call__(self, x: Array, u: Array) -> Array:
        return self.linear(x, u) + self.offset


def from_model(model: LinearModel, **options: Any) -> Plant:
    """A plant from the `LinearModel` of `identify` or of an agent, with its offset, lags and disturbances.

    Its states are the model's, past values included, and its outputs are the measurements. Without `x0` it starts at
    rest under `u0`. That, and the `load` of a model with disturbances, are the log's means by default. The options are
    those of `from_function`.
    """
    if not isinstance(model, LinearModel):
        raise ValueError(f"model must be a LinearModel, got {type(model).__name__}; from_function takes any function")
    if refused := options.keys() & {"output", "n_disturbances"}:
        raise ValueError(f"a model has its own outputs and disturbances, and takes no {min(refused)}")
    (size, inputs), k = model.B.shape, model.n_disturbances
    history, m = History.with_lags(size, inputs, model.lags), inputs - k
    usual = np.zeros(inputs) if model.usual_input is None else model.usual_input
    options = {"u0": usual[:m], "load": usual[None, m:] if k else None} | options
    if options.get("x0") is None:
        load = load_schedule(options["load"], k) if k else None
        held = np.r_[checks.per_channel("u0", options["u0"], m), np.zeros(k) if load is None else load[0]]
        options["x0"] = _rest(model, history, held)
    linear = LinearDynamics(checks.square("A", model.A), checks.matrix("B", model.B, size))
    dynamics = AffineDynamics(linear, checks.vector("offset", model.offset, size))
    output = np.eye(history.n, size) if model.lags else None
    return from_function(dynamics, n_inputs=m, n_disturbances=k, output=output, **options)


def _rest(model: LinearModel, history: History, held: np.ndarray) -> np.ndarray:
    n = history.n
    sums = np.c_[model.A, model.B][:n] @ np.eye(n + history.m)[history.signal]
    leak, push = np.eye(n) - sums[:, :n], sums[:, n:] @ held + model.offset[:n]
    y = np.linalg.lstsq(leak, push, rcond=1e-13)[0]
    if np.abs(leak @ y - push).max() > 1e-6 * np.abs(push).max():
        raise ValueError("the model integrates u0, so it cannot start at rest under it: give x0 as well")
    return np.r_[y, held][history.signal][: history.size]
