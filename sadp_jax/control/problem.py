"""What passes from part to part in one step: a model, the problem posed on it, and the decision."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.cost import Cost, evaluate, expand
from sadp_jax.control.imagination import Imagination
from sadp_jax.control.output_limits import Forecast, OutputLimits
from sadp_jax.control.report import Report
from sadp_jax.control.specification import Interval, Specification
from sadp_jax.models.dynamics import Dynamics

QFunction = Callable[[Array, Array], Array]


class Evidence(NamedTuple):
    """How far a model can be relied on. The defaults are those of a model that is taken as given."""

    y: Array  # (n,): the reading, with NaN for what is missing
    lost: Array  # (n,): this output has been missing for longer than its prediction can be trusted
    rest: Array  # (m,): the action for when nothing is known
    noise: Any = 0.0  # (n,): the variance of a one-step prediction's error
    error: Any = 0.0  # (n,): that of the last one, in standard deviations; 0 while the model is young
    effects: Any = 1.0  # (n, m): the most that a unit step of an input adds to the prediction of an output
    disturbed: Any = 0.0  # (n,): what the newest measured disturbances added to the last prediction
    samples: Any = 0.0  # that the model rests on
    tried: Any = True  # (m,): this input has been moved so much that an effect worth having would have shown
    known: Any = True  # (m,): it has shown its effect, or has been tried
    confirmed: Any = True  # (m,): since the last surprise, its moves have had their predicted effect
    opening: Any = False  # there are too few samples to plan with
    proven: Any = True  # the predictions have been good enough to take over from a backup
    failed: Any = False  # they have been bad enough to hand back
    too_short: Any = False  # there are signs that the model has too few lags
    revised: Any = True  # it may differ from the last step's


class Model(Protocol):
    """A prediction from the present state."""

    @property
    def x(self) -> Array:
        """The present state, shape (N,). It begins with the n outputs."""

    def step(self, x: Array, u: Array) -> Array:
        """The next state."""

    def evidence(self, spec: Specification) -> Evidence:
        """How far it can be relied on."""


M = TypeVar("M", bound=Model, covariant=True)
Same = TypeVar("Same", bound=Model)


class LinearQuadratic(NamedTuple):
    """A problem near its target, in z = (x, u)."""

    dynamics: Dynamics
    curvature: Array  # of the running cost, in the outputs and the inputs
    exact: bool  # whether that is the whole cost
    moves: tuple[Array, slice | None] | None = None  # S in ½ΔuᵀSΔu, and where x has the u before; without it Δu is u

    def _factors(self) -> tuple[np.ndarray, Array]:
        """E and C, with the cost ½(Ez)ᵀC(Ez). Ez has the outputs, the inputs and any moves."""
        n, m, unit = self.dynamics.history.n, self.dynamics.m, np.eye(self.dynamics.size + self.dynamics.m)
        if self.moves is None:
            return np.vstack([unit[:n], unit[-m:]]), self.curvature
        (S, before), zeros = self.moves, jnp.zeros((n + m, m))
        moves = unit[-m:] - (unit[before] if before else 0)
        return np.vstack([unit[:n], unit[-m:], moves]), jnp.block([[self.curvature, zeros], [zeros.T, S]])

    def curvature_in_z(self) -> Array:
        """That of the running cost and the moves together. As a sum of products, it need not be stored."""
        picks, curvature = self._factors()
        if len(picks.T) <= linalg.SMALL_PRODUCT or not self.dynamics.history.lags:
            own, moves = len(self.curvature), jnp.asarray(picks[len(self.curvature) :], float)
            return self.dynamics.weights(self.curvature) + linalg.outer_sum(
                moves, linalg.dot(curvature[own:, own:], moves)
            )
        return linalg.outer_sum(jnp.asarray(picks, float), linalg.dot(curvature, jnp.asarray(picks, float)))

    def weights_in_z(self) -> Array:
        """The diagonal of that."""
        picks, curvature = self._factors()
        return (picks * linalg.dot(curvature, jnp.asarray(picks, float))).sum(0)

    def cost(self, x: Array, u: Array) -> Array:
        """The running cost with the moves."""
        picks, curvature = self._factors()
        return linalg.symmetric_form(curvature, linalg.dot(jnp.asarray(picks, float), jnp.concatenate([x, u])))


@dataclass(frozen=True, eq=False)
class Problem(Generic[M]):
    """One step's control problem. `x`, `predict` and `cost` are in deviations from the target, and all else is not."""

    model: M
    spec: Specification
    evidence: Evidence
    asked: Cost  # the user's cost
    references: Array  # (preview + 1, n)
    sent: Array  # (m,): the last action
    applied: Array  # the same as the actuator applied it
    previous: Array  # and that without its probe
    stack: Array  # (H, m): the actions to start from
    x_target: Array  # (N,)
    u_target: Array  # (m,)
    x: Array  # the present state; with a move weight it ends with the previous action
    predict: Callable[[Array, Array], Array]  # the next such state
    cost: Cost  # the running cost, least at 0
    stage: Cost  # the running cost of the model's state and the action themselves
    resting: Array  # (m,): this input is held at `evidence.rest`, and is not planned
    authority: Interval | None = None  # narrower bounds for the plan, while learning starts gently
    damping: Array | None = None  # (m,): a further weight on the moves, while predictions fail
    local: LinearQuadratic | None = None  # if the target has it at hand
    hopeful: Array | bool = False  # the target is nearer to the reference than the model's steady gains say
    limits: OutputLimits | None = None
    path: Array | None = None  # (preview + 1, n + m): each step's own outputs and inputs to aim for, less the target's
    holding: Array | None = None  # (m,): the input at the target, as far as the model has data there
    scale: Array | float = 1.0  # how much `stage` varies over the ranges of the states, if they are known
    imagination: Imagination | None = None  # for a learnt critic

    @property
    def n(self) -> int:
        """The number of measurements."""
        return self.references.shape[1]

    @property
    def reference(self) -> Array:
        """The last one that is known, shape (n,)."""
        return self.references[-1]

    @property
    def shortfall(self) -> Array:
        """From the reference to the target, shape (n,)."""
        return self.x_target[: self.n] - self.reference

    @property
    def forecast(self) -> Forecast | None:
        """That of the limits, if there are any."""
        return self.limits.forecast if self.limits else None

    @property
    def weights(self) -> Array:
        """The cost's curvature for each measurement, shape (n,)."""
        if self.local is None:
            return linalg.diagonal(expand(self.asked, jnp.zeros(self.n), jnp.zeros_like(self.sent))[1])[: self.n]
        return linalg.diagonal(self.local.curvature)[: self.n]

    @property
    def bounds(self) -> Interval:
        """Those of the plan. An input that rests has no room, so that the others are planned around it."""
        lower, upper = self.authority or self.spec.bounds
        if len(self.resting) == 1:
            return lower, upper
        return jnp.where(self.resting, self.rest, lower), jnp.where(self.resting, self.rest, upper)

    @property
    def rest(self) -> Array:
        """The resting input, within the bounds."""
        return jnp.clip(self.evidence.rest, *self.spec.bounds)

    def linear_quadratic(self) -> LinearQuadratic:
        """The expansion of `predict` and `cost` at the target."""
        if self.local is not None:
            return self.local
        origin = jnp.zeros_like(self.x), jnp.zeros_like(self.u_target)
        rows = jnp.concatenate(jax.jacfwd(self.predict, (0, 1))(*origin), 1)
        return LinearQuadratic(Dynamics.without_lags(rows), expand(self.cost, *origin)[1], exact=False)


