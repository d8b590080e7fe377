"""The one estimator–critic–actor step that every scheme is a setting of."""

from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from sadp_jax import capacity, checks
from sadp_jax.control.cost import Cost, QuadraticCost
from sadp_jax.control.interfaces import Actor, Critic, Estimator, Rule, Sizes, Target
from sadp_jax.control.problem import Same, pose
from sadp_jax.control.report import StepInfo
from sadp_jax.control.specification import Specification
from sadp_jax.pytree import pytree, static, with_attributes
from sadp_jax.snapshot import snapshot


@with_attributes(backup=None)
class ControllerState(NamedTuple):
    """Everything a controller carries from step to step: a pytree of arrays.

    N is the model's state size: n, or n + lags·(n + m).

    Attributes:
        model: The learnt x⁺ = Ax + Bu + c: `A` (N, N), `B` (N, m), `offset` (N,), and the `covariance` that all rows
            of [A B c] share.
        weights: The critic's W, one for each entry of the regressor; or the network of a learnt critic.
        stack: The planned actions, shape (horizon, m).
        action: The last action, shape (m,).
        actor: The actor's own memory, such as the optimiser's state, with that of any rules of supervision.
        backup: The state of a backup and of the handover, or None. Read it by name: it is not in the tuple.
    """

    model: Any
    weights: Any
    stack: Array
    action: Array
    actor: Any


class Memories(NamedTuple):
    """`ControllerState.actor` for a controller with rules."""

    planning: Any  # the actor's own
    rules: dict[str, Any]  # each rule's, by its name
    probe: Array | None = None  # (m,): the test signal in the last action


