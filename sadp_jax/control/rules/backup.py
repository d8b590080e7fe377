"""Keep a trusted controller in charge until the learner has earned its place: a Simplex architecture (Sha, 2001)."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import checks
from sadp_jax.control.controller import sized
from sadp_jax.control.interfaces import Rule, Sizes
from sadp_jax.control.problem import Decision, Model, Problem
from sadp_jax.pytree import as_pytree, pytree, static
from sadp_jax.snapshot import snapshot


class Supervision(NamedTuple):
    """The rule's state."""

    inner: Any  # the backup's own, or None for a function
    untroubled: Array  # steps that count towards the probation, and then through the handover
    probation: Array


@pytree
class Backup(Rule[Model]):
    """Chooses between the learner's action and that of a function (y, reference) -> u or another controller."""

    backup: Any
    probation: int = static(default=20)  # untroubled steps before the learner takes over; doubled when it hands back,
    longest_probation: int = static(default=640)  # up to this
    handover: int = static(default=10)  # steps over which the action passes from one to the other

    @property
    def has_state(self) -> bool:
        return hasattr(self.backup, "step")

    def init(self, key: Array, sizes: Sizes) -> Supervision:
        inner = self.backup.init(key) if self.has_state else None
        return Supervision(inner, jnp.zeros((), jnp.int32), jnp.array(self.probation, jnp.int32))

    def reset(self, state: Supervision) -> Supervision:
        inner = self.backup.reset(state.inner) if self.has_state else None
        return state._replace(inner=inner)

    def sized(self, n: int, m: int) -> "Backup":
        if self.has_state:
            return replace(self, backup=sized(self.backup, n, m, "backup"))
        shape = checks.output_shape("backup", self.backup, n, n, letters=("y", "reference"))
        if shape not in ((m,), (m, 1), (1, m)) and (shape, m) != ((), 1):
            raise ValueError(f"backup must return an action of shape ({m},), got shape {shape}")
        return replace(self, backup=snapshot(self.backup, n, n))

    def apply(self, state: Supervision, problem: Problem[Model], decision: Decision) -> tuple[Supervision, Decision]:
        evidence, report, (inner, u) = problem.evidence, decision.report, self._ask(state.inner, problem)
        failing = evidence.failed | report.blind | report.fallback | report.runaway | report.too_short
        failing |= report.out_of_range
        in_charge = state.untroubled > state.probation
        earning = in_charge | (evidence.proven & jnp.logical_not(report.surprised | jnp.isnan(evidence.y).any()))
        untroubled = jnp.where(failing, 0, jnp.minimum(state.untroubled + earning, state.probation + self.handover))
        probation = jnp.minimum(state.probation * (1 + (failing & in_charge)), self.longest_probation)
        share = jnp.clip((untroubled - probation).astype(float) / self.handover, 0, 1)  # int32 divides to float32

        u = jnp.clip(u, *problem.spec.window(problem.previous))
        u = jnp.where(share == 1, decision.u, u + share * (decision.u - u))
        report = report._replace(backup=share < 1, unreachable=report.unreachable & (share == 1))
        return Supervision(inner, untroubled, probation), decision._replace(u=u, report=report)

    def _ask(self, inner: Any, problem: Problem[Model]) -> tuple[Any, Array]:
        """The backup's new state and its action. It is not sent beyond a limit."""
        y, rest = jnp.where(problem.evidence.lost, jnp.nan, problem.model.x[: problem.n]), problem.evidence.rest
        reference = jnp.clip(problem.references[0], problem.spec.y_min, problem.spec.y_max)
        if self.has_state:  # it is told what was applied, so that its integrator follows the learner
            inner, u, told = self.backup.step(inner, y, reference, problem.previous)
            u = jnp.where(told.blind & problem.resting, rest, u)
        else:
            u = jnp.asarray(self.backup(y, reference), float).reshape(-1)
        return inner, jnp.where(jnp.isfinite(u), u, rest)


def backup_rules(backup: Any) -> tuple[Backup, ...]:
    """For the argument `backup`."""
    if backup is not None and not hasattr(backup, "step"):
        if not callable(backup):
            raise ValueError(f"backup must be a function (y, reference) -> u or a controller, got {backup!r:.60}")
        backup = as_pytree(backup)
    if getattr(backup, "n_disturbances", 0):
        raise ValueError("backup is given only y and the reference, so it cannot have n_disturbances")
    return () if backup is None else (Backup(backup),)
