"""One output's transfer function and noise model, by the prediction-error method (Ljung, 1999).

The model is A(q)y = Σ Bⱼ(q)uⱼ(k - 1 - dⱼ) + c + v, with dead times dⱼ that need not be whole. The poles, the dead
times and the noise's filter are searched for. All else is linear, and is solved for at each step of that search.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import leastsq
from scipy.signal import lfilter

DIGITS = 1e-4  # errors this far below a signal's spread are the rounding of the file
MEMORY = 0.9  # the slowest root of a free filter: nearer to 1, white noise would seem to have no slow part
RARE = 2  # parameters' worth of doubt of a mode that is too slow for the log and all but cancelled by a zero
MOVE = 1e-5  # what the errors change by when a parameter is moved to find a result's slope
SIMULATION = 10.0  # samples that the error of a simulation counts for: its errors are far from independent
NOISES = ("sensor", "trend", "process", "filtered", "drift")  # output error, with a ramp, ARX, ARMAX and Box-Jenkins
AT_REST, MOVING, DRIVEN = range(3)  # before the log: nothing moved, the plant did, or the inputs did too


class Record(NamedTuple):
    """One output and what may explain it, scaled, counted from the first row, and with the gaps filled in."""

    y: np.ndarray  # (T,)
    inputs: np.ndarray  # (m, T)
    others: np.ndarray  # (n - 1, T): the other outputs
    used: np.ndarray  # (T,): the rows whose errors count
    restarts: np.ndarray  # the rows from which the plant goes on in an unknown state
    longest: int  # dead time


class Form(NamedTuple):
    """What a criterion has to choose."""

    order: int
    terms: int = 1  # of each numerator
    noise: str = "sensor"
    start: int = AT_REST
    integrates: bool = False
    coupled: bool = False  # the other outputs' past counts too
    fixed: bool = False  # the dead times are not searched for


class Guess(NamedTuple):
    """The numbers that are searched for."""

    denominator: np.ndarray  # (order,): A in powers of z - 1, in which slow poles stay well apart
    delays: np.ndarray  # (m,)
    noise: np.ndarray


class Fit(NamedTuple):
    """A fitted model."""

    form: Form
    guess: Guess
    weights: np.ndarray  # the numerators' coefficients, and then those of the other outputs
    lead: int  # rows after a restart that depend on what went before
    misfit: float  # -2 log likelihood, with a share for the simulation's error
    size: int  # the number of parameters
    samples: int

    @property
    def score(self) -> float:
        """Schwarz's criterion."""
        return self.misfit + self.size * np.log(self.samples)

    @property
    def poles(self) -> np.ndarray:
        """The slowest first."""
        return poles_of(self.guess.denominator)


@cache
def _powers(order: int) -> np.ndarray:
    return np.array([np.r_[np.zeros(k), np.atleast_1d(np.poly(np.ones(order - k)))] for k in range(order + 1)])


def polynomial(denominator: np.ndarray) -> np.ndarray:
    """A in powers of z."""
    return _powers(len(denominator))[0] + denominator @ _powers(len(denominator))[1:]


def poles_of(denominator: np.ndarray) -> np.ndarray:
    companion = np.eye(len(denominator), k=-1)
    companion[0] = -denominator
    poles = 1 + (np.linalg.eigvals(companion) if len(denominator) > 1 else -denominator)
    return poles[np.argsort(-np.abs(poles))]


def denominator_of(poles: Any) -> np.ndarray:
    return np.poly(np.asarray(poles) - 1).real[1:]


def _stable(denominator: np.ndarray, largest: float = 1.0) -> np.ndarray:
    """The polynomial with its unstable roots mirrored, which is the Kalman filter's for noise on the sensor alone."""
    poles = poles_of(denominator)
    if abs(poles[0]) <= largest:
        return polynomial(denominator)
    poles = poles / np.maximum(np.abs(poles), 1) ** 2
    return np.poly(poles / np.maximum(np.abs(poles) / largest, 1)).real


def _whitening(form: Form, guess: Guess) -> tuple[np.ndarray, np.ndarray]:
    """The numerator and denominator of the filter that makes v white."""
    if form.noise in ("process", "filtered"):
        return np.ones(1), _stable(guess.noise, MEMORY) if form.noise == "filtered" else np.array([1.0, 0])
    if form.noise in ("sensor", "trend"):
        return np.ones(1), _stable(guess.denominator)
    load, sensor = 1 - np.minimum(np.cumsum(np.abs(guess.noise)), 1.5)  # a drift only adds to the slow noise
    return np.array([1, -load]), np.convolve(_stable(guess.denominator), [1, -sensor])


