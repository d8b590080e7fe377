"""The same regression on past readings and inputs, for hidden states and dead time: a NARX model."""

import jax.numpy as jnp
from jax import Array

from sadp_jax import linalg
from sadp_jax.control.estimators.field import belief
from sadp_jax.control.estimators.field.filter import Estimate, FieldFilter, learn
from sadp_jax.control.report import Report
from sadp_jax.models import nonlinear
from sadp_jax.models.features import wrap
from sadp_jax.pytree import pytree


@pytree
class LaggedFilter(FieldFilter):
    """Its state is what was read, or else predicted. The belief's covariance only says how long that has gone on."""

    def init(self, n: int, m: int) -> Estimate:
        history, centre = self.basis.history, self.basis.centre
        unknown = belief.Belief(history.steady(centre[:n], centre[-m:])[: history.size], belief.UNKNOWN * jnp.eye(n))
        return super().init(n, m)._replace(belief=unknown, u=centre[-m:], streak=jnp.zeros((), jnp.int32))

    def update(self, state: Estimate, y: Array, u: Array) -> tuple[Estimate, Report]:
        basis, history, missing = state.basis, state.basis.history, jnp.isnan(y).any()
        held, y = self.tuning.sampling.hold(state.held, y)
        z = jnp.concatenate([state.x, jnp.where(jnp.isnan(u), state.u, u)])[:, None]
        expected = nonlinear.advance(state.local_dynamics, z[: history.size], z[history.size :])[: history.n, 0]
        leverage = jnp.where(state.started, nonlinear.leverage(state.dynamics, z)[:, 0], 0)
        variance, sound = state.fit.noise * (1 + leverage), state.started & jnp.isfinite(expected).all()
        mature = sound & (state.fit.samples >= self.tuning.mature) & (state.streak > history.lags)
        error = wrap(y - expected, basis.angles) / (basis.spread[: history.n] * jnp.sqrt(variance))
        error = jnp.where(mature & ~jnp.isnan(y), error, 0)
        doubted = (error**2 > self.tuning.bad) & (state.error**2 <= self.tuning.bad).all()

        # Before an episode's first readings, the past is only taken to have been at rest.
        whole = state._replace(held=held, y=jnp.where(state.streak > history.lags, state.y, jnp.nan))
        learnt, surprised = learn(self.tuning, whole, y, u)
        believed = ~(jnp.isnan(y) | doubted)
        now, u = jnp.where(believed, y, jnp.where(sound, expected, state.x[: history.n])), z[history.size :, 0]
        x = jnp.where(state.started, history.advance(state.x, u, now), history.steady(now, u)[: history.size])
        drift = ~believed * (linalg.diagonal(state.belief.covariance) + jnp.where(sound, variance, belief.UNKNOWN))
        state = learnt._replace(
            belief=belief.Belief(x, linalg.diagonal_matrix(jnp.minimum(drift, belief.UNKNOWN))),
            y=y,
            u=u,
            leverage=leverage,
            error=error,
            started=state.started | believed.any(),
            streak=~jnp.isnan(y).any() * jnp.minimum(state.started * state.streak + 1, history.lags + 1),
        )
        return state, Report(surprised=surprised | doubted.any(), missing=missing, out_of_range=self._is_outside(state))