@pytree
class Controller(Generic[Same]):
    """A controller, made by `controller`, `nonlinear_controller`, `reward_controller`, `pid` or the like.

    It is a pytree: gains, weights and bounds are leaves, so `jit`, `vmap` and `grad` can take it as an argument.
    `n_states` and `n_inputs` are None while a custom cost leaves them open.
    """

    cost: Cost
    estimator: Estimator[Same]
    critic: Critic[Same]
    actor: Actor[Same]
    n_states: int | None = static()
    n_inputs: int | None = static()
    scheme: str = static()  # its row in `schemes.SCHEMES`
    spec: Specification | None = None
    target: Target[Same] | None = None  # None steers for the reference itself
    rules: tuple[Rule[Same], ...] = ()
    preview: int = static(default=0)
    n_disturbances: int = static(default=0)
    is_rewarded: bool = static(default=False)  # it is told a reward, in the place of a cost and a reference

    def init(self, key: Array | int) -> ControllerState:
        """The state before the first measurement. `key` seeds the probing signal."""
        (n, m), spec, key = known_sizes(self), self._spec(), checks.random_key("key", key)
        model = self.estimator.init(n, m)
        stack, planning = self.actor.init(key, spec.u0, len(model.x))
        weights = self.critic.init(len(model.x) + m * (spec.move_weight is not None), m)
        rules = {rule.name: rule.init(key, Sizes(n, m, len(model.x))) for rule in self.rules}
        if len(rules) < len(self.rules):
            raise ValueError(f"each rule needs a name of its own, got {[rule.name for rule in self.rules]}")
        return self._state(model, weights, stack, stack[0], Memories(planning, rules))

    def step(
        self,
        state: ControllerState,
        y: ArrayLike,
        reference: ArrayLike | None = None,
        applied: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        reward: ArrayLike | None = None,
        terminated: ArrayLike = False,
    ) -> tuple[ControllerState, Array, StepInfo]:
        """Learn from one measurement and choose an action. Pure: it works under `jit`, `scan`, `vmap` and `grad`.

        Args:
            state: From `init`, or from the last step.
            y: The measured state, shape (n,).
            reference: The state to reach, shape (n,); the origin if None. With a preview, up to preview + 1 rows:
                row 0 is now, and the last one holds.
            applied: What the actuator really did since the last step, shape (m,); the last action if None.
            disturbance: The present values of the measured disturbances, shape (n_disturbances,).
            reward: For a `reward_controller`: that of the step which led to y, or NaN if there was none.
            terminated: For the same: whether that step ended the episode, other than by running out of time.

        Returns:
            The new state, the action of shape (m,), and a `StepInfo`.
        """
        import chex  # slow to import, and an agent whose program is cached never gets here

        y, references, applied = self._signals(state, y, reference, applied, disturbance)
        y = jnp.concatenate([y, _feedback(reward, terminated)]) if is_rewarded(self, reward) else y
        planning, rules, probe = self._memories(state)
        done = jnp.where(jnp.isfinite(applied), applied, state.action)
        last = state.action, done, done if probe is None else done - probe, state.stack

        estimate, seen = self.estimator.update(state.model, y, applied)
        problem = pose(self.cost, self._spec(), self.estimator.model(estimate), references, last)
        for rule in self.rules:
            problem = rule.restrict(rules[rule.name], problem)
        problem = problem if self.target is None else self.target.aim(problem)
        weights, judged = self.critic.update(state.weights, problem, state.stack[0] - problem.u_target)
        planning, decision = self.actor.plan(planning, problem, partial(self.critic.value, weights))
        decision = decision._replace(report=decision.report.merged(seen).merged(judged))
        for rule in self.rules:
            rules[rule.name], decision = rule.apply(rules[rule.name], problem, decision)
        estimate = self.estimator.told(estimate, jnp.asarray(decision.disconnected), jnp.asarray(decision.doubt, float))

        chex.assert_trees_all_equal_shapes((decision.stack, weights), (state.stack, state.weights))
        state = self._state(estimate, weights, decision.stack, decision.u, Memories(planning, rules, decision.probe))
        return state, decision.u, decision.report.info(decision.terms)

    def learn(
        self, state: ControllerState, xs: ArrayLike, us: ArrayLike, disturbances: ArrayLike | None = None
    ) -> ControllerState:
        """Learn the model from a record in which `us[k]` takes `xs[k]` to `xs[k + 1]`, and start a new episode.

        Args:
            state: The state to go on from.
            xs: Measured states, shape (T + 1, n).
            us: Actions, shape (T, m). One more row, as `simulate` returns it, is ignored.
            disturbances: Measured disturbances, with a row for each of `us`.
        """
        n, m = known_sizes(self)
        xs, us = _record("xs", xs, n), _record("us", us, m)
        if len(xs) - len(us) not in (0, 1) or len(xs) < 2:
            raise ValueError(f"xs must have at least 2 rows and one more than us, got {len(xs)} and {len(us)}")
        before = jnp.concatenate([us[:1], us[: len(xs) - 1]])  # the first measurement has no action to blame
        if is_disturbed(self, "disturbances", disturbances):
            ds = _record("disturbances", disturbances, self.n_disturbances)
            if len(xs) - len(ds) not in (0, 1):
                raise ValueError(f"disturbances must have a row for each of us, got {len(ds)} and {len(us)}")
            xs = jnp.concatenate([xs, jnp.concatenate([ds, ds[-1:]])[: len(xs)]], 1)

        xs = jnp.pad(xs, ((0, 0), (0, 2)), constant_values=jnp.nan) if self.is_rewarded else xs  # no rewards are known

        def absorb(model: Any, sample: tuple[Array, Array]) -> tuple[Any, None]:
            return self.estimator.update(model, *sample)[0], None

        model, _ = lax.scan(absorb, self.estimator.reset(state.model), (xs, before))
        return self.reset(state._replace(model=model))

    def reset(self, state: ControllerState) -> ControllerState:
        """Start a new episode: keep what was learnt, and do not learn from the jump to the next measurement."""
        planning, rules, _ = self._memories(state)
        stack, planning = self.actor.reset(planning, state.stack, jnp.broadcast_to(self._spec().u0, state.stack.shape))
        memories = Memories(planning, {rule.name: rule.reset(rules[rule.name]) for rule in self.rules})
        return self._state(self.estimator.reset(state.model), state.weights, stack, stack[0], memories)

    def _spec(self) -> Specification:
        m = known_sizes(self)[1]
        return Specification.free(m) if self.spec is None else self.spec.sized(m)

    def _signals(self, state: ControllerState, y: Any, reference: Any, applied: Any, disturbance: Any) -> list[Array]:
        """The measurement with any disturbances, the rows of the reference and the last action, checked."""
        n, m = known_sizes(self)
        if len(state.stack) != (horizon := getattr(self.actor, "horizon", len(state.stack))):
            raise ValueError(f"state has a horizon of {len(state.stack)}, but the controller one of {horizon}")
        y = _signal("y", y, n)
        if is_disturbed(self, "disturbance", disturbance):
            y = jnp.concatenate([y, _signal("disturbance", disturbance, self.n_disturbances)])
        rows = checks.rows_ahead("reference", np.zeros(n) if reference is None else reference, n, self.preview)
        return [y, jnp.asarray(rows, float), state.action if applied is None else _signal("applied", applied, m)]

    def _memories(self, state: Any) -> Memories:
        if not self.rules:
            return Memories(state.actor, {})
        return state.actor._replace(rules=state.actor.rules | {"backup": state.backup})

    def _state(self, model: Any, weights: Array, stack: Array, u: Array, memories: Memories) -> ControllerState:
        """Users read a backup's state, and a lone actor's, in places of their own."""
        if not self.rules:
            return ControllerState(model, weights, stack, u, memories.planning)
        rules, probe = dict(memories.rules), jnp.zeros_like(u) + (0 if memories.probe is None else memories.probe)
        backup, actor = rules.pop("backup", None), Memories(memories.planning, rules, probe)
        return ControllerState(model, weights, stack, u, actor, backup=backup)  # type: ignore[call-arg]