def shifted(signal: np.ndarray, steps: int) -> np.ndarray:
    """Later by so many steps."""
    return np.concatenate([np.zeros(min(steps, len(signal))), signal[: max(len(signal) - steps, 0)]])


def _delayed(signal: np.ndarray, delay: float, terms: int) -> list[np.ndarray]:
    """The signal after a dead time, and its differences."""
    whole, part = int(delay), delay % 1
    columns = [shifted(signal, whole + 1)]
    if part:
        columns = [(1 - part) * columns[0] + part * shifted(signal, whole + 2)]
    while len(columns) < terms:
        columns.append(columns[-1] - shifted(columns[-1], 1))
    return columns


class Regression(NamedTuple):
    """The linear part, whitened. Each array has a row for each column of the regression."""

    target: np.ndarray
    inputs: np.ndarray  # before their dead times
    columns: list[np.ndarray]  # for `Fit.weights`
    rest: list[np.ndarray]  # for the offset, and then for a trend and the unknown states


def regression(record: Record, form: Form, guess: Guess, lead: int) -> Regression:
    (top, bottom), A, ones = _whitening(form, guess), polynomial(guess.denominator), np.ones(len(record.y))
    target, inputs = lfilter(np.convolve(top, A), bottom, record.y), lfilter(top, bottom, record.inputs)
    columns = [column for pair in zip(inputs, guess.delays, strict=True) for column in _delayed(*pair, form.terms)]
    for other in lfilter(top, bottom, record.others) if form.coupled else ():
        columns += _delayed(other, 0, form.order)
    rest = [lfilter(np.convolve(top, A) if form.start == AT_REST else top, bottom, ones)]
    if form.noise == "trend":
        rest.append(lfilter(A if form.start == AT_REST else top, bottom, np.arange(len(ones)) / len(ones)))
    rows = [*range((0, form.order, lead)[form.start]), *(row + k for row in record.restarts for k in range(lead))]
    if rows:
        pulse = lfilter(top, bottom, ones - shifted(ones, 1))
        rest += [shifted(pulse * (np.abs(pulse) > 1e-100), row) for row in rows]
    return Regression(target, inputs, columns, rest)