def pose(
    cost: Cost, spec: Specification, model: Same, references: Array, last: tuple[Array, Array, Array, Array]
) -> Problem[Same]:
    """The problem whose target is the reference under `u0`. `last` fills `sent` to `stack`."""
    n, reference = references.shape[1], references[-1]
    x_target = reference if len(model.x) == n else jnp.pad(reference, (0, len(model.x) - n))
    return Problem(
        model,
        spec,
        model.evidence(spec),
        cost,
        references,
        *last,
        x_target=x_target,
        u_target=spec.u0,
        resting=jnp.zeros(len(spec.u0), bool),
        x=model.x - x_target,
        predict=lambda x, u: model.step(x + x_target, u + spec.u0) - x_target,
        cost=lambda x, u: evaluate(cost, x[:n], u),
        stage=lambda x, u: evaluate(cost, x[:n] - reference, u),
    )


class Decision(NamedTuple):
    """An actor's plan, and the action as the rules have left it so far."""

    stack: Array  # (H, m)
    u: Array  # (m,): at first the stack's first row
    terms: Array  # (H,): of the objective
    value: Array  # J, their discounted sum
    report: Report = Report()
    states: Array | None = None  # (H + 1, N): those that the plan passes through, if the actor has them at hand
    idle: Any = False  # the stack only rests, as there is no model to plan with
    retest: Any = 0.0  # (m,): the size, in probes, of a test that a rule asks for
    probe: Any = 0.0  # (m,): the test signal to add to u; after `Constrain`, what has been added
    disconnected: Any = False  # an input does not reach the measurements, so the data are not the plant's own
    doubt: Any = 0.0  # from 0 to 1: how far the errors are those of the inputs' predicted effects, and no load's

    def flagged(self, **flags: Any) -> "Decision":
        """The same with these flags raised too, where they are true."""
        return self._replace(report=self.report.merged(flags))
