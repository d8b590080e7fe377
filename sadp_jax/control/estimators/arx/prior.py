"""A prior that fades with the lag, whose size and decay the data choose (empirical Bayes).

Each signal's coefficients have the variance exp(size + decay·lag): the diagonal kernel of Chen, Ohlsson and Ljung
(2012). That takes the place of choosing an order. One that stands out gets a variance of its own, which finds a delay.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sadp_jax import linalg
from sadp_jax.linalg import divide
from sadp_jax.models.history import History
from sadp_jax.solvers.regression import Data, Posterior


class Tuning(NamedTuple):
    """The Gaussian hyperprior has a mean for outputs and one for inputs, and a spread."""

    sizes: tuple[float, float] = (-0.3, 1.7)
    size_spread: float = 3.0
    decays: tuple[float, float] = (-0.5, -0.1)
    decay_spread: float = 1.0
    faintest: float = 1e-4  # of the size: no lag is ruled out so firmly that the data could not bring it back
    standing_out: float = 3.0  # standard deviations, from which a lag gets a variance of its own
    persistence: float = 0.95  # the guess for an output's own coefficient,
    persistent: float = 0.85  # if its estimate exceeds this
    sparsity: float = 1.0  # the share of the shrinkage that is applied
    mature: float = 15.0  # degrees of freedom from which the noise is known well enough to judge a coefficient by


class Kernel(NamedTuple):
    """The prior variances of the coefficients, in the units of `scales`."""

    size: Array  # (n + m,), a logarithm
    decay: Array  # (n + m,), a logarithm for each lag
    own: Array  # (D,): what each coefficient has on top


def default_guess(tuning: Tuning, history: History, rows: Array | None = None) -> Array:
    """The prior's mean, as in the Minnesota prior (Litterman, 1986): an output stays, unless `rows` say otherwise."""
    guess = tuning.persistence * jnp.eye(history.n, history.size + history.m)
    return guess if rows is None else guess * (linalg.diagonal(history.by_signal(rows)) > tuning.persistent)[:, None]


def start(tuning: Tuning, history: History, worth: Array) -> Kernel:
    """The kernel before any data, for a guess that is worth so many samples of each signal, shape (n + m,)."""
    sizes, decays = (jnp.asarray(np.repeat(pair, history[:2])) for pair in (tuning.sizes, tuning.decays))
    return Kernel(jnp.where(worth > 1, -jnp.log(worth), sizes - jnp.log(worth)), decays, jnp.zeros(len(history.age)))


def _envelope(tuning: Tuning, kernel: Kernel, history: History) -> Array:
    size, decay = (history.steady(part[: history.n], part[history.n :]) for part in (kernel.size, kernel.decay))
    return jnp.exp(size) * (jnp.exp(decay * history.age) + tuning.faintest * (history.age > 0))


def scales(
    tuning: Tuning, kernel: Kernel, history: History, data: Data, noise: Array, guess_error: Array, probe: Array
) -> Array:
    """The prior as `regression.posterior` takes it. It is stated in the data's own sizes, so units do not matter."""
    known = (guess_error > 0).sum()
    unexplained = jnp.where(known > 0, jnp.minimum(divide(noise, guess_error), 1).sum() / jnp.maximum(known, 1), 1)
    units = history.steady(linalg.sqrt(noise), linalg.sqrt(unexplained) * probe)
    found = units / jnp.sqrt(_envelope(tuning, kernel, history) + kernel.own)
    found = jnp.maximum(found, 100 * linalg.epsilon() * jnp.abs(data.factor[:, : len(found)]).max(0))  # over rounding
    return jnp.where(found > 0, found, 1)


def improve(
    tuning: Tuning, kernel: Kernel, history: History, fit: Posterior, noise: Array, freedom: Array, worth: Array
) -> Kernel:
    """One Newton step on the marginal likelihood (MacKay, 1992)."""
    outputs, envelope, age = (noise > 0).sum(), _envelope(tuning, kernel, history), history.age
    variance = envelope + kernel.own
    found = (divide(fit.mean * fit.scales, linalg.sqrt(noise)[:, None]) ** 2).sum(0)
    share, expected = envelope / variance, outputs * fit.determined
    slope, weight = share * (found - expected) / 2, share * (found + expected) / 4

    usual = start(tuning, history, worth)
    a, b, c, g, h = history.by_signal(jnp.stack([weight, weight * age, weight * age**2, slope, slope * age]))
    a, c = a + tuning.size_spread**-2, c + tuning.decay_spread**-2
    g, h = (
        g - (kernel.size - usual.size) / tuning.size_spread**2,
        h - (kernel.decay - usual.decay) / tuning.decay_spread**2,
    )
    size_step, decay_step = jnp.clip(jnp.stack([c * g - b * h, a * h - b * g]) / (1.001 * a * c - b * b), -1, 1)

    # What the data alone say of a coefficient, less what chance gives (Tipping and Faul, 2003).
    seen = fit.determined + linalg.epsilon() ** 0.5
    left = fit.variances * fit.scales**2
    chance = (outputs + tuning.standing_out * jnp.sqrt(2.0 * outputs) + tuning.standing_out**2 / 2) * (
        1 + tuning.mature / (freedom + 0.1)
    )
    own = variance * jnp.maximum(found / seen - chance * left, 0) / seen / jnp.maximum(outputs, 1)
    return Kernel(
        jnp.clip(kernel.size + size_step, -20, 20),
        jnp.clip(kernel.decay + decay_step / 2, -8, 0),
        jnp.minimum((own + kernel.own) / 2, 1e6),
    )


def sparsify(tuning: Tuning, fit: Posterior, data: Data, noise: Array, freedom: Array) -> Array:
    """The mean, with the entries pulled back that are no larger than chance, which an actor would try to exploit.

    Each entry gets the prior variance that its own t-statistic suggests. The line search on that posterior keeps
    correlated entries, which are uncertain alone and certain together, from being pulled away from the data.
    """
    spread = jnp.sqrt(fit.variances)
    scores = divide(fit.mean, jnp.outer(linalg.sqrt(noise), spread))
    firmness = (noise > 0)[:, None] / (jnp.maximum(scores**2 - 1, 0) + 0.2)
    pull = -scores * firmness / (1 + firmness)
    misfit = (pull[:, None] * (data.factor[:, : len(spread)] * spread)).sum(-1)
    stiffness = misfit**2 + (firmness + (fit.scales * spread) ** 2) * pull**2
    length = divide(-(firmness * pull * scores).sum(1), stiffness.sum(1)) * freedom**2 / (freedom**2 + tuning.mature**2)
    return fit.mean + tuning.sparsity * (length * linalg.sqrt(noise))[:, None] * pull * spread