def solved(record: Record, target: np.ndarray, columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares weights, and the errors of the rows that are used."""
    table = np.array(columns)
    if not record.used.all():
        table, target = table * record.used, (target.T * record.used).T
    sizes = np.sqrt(np.einsum("ij,ij->i", table, table)) + 1e-150
    table /= sizes[:, None]
    weights = np.linalg.lstsq(table.T, target, 1e-11)[0]
    return (weights.T / sizes).T, target - table.T @ weights


def _packed(form: Form, guess: Guess) -> np.ndarray:
    # The differences are relative, so a dead time of 0 is stored as 1.
    return np.r_[guess.denominator[: form.order - form.integrates], [] if form.fixed else guess.delays + 1, guess.noise]


def _unpacked(record: Record, form: Form, like: Guess, numbers: np.ndarray) -> Guess:
    poles, noise = form.order - form.integrates, len(numbers) - len(like.noise)
    delays = like.delays if form.fixed else np.minimum(np.abs(numbers[poles:noise] - 1), record.longest)
    return Guess(np.concatenate([numbers[:poles], np.zeros(form.order - poles)]), delays, numbers[noise:])


def _errors(record: Record, form: Form, guess: Guess, lead: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The weights, the one-step errors and the number of linear parameters."""
    target, _, columns, rest = regression(record, form, guess, lead)
    weights, errors = solved(record, target, columns + rest)
    return weights[: len(columns)], errors, len(weights)


def simulation(record: Record, fit: Fit, bends: int = 0) -> tuple[float, np.ndarray]:
    """The offset c that suits a simulation best, and the errors that it leaves beside a trend of this degree."""
    target, _, columns, rest = regression(record, fit.form._replace(noise="sensor"), fit.guess, fit.lead)
    rest += [np.linspace(0, 1, len(target)) ** (power + 1) for power in range(bends)]
    weights, errors = solved(record, target - sum(w * c for w, c in zip(fit.weights, columns, strict=True)), rest)
    return weights[0] * (fit.guess.denominator[-1] if fit.form.start == AT_REST else 1), errors


def fitted(record: Record, form: Form, guess: Guess, steps: int = 25) -> Fit:
    """The best model of this form near the guess, after at most about so many steps."""
    lead, numbers = form.order + form.terms + int(guess.delays.max(initial=0)), _packed(form, guess)

    def errors(numbers: np.ndarray) -> np.ndarray:
        try:
            return _errors(record, form, _unpacked(record, form, guess, numbers), lead)[1]
        except np.linalg.LinAlgError:  # an overflow
            return np.full(len(record.y), 1e50)

    with np.errstate(all="ignore"):
        if steps and 0 < len(numbers) < len(record.y):
            accuracy = {"ftol": 0.02 / len(record.y), "xtol": 1e-7, "epsfcn": 1e-12, "factor": 1.0}
            numbers = leastsq(errors, numbers, full_output=True, maxfev=steps * (len(numbers) + 1), **accuracy)[0]
        guess, samples = _unpacked(record, form, guess, numbers), int(record.used.sum())
        weights, left, size = _errors(record, form, guess, lead)
        size += len(numbers) + form.fixed * int((guess.delays % 1 > 0).sum())
        fit = Fit(form, guess, weights, lead, 0.0, size, samples)
        simulated = simulation(record, fit, bends=2)[1]  # or slow modes would be rewarded for mimicking a load
        one_step, free = (np.log(part @ part / samples + DIGITS**2) for part in (left, simulated))
    misfit = samples * one_step + SIMULATION * free + 2 * size * (size + 1) / max(samples - size - 1, 1e-9)
    if np.isfinite(misfit) and abs(fit.poles[0] - 1) < 3 / len(record.y):
        misfit += np.log(samples) * (RARE * (form.terms > 1) + form.integrates / 2)
    return fit._replace(misfit=misfit if np.isfinite(misfit) else np.inf)


def deviations(record: Record, fit: Fit) -> tuple[list[Fit], np.ndarray]:
    """The model, and the same moved along each axis of its covariance; and the standard errors by which they moved.

    The moves are tiny, as a model with a needless parameter lies on a ridge that bends.
    """
    # A dead time's effect has a kink at each whole number, and a numerator's second term can stand in for its fraction.
    form = fit.form._replace(fixed=fit.form.terms > 1)
    whole = np.minimum(fit.guess.delays // 1, record.longest - 1).clip(0)
    guess = (
        fit.guess if form.fixed else fit.guess._replace(delays=np.clip(fit.guess.delays, whole + 0.01, whole + 0.99))
    )
    numbers, slopes = _packed(form, guess), []
    target, _, columns, rest = regression(record, form, guess, fit.lead)
    weights, errors = solved(record, target, columns + rest)
    for change in np.diag(1e-6 * np.abs(numbers) + 1e-14):
        target, _, moved, more = regression(record, form, _unpacked(record, form, guess, numbers + change), fit.lead)
        slopes.append((errors - record.used * (target - weights @ np.array(moved + more))) / change.sum())
    near = [fit := fit._replace(guess=guess, weights=weights[: len(columns)])]
    if not slopes + columns:
        return near, np.zeros(0)
    table = solved(record, np.array(slopes + columns).T, rest)[1]
    sizes = np.linalg.norm(table, axis=0)
    _, values, axes = np.linalg.svd(np.linalg.qr(table / np.where(sizes > 0, sizes, 1), "r"))
    noise = np.sqrt(errors @ errors / max(fit.samples - fit.size, 1) + DIGITS**4)
    for move in MOVE * axes[: len(values)] / np.where(sizes > 1e-9, sizes, np.inf):
        changed = _unpacked(record, form, guess, numbers + move[: len(numbers)])
        near.append(fit._replace(guess=changed, weights=fit.weights + move[len(numbers) :]))
    return near, MOVE * np.maximum(values, 1e-5) / noise


def coefficients(fit: Fit, lags: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What the next output takes from each lag of itself, of the inputs and of the other outputs: (..., lags + 1)."""
    form, pulse, m = fit.form, np.eye(1, lags + 2)[0], len(fit.guess.delays)
    own = -np.pad(polynomial(fit.guess.denominator), (0, lags + 1 - form.order))
    numerators = fit.weights[: m * form.terms].reshape(m, form.terms)
    inputs = [b @ _delayed(pulse, delay, form.terms) for b, delay in zip(numerators, fit.guess.delays, strict=True)]
    others = fit.weights[m * form.terms :].reshape(-1, form.order) @ _delayed(pulse, 0, form.order)
    return own[1:], np.reshape(inputs, (m, lags + 2))[:, 1:], others[:, 1:]


def lags_of(fit: Fit) -> int:
    """The fewest lags that hold the model."""
    return max(fit.form.order, int(np.ceil(fit.guess.delays.max(initial=0))) + fit.form.terms) - 1
