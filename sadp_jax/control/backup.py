"""Keep a trusted controller in charge until the learner has earned its place: a Simplex architecture (Sha, 2001)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sadp_jax import checks
from sadp_jax.control.parts import Offer
from sadp_jax.control.report import StepInfo
from sadp_jax.pytree import as_pytree, pytree

PROBATION = 20  # untroubled steps before the learner takes over; twice as many each time that it has handed back
LONGEST_PROBATION = 640
HANDOVER = 10  # steps over which the action passes from one to the other


class Supervision(NamedTuple):
    """The supervisor's state."""

    inner: Any  # the backup's own, or None for a function
    untroubled: Array  # steps that count towards the probation, and then through the handover
    probation: Array
    probe: Array  # (m,): what was added to the last action


@pytree
class Supervisor:
    """Chooses between a learner and its backup, which is a function (y, reference) -> u or a `Controller`."""

    backup: Any

    @property
    def has_state(self) -> bool:
        return hasattr(self.backup, "step")

    def init(self, key: Array, m: int) -> Supervision:
        inner = self.backup.init(key) if self.has_state else None
        return Supervision(inner, jnp.zeros((), jnp.int32), jnp.array(PROBATION, jnp.int32), jnp.zeros(m))

    def reset(self, state: Supervision) -> Supervision:
        inner = self.backup.reset(state.inner) if self.has_state else None
        return state._replace(inner=inner, probe=jnp.zeros_like(state.probe))

    def update(
        self, state: Supervision, reference: Array, previous: Array, proposed: Array, offer: Offer, info: StepInfo
    ) -> tuple[Supervision, Array, StepInfo]:
        """The action, given the learner's `proposed` one."""
        inner, reference = None, jnp.clip(reference, offer.constraints.y_min, offer.constraints.y_max)
        if self.has_state:  # it is told what was applied, so that its integrator follows the learner
            inner, u, told = self.backup.step(state.inner, offer.y, reference, previous - state.probe)
            u = jnp.where(told.blind & info.blind, offer.rest, u)  # type: ignore[attr-defined]
        else:
            u = jnp.asarray(self.backup(offer.y, reference), float).reshape(-1)
        u = jnp.where(jnp.isfinite(u), u, offer.rest)

        failing = offer.lost | info.blind | info.fallback | info.runaway | info.too_short  # type: ignore[attr-defined]
        in_charge = state.untroubled > state.probation
        earning = in_charge | (offer.proven & ~info.surprised & ~info.missing)
        untroubled = jnp.where(failing, 0, jnp.minimum(state.untroubled + earning, state.probation + HANDOVER))
        probation = jnp.minimum(state.probation * (1 + (failing & in_charge)), LONGEST_PROBATION)
        share = jnp.clip((untroubled - probation).astype(float) / HANDOVER, 0, 1)  # int32 divides to float32

        probed, plain = offer.admit(u, share == 0, previous - state.probe)
        action = jnp.where(share == 1, proposed, probed + share * (proposed - probed))
        info = info._replace(
            backup=share < 1,  # type: ignore[call-arg]
            probing=jnp.where(share == 0, (probed != plain).any(), info.probing),
            saturated=jnp.where(share == 0, (plain != u).any(), info.saturated),
            unreachable=info.unreachable & (share == 1),
        )
        return Supervision(inner, untroubled, probation, probed - plain), action, info


def supervisor(backup: Any) -> Supervisor | None:
    """For the argument `backup`."""
    if backup is not None and not hasattr(backup, "step"):
        if not callable(backup):
            raise ValueError(f"backup must be a function (y, reference) -> u or a controller, got {backup!r:.60}")
        backup = as_pytree(backup)
    if getattr(backup, "n_disturbances", 0):
        raise ValueError("backup is given only y and the reference, so it cannot have n_disturbances")
    return None if backup is None else Supervisor(backup)


def require_action(backup: Any, n: int, m: int) -> None:
    """Refuse a function that does not return m numbers."""
    shape = checks.output_shape("backup", backup, n, n, letters=("y", "reference"))
    if shape not in ((m,), (m, 1), (1, m)) and (shape, m) != ((), 1):
        raise ValueError(f"backup must return an action of shape ({m},), got shape {shape}")
