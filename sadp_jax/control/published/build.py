"""The four schemes that the paper compares."""

from collections.abc import Callable
from typing import NamedTuple

import optax
from jax import Array
from numpy.typing import ArrayLike

from sadp_jax import capacity, checks
from sadp_jax.control import objectives
from sadp_jax.control.controller import Controller, declared_sizes, verified
from sadp_jax.control.cost import Cost
from sadp_jax.control.published.actor import GradientActor, Optimizer
from sadp_jax.control.published.critic import GradientCritic
from sadp_jax.control.published.estimator import Reference, WindowFilter
from sadp_jax.pytree import as_pytree


class Variant(NamedTuple):
    """How one of the paper's schemes sets the step."""

    label: str
    objective: objectives.Objective
    horizon: int
    through_model: bool

    @property
    def has_critic(self) -> bool:
        """Whether its objective uses the learnt Q."""
        return self.objective is objectives.published


VARIANTS = {
    "gd": Variant("GD", objectives.running, 1, True),
    "mpc": Variant("MPC", objectives.running, 4, True),
    "adp-q": Variant("ADP-Q", objectives.published, 1, False),
    "sadp-q": Variant("sADP-Q", objectives.published, 4, True),
}


def paper_controller(
    cost: Cost,
    scheme: str = "sadp-q",
    horizon: int | None = None,
    window: int = 10,
    alpha: ArrayLike = 0.1,
    beta: ArrayLike = 1e-4,
    *,
    critic_steps: int = 20,
    cap_critic: bool = True,
    through_model: bool | None = None,
    optimizer: Optimizer = optax.sgd,
    regressor: Callable[[Array, Array], Array] | None = None,
    filter_drift: ArrayLike = 1e-6,
    filter_noise: ArrayLike = 1.0,
    initial_covariance: ArrayLike = 1.0,
    initial_weights: ArrayLike = 1.0,
    initial_stack: ArrayLike = 1.0,
    n_states: int | None = None,
    n_inputs: int | None = None,
) -> Controller:
    """The published algorithm (Osinenko et al., 2017). For a real plant use `controller`.

    Args:
        cost: `quadratic_cost(Q, R)`, or any JAX function r(x, u) of shapes (n,) and (m,) that returns a number.
        scheme: "gd", "mpc", "adp-q" or "sadp-q".
        horizon: The stack's length N. By default 4 for "mpc" and "sadp-q", and 1 for the others.
        window: The number of transitions L in each Kalman correction.
        alpha: The critic's gain α.
        beta: The actor's gain β.
        critic_steps: The critic's iterations for each sample.
        cap_critic: Use α / max(1, α‖φ‖²), without which the critic diverges once α‖φ‖² > 2.
        through_model: Let ∇J pass through the predicted states. By default it does, except for "adp-q".
        optimizer: A function from β to an optax transformation, such as `optax.adam`; or a transformation, which
            then brings its own gain.
        regressor: Any JAX function φ(x, u) that returns a vector. By default the upper triangle of zzᵀ.
        filter_drift: The filter's q, the variance by which each parameter may drift in a step.
        filter_noise: The filter's ρ, the assumed variance of a measurement.
        initial_covariance: The filter starts from A = 0, B = 0 and this multiple of I.
        initial_weights: W at the start: one number, or one for each entry of φ.
        initial_stack: Every row of the stack at the start: one number, or shape (m,).
        n_states: n, for a custom cost. `simulate` and `monte_carlo` can take it from the plant.
        n_inputs: m, likewise.
    """
    n, m = declared_sizes(cost, n_states, n_inputs)
    chosen = VARIANTS[checks.choice("scheme", scheme, VARIANTS)]
    if not callable(optimizer) and not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer must be an optax transformation or a function that makes one, got {optimizer!r}")
    if regressor is not None and not callable(regressor):
        raise ValueError(f"regressor must be a function φ(x, u), got {regressor!r:.60}")
    critic_steps = checks.count("critic_steps", critic_steps, least=0, most=capacity.CRITIC_STEPS)
    estimator = WindowFilter(
        drift=checks.scalar("filter_drift", filter_drift, least=0),
        noise=checks.scalar("filter_noise", filter_noise, positive=True),
        initial_covariance=checks.scalar("initial_covariance", initial_covariance, positive=True),
        window=checks.count("window", window, most=capacity.WINDOW),
    )
    critic = GradientCritic(
        alpha=checks.scalar("alpha", alpha, least=0),
        initial_weights=checks.per_channel("initial_weights", initial_weights, None),
        regressor=None if regressor is None else as_pytree(regressor),
        steps=critic_steps if chosen.has_critic else 0,
        capped=checks.switch("cap_critic", cap_critic),
    )
    actor = GradientActor(
        beta=checks.scalar("beta", beta, least=0),
        initial_stack=checks.per_channel("initial_stack", initial_stack, m),
        optimizer=optimizer,
        objective=chosen.objective,
        horizon=checks.count("horizon", chosen.horizon if horizon is None else horizon, most=capacity.HORIZON),
        through_model=checks.switch("through_model", chosen.through_model if through_model is None else through_model),
    )
    return verified(Controller(as_pytree(cost), estimator, critic, actor, n, m, scheme, target=Reference()))
