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
    """A long model is solved for at every step only while it is young."""

    long: int = 16  # regressors
    young: int = 64  # samples
    refit_every: int = 4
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
    noise: Array  # (n,): a variance, which is 0 until there is a residual
    freedom: Array  # its degrees of freedom
    excitation: Array  # (m,): the data's information on each present input
    age: Array  # counts the samples as far as `absorb` needs it


def unfitted(tuning: Tuning, history: History, guess: Array, informed: Array | bool, worth: Array, probe: Array) -> Fit:
    """The guess alone."""
    data, kernel, none = (
        regression.no_data(*guess.shape),
        prior.start(tuning.kernel, history, worth),
        jnp.zeros(history.n),
    )
    root = linalg.diagonal_matrix(1 / prior.scales(tuning.kernel, kernel, history, data, none, none, probe))
    zero, age = jnp.zeros(()), jnp.zeros((), jnp.int32)
    return Fit(guess, jnp.asarray(informed), worth, data, kernel, guess, root, none, zero, jnp.zeros(history.m), age)


def absorb(
    tuning: Tuning, fit: Fit, history: History, z: Array, y: Array, counts: Array, probe: Array, memory: Array
) -> Fit:
    """Take in a sample, which `counts` towards each output's noise."""
    age = fit.age + 1 - tuning.refit_every * (fit.age + 1 >= tuning.young + tuning.refit_every)
    fit = fit._replace(data=regression.absorb(fit.data, z, y, counts, memory), age=age)
    if len(z) <= tuning.long:
        return refit(tuning, history, probe, fit)
    return lax.cond(age <= tuning.young, partial(refit, tuning, history, probe), lambda same: same, fit)


def refit(tuning: Tuning, history: History, probe: Array, fit: Fit) -> Fit:
    """Solve for the coefficients under the last prior, and improve the prior and the noise for the next time."""
    guess = jnp.where(fit.informed, fit.guess, prior.default_guess(tuning.kernel, history, fit.rows))
    data = regression.about(fit.data, guess)
    guess_error = linalg.divide(data.squares + (data.factor[:, len(data.factor) :] ** 2).sum(0), data.samples)
    noise = jnp.where(fit.noise > 0, fit.noise, guess_error)
    found = regression.posterior(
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
        noise=noise,
        freedom=freedom.max(),
        excitation=(found.determined / (found.root**2).sum(1))[-history.m :],
    )
