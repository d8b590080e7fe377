"""The Kalman filter over a window of transitions (section 3 of the paper)."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.interfaces import Estimator
from sadp_jax.control.problem import Evidence, Problem
from sadp_jax.control.report import Report
from sadp_jax.control.specification import Specification
from sadp_jax.models.linear import LinearModel
from sadp_jax.pytree import pytree, select, static


class WindowModel(NamedTuple):
    """x⁺ = Ax + Bu. The paper's covariance of the rows of [A B], one after another, is I ⊗ `covariance`."""

    A: Array  # (n, n)
    B: Array  # (n, m)
    covariance: Array  # (n + m, n + m)
    x: Array  # (n,), the last measurement
    past: Array  # (window - 1, n + m), the earlier (y, u), oldest first; a row of zeros has no effect
    started: Array

    @property
    def offset(self) -> Array:
        """The published model has no constant term."""
        return jnp.zeros_like(self.x)

    def step(self, x: Array, u: Array) -> Array:
        return linalg.dot(self.A, x) + linalg.dot(self.B, u)

    def evidence(self, spec: Specification) -> Evidence:
        return Evidence(self.x, jnp.zeros(len(self.x), bool), spec.u0)


@pytree
class Reference:
    """The target is the reference under no input. The model is linear, so it only gains a constant there."""

    def aim(self, problem: Problem[WindowModel]) -> Problem[WindowModel]:
        drift = linalg.dot(problem.model.A, problem.reference) - problem.reference
        return replace(problem, predict=lambda x, u: problem.model.step(x, u) + drift)


@pytree
class WindowFilter(Estimator[WindowModel]):
    """P ← P + qI, then one correction with the whole window as a measurement of covariance ρI."""

    drift: Array  # q
    noise: Array  # ρ
    initial_covariance: Array
    window: int = static()

    def init(self, n: int, m: int) -> WindowModel:
        covariance = self.initial_covariance * jnp.eye(n + m)
        past = jnp.zeros((self.window - 1, n + m))
        return WindowModel(jnp.zeros((n, n)), jnp.zeros((n, m)), covariance, jnp.zeros(n), past, jnp.array(False))

    def update(self, model: WindowModel, y: Array, u: Array) -> tuple[WindowModel, Report]:
        n, size = len(y), len(model.covariance)
        Z = jnp.concatenate([model.past, jnp.where(model.started, jnp.concatenate([model.x, u]), 0)[None]])
        Y = jnp.concatenate([Z[1:, :n], y[None]])
        # Summing the window afresh costs a few operations more than running sums, and no error builds up.
        ZZ, YZ = linalg.dot(Z.T, Z), linalg.dot(Y.T, Z)

        predicted = model.covariance + linalg.diagonal_matrix(jnp.full(size, self.drift))
        P = linalg.inverse_positive(linalg.inverse_positive(predicted) + ZZ * (1 / self.noise))
        theta = jnp.concatenate([model.A, model.B], 1)
        theta = theta + linalg.dot((YZ - linalg.dot(theta, ZZ)) * (1 / self.noise), P)
        P = select(model.started, P, model.covariance)
        return WindowModel(theta[:, :n], theta[:, n:], P, y, Z[1:], jnp.array(True)), Report()

    def model(self, state: WindowModel) -> WindowModel:
        return state

    def learnt(self, state: WindowModel) -> LinearModel:
        return LinearModel.of(state)

    def reset(self, model: WindowModel) -> WindowModel:
        return model._replace(past=jnp.zeros_like(model.past), started=jnp.array(False))
