"""The coefficients of an ARX model, and its noise, from the samples since the plant last changed."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sadp_jax import linalg
from sadp_jax.control.estimators.arx import prior
from sadp_jax.models.history import History
from sadp_jax.solvers import regression


class Tuning(NamedTuple):
    """A long model is solved for at every step only while it is young, and then as often as the samples have news."""

    long: int = 16  # regressors
    blocked: int = 32  # regressors, from which it is solved in blocks
    young: int = 64  # samples
    staleness: float = 1.0  # the news since the last solve, times the interval, that calls for another
    longest: int = 32  # steps between two solves; a power of 2
    kernel: prior.Tuning = prior.Tuning()


class Fit(NamedTuple):
    """n outputs on D regressors, each less its running mean."""

    guess: Array  # (n, D): the coefficients believed without data
    informed: Array  # whether that is a model of this plant, and not the default
    worth: Array  # (n + m,): of the guess for each signal, in samples
    data: regression.Data
    kernel: prior.Kernel
    rows: Array  # (n, D): the estimate
    root: Array  # (D, D): of its covariance
    variances: Array  # (D,): the diagonal of that
    sum_errors: Array  # (lags + 1, m): the standard errors of each input's coefficients, summed up to each lag
    noise: Array  # (n,): a variance, which is 0 until there is a residual
    freedom: Array  # its degrees of freedom
    excitation: Array  # (m,): the data's information on each present input
    age: Array  # counts the samples while it is young
    news: Array  # the squared standard errors by which the samples since the last solve may move the estimate


def unfitted(tuning: Tuning, history: History, guess: Array, informed: Array | bool, worth: Array, probe: Array) -> Fit:
    """The guess alone."""
    data, kernel, none = (
        regression.no_data(*guess.shape),
        prior.start(tuning.kernel, history, worth),
        jnp.zeros(history.n),
    )
    stds = 1 / prior.scales(tuning.kernel, kernel, history, data, none, none, probe)
    spread = linalg.diagonal_matrix(stds), stds**2, jnp.sqrt(history.so_far(stds**2))
    zero, unseen, age = jnp.zeros(()), jnp.zeros(history.m), jnp.zeros((), jnp.int32)
    return Fit(guess, jnp.asarray(informed), worth, data, kernel, guess, *spread, none, zero, unseen, age, zero)


def sum_errors(history: History, root: Array) -> Array:
    """For `Fit.sum_errors`."""
    inputs = root[history.outputs :].reshape(history.lags + 1, history.m, -1)
    sums = jnp.cumsum(jnp.concatenate([inputs[-1:], inputs[:-1]]), 0)
    return jnp.sqrt((sums**2).sum(-1))


def absorb(tuning: Tuning, fit: Fit, z: Array, y: Array, counts: Array, news: Array, memory: Array) -> Fit:
    """Take in a sample, which `counts` towards each output's noise."""
    data, age = regression.absorb(fit.data, z, y, counts, memory), jnp.minimum(fit.age + 1, tuning.young + 1)
    return fit._replace(data=data, age=age, news=fit.news + news + linalg.epsilon())


def revise(tuning: Tuning, history: History, probe: Array, fit: Fit, clock: Array) -> Fit:
    """`refit`, if that is due. Intervals are powers of 2 on one clock, so that the runs of a study solve together."""
    if fit.rows.shape[1] <= tuning.long:
        return refit(tuning, history, probe, fit)
    interval = (clock | tuning.longest) & -(clock | tuning.longest)
    due = (fit.age <= tuning.young) | (interval * fit.news >= tuning.staleness) | (interval == tuning.longest)
    return lax.cond(due, partial(refit, tuning, history, probe), lambda same: same, fit)


def refit(tuning: Tuning, history: History, probe: Array, fit: Fit) -> Fit:
    """Solve for the coefficients under the last prior, and improve the prior and the noise for the next time."""
    guess = jnp.where(fit.informed, fit.guess, prior.default_guess(tuning.kernel, history, fit.rows))
    data = regression.about(fit.data, guess)
    guess_error = linalg.divide(data.squares + (data.factor[:, len(data.factor) :] ** 2).sum(0), data.samples)
    noise = jnp.where(fit.noise > 0, fit.noise, guess_error)
    found = (regression.large_posterior if len(data.factor) > tuning.blocked else regression.posterior)(
        data, prior.scales(tuning.kernel, fit.kernel, history, data, noise, guess_error, probe)
    )

    # While the data can be fitted exactly, the residuals say nothing of the noise, and the guess's errors stand in.
    freedom = jnp.maximum(data.samples - found.determined.sum(), 0)
    stand_in = jnp.exp(-2 * freedom)
    noise = (data.samples > 0) * (found.squares + stand_in * guess_error) / (freedom + stand_in)
    return fit._replace(
        guess=guess,
        kernel=prior.improve(tuning.kernel, fit.kernel, history, found, noise, freedom.max(), fit.worth),
        rows=guess + prior.sparsify(tuning.kernel, found, data, noise, freedom),
        root=found.root,
        variances=found.variances,
        sum_errors=sum_errors(history, found.root),
        news=jnp.zeros(()),
        noise=noise,
        freedom=freedom.max(),
        excitation=(found.determined / found.variances)[-history.m :],
    )
