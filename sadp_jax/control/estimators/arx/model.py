"""What the ARX filter tells the other parts: a prediction, its uncertainty, and how far it has been checked."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control.problem import Evidence
from sadp_jax.control.specification import Specification
from sadp_jax.linalg import dot
from sadp_jax.models.history import History, delayed


class EvidenceTuning(NamedTuple):
    """When an input counts as known."""

    significant: float = 16.0  # the square of its lasting effect is this many variances
    patience: float = 200.0  # or its moves add up to this many squared probes, and have shown no such effect
    early: float = 9.0  # or that of its effect at any one lag is this many times as many
    few: float = 3.0  # with this many degrees of freedom,
    few_per_lag: float = 0.2  # and this many more for each lag, evidence counts half


class ArxModel(NamedTuple):
    """y⁺ = usual_next + rows·(z - usual), for z = (x, u, d) of size D, with d the measured disturbances."""

    rows: Array  # (n, D)
    usual: Array  # (D,): the running mean of z, near which predictions are best
    usual_next: Array  # (n,)
    x: Array  # (N,)
    y: Array  # (n,): the reading
    error: Array  # (n,): of the last prediction, in standard deviations
    disturbed: Array | float  # (n,): what the newest disturbances added to it
    scale: Array  # (m,): a typical probe
    root: Array  # (D, D): S, upper triangular; row i has the covariance noise[i]·SSᵀ
    variances: Array  # (D,): the diagonal of SSᵀ
    sum_errors: Array  # (lags + 1, m): the standard errors of `so_far`, in those of the noise
    revised: Array  # the coefficients have just been solved for
    noise: Array  # (n,): the variance of a one-step prediction's error
    offset_variance: Array  # in noise variances
    disturbance: Array | None  # the present d
    first_input: Array  # (m,): the input that held the plant when the episode began
    recent_input: Array  # (m,)
    samples: Array  # since the plant last changed
    freedom: Array  # (m,): the degrees of freedom of the noise estimate, with what a prior is worth for each input
    excitation: Array  # (m,): the sum of the squared input moves that the other regressors do not explain
    confirmed: Array  # (m,): since the last surprise, moves of this input have had their predicted effect
    maybe_short: Array  # there are signs that it has too few lags
    doubt: Array  # (n,): how far a missing output may be from its prediction, in standard deviations of the noise
    lost: Array  # (n,): that is too far
    tuning: EvidenceTuning

    @property
    def history(self) -> History:
        """The layout of x, in which the disturbances count as further inputs."""
        return History.of(len(self.rows), len(self.x), len(self.usual) - len(self.x))

    @property
    def actions(self) -> slice:
        """Where u is in z."""
        return slice(len(self.x), len(self.x) + len(self.first_input))

    def inputs(self, u: Array) -> Array:
        """(u, d)."""
        return u if self.disturbance is None else jnp.concatenate([u, self.disturbance])

    def output(self, x: Array, inputs: Array) -> Array:
        """The next measurement."""
        return self.usual_next + dot(self.rows, jnp.concatenate([x, inputs]) - self.usual)

    def step(self, x: Array, u: Array) -> Array:
        return self.history.advance(x, self.inputs(u), self.output(x, self.inputs(u)))

    def by_input(self, values: Array) -> Array:
        """Sum the last axis, which runs over z, over the lags of each of the m inputs."""
        return self.history.by_signal(values)[..., len(self.rows) :][..., : len(self.first_input)]

    def so_far(self, values: Array) -> Array:
        """`History.so_far`, without the disturbances."""
        return self.history.so_far(values)[..., : len(self.first_input)]

    def step_response(self, steps: int) -> Array:
        """The change of each output, shape (n, m), this many steps after a unit step of each input."""

        def response(u: Array) -> Array:
            def advance(_: Array, x: Array) -> Array:
                return self.history.advance(x, u, dot(self.rows, jnp.concatenate([x, u])))

            return lax.fori_loop(0, steps, advance, jnp.zeros_like(self.x))[: len(self.rows)]

        return jax.vmap(response, out_axes=1)(jnp.eye(len(self.first_input), self.history.m))

    def significance(self) -> Array:
        """The evidence, shape (m,), that each input has an effect: 1 is enough, and chance gives about 0.

        A lasting effect counts most. But a smooth load can hide that, so a very clear early one will do.
        """
        effects, tuning, lags = self.so_far(self.rows), self.tuning, self.history.lags
        errors = linalg.sqrt(self.noise)[:, None, None] * self.sum_errors
        squares = (linalg.divide(effects, errors + linalg.epsilon() * jnp.abs(effects)) ** 2).sum(0)
        squares = (squares / np.where(np.arange(lags + 1) < lags, tuning.early, 1.0)[:, None]).max(0)
        share = self.freedom / (self.freedom + tuning.few + tuning.few_per_lag * lags)
        return (share * squares - len(effects)) / tuning.significant

    def evidence(self, spec: Specification) -> Evidence:
        tried = self.excitation >= self.tuning.patience * (self.scale * (spec.probe > 0)) ** 2
        shown = self.significance() >= 1
        return Evidence(
            y=self.y,
            lost=self.lost,
            rest=jnp.where(spec.has_u0, spec.u0, self.first_input),
            noise=self.noise,
            error=self.error,
            effects=jnp.abs(self.so_far(self.rows)).max(1),
            disturbed=self.disturbed,
            samples=self.samples,
            tried=tried,
            known=tried | shown,
            confirmed=self.confirmed,
            proven=(tried | (shown & self.confirmed)).all(),
            failed=~shown.any(),
            too_short=self.maybe_short,
            revised=self.revised,
        )

    def forecast(self, stack: Array) -> tuple[Array, Array, Array, Array]:
        """The outputs under a stack, their slopes by it, and their variances from the noise and from the model."""
        horizon, n = len(stack), len(self.rows)
        inputs = jax.vmap(self.inputs)(stack)
        ys = self.history.simulate(self.output, self.x, inputs)
        zs = self.history.regressors(self.x, ys, inputs)
        # The model does not vary in time, so one response to a pulse gives the slopes by all steps.
        pulses = self.history.pulse_responses(self.rows, horizon)
        slopes, echoes = delayed(pulses[..., n:][..., : stack.shape[1]]), delayed(pulses[..., :n]).swapaxes(2, 3)
        # The same wrong coefficient acts at every step, so its errors are summed before they are squared.
        level = jnp.full((horizon, 1), linalg.sqrt(jnp.minimum(self.offset_variance, 1)))
        causes = jnp.concatenate([dot(zs - self.usual, self.root), level], 1)
        error = (dot(echoes.reshape(-1, horizon), causes) ** 2).sum(1).reshape(horizon, n, n)
        error += (echoes[..., 0] * self.doubt) ** 2
        return ys, slopes, dot((echoes**2).sum(-1), self.noise), dot(error, self.noise)