def reseeded(controller: Controller, state: ControllerState, key: Array) -> ControllerState:
    """The same state with its randomness drawn from `key`, so that runs from it differ."""
    planning, rules, probe = controller._memories(state)
    rules = {rule.name: rule.reseed(rules[rule.name], key) for rule in controller.rules}
    return controller._state(*state[:4], Memories(controller.actor.reseed(planning, key), rules, probe))


def require_own_state(controller: Controller, state: Any) -> None:
    """Refuse a state that belongs to a controller with other sizes or features."""
    if not isinstance(state, ControllerState):
        raise ValueError(f"state must come from a controller's init, learn or step, got {type(state).__name__}")
    for part, own in jax.eval_shape(Controller.init, controller, 0)._asdict().items():
        if jax.tree.map(np.shape, jax.tree.leaves(getattr(state, part))) != [a.shape for a in jax.tree.leaves(own)]:
            raise ValueError(f"state belongs to a controller with other sizes or features: its {part} does not fit")


def is_disturbed(controller: Controller, name: str, value: Any) -> bool:
    """Whether the controller takes measured disturbances; an error if the argument `name` says otherwise."""
    if (value is None) == bool(count := controller.n_disturbances):
        advice = "is needed, with NaN for a missing value," if count else "cannot be given"
        raise ValueError(f"{name} {advice} as the controller has n_disturbances={count}")
    return bool(count)


def is_rewarded(controller: Controller, reward: Any) -> bool:
    """Whether the controller takes a reward; an error if the argument says otherwise."""
    if controller.is_rewarded and reward is None:
        raise ValueError("reward is missing: a reward_controller needs that of the step which led to y, or NaN")
    if reward is not None and not controller.is_rewarded:
        raise ValueError("reward is only for a reward_controller: this controller minimises its cost")
    return controller.is_rewarded


def _feedback(reward: Any, terminated: Any) -> Array:
    return jnp.concatenate([_signal("reward", reward, 1), jnp.asarray(terminated, float).reshape(1)])


def _signal(name: str, value: Any, size: int) -> Array:
    return jnp.asarray(checks.flat(name, value, size), float)


def _record(name: str, value: Any, size: int) -> Array:
    rows = checks.real(name, value)
    if rows.shape[1:] != (size,) and not (rows.ndim == 1 and size == 1):
        raise ValueError(f"{name} must have shape (rows, {size}), got {rows.shape}")
    return jnp.asarray(rows.reshape(-1, size), float)


def known_sizes(controller: Controller) -> tuple[int, int]:
    """(n, m), or an error that says how to give them."""
    if controller.n_states is None or controller.n_inputs is None:
        raise ValueError("a custom cost does not tell the sizes: give the controller n_states and n_inputs")
    return controller.n_states, controller.n_inputs


def declared_sizes(cost: Cost, n_states: int | None, n_inputs: int | None) -> tuple[int | None, int | None]:
    """(n, m) as far as the arguments and a quadratic cost tell them."""
    if not callable(cost):
        raise ValueError(f"cost must be quadratic_cost(Q, R) or a function r(x, u), got {type(cost).__name__}")
    if isinstance(cost, QuadraticCost):
        for name, given, weights in (("n_states", n_states, cost.Q), ("n_inputs", n_inputs, cost.R)):
            if given not in (None, len(weights)):
                raise ValueError(f"{name} is {given}, but the cost's weights are {len(weights)}×{len(weights)}")
        n_states, n_inputs = len(cost.Q), len(cost.R)
    return (
        None if n_states is None else checks.count("n_states", n_states, most=capacity.STATES),
        None if n_inputs is None else checks.count("n_inputs", n_inputs, most=capacity.INPUTS),
    )


def require_cost(cost: Cost, n: int, m: int) -> None:
    """Refuse a function that does not return one number."""
    if (shape := checks.output_shape("cost", cost, n, m)) not in ((), (1,), (1, 1)):
        raise ValueError(f"cost must return one number, got shape {shape}")


def sized(controller: Controller, n: int, m: int, name: str = "controller") -> Controller:
    """The controller for a plant with n states and m inputs."""
    if (controller.n_states, controller.n_inputs) == (n, m):
        return controller
    if controller.n_states not in (None, n) or controller.n_inputs not in (None, m):
        raise ValueError(
            f"the {name} is for {controller.n_states} states and {controller.n_inputs} inputs, "
            f"but the {'plant' if name == 'controller' else 'controller'} has {n} and {m}"
        )
    return verified(replace(controller, n_states=n, n_inputs=m))


def verified(controller: Controller) -> Controller:
    """The controller, once its parts are known to fit its sizes; a mistake should not wait for the first step."""
    if (n := controller.n_states) and (m := controller.n_inputs):
        require_cost(controller.cost, n, m)
        cost, critic = snapshot((controller.cost, controller.critic), n, m)
        rules = tuple(rule.sized(n, m) for rule in controller.rules)
        controller = replace(controller, cost=cost, critic=critic, rules=rules)
        jax.eval_shape(Controller.init, controller, 0)
    return controller
