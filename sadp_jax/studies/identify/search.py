"""Choose the order, the dead times and the noise model of one output, by a stepwise search on `Fit.score`."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sadp_jax.studies.identify.transfer import (
    AT_REST,
    DRIVEN,
    MOVING,
    NOISES,
    Fit,
    Form,
    Guess,
    Record,
    denominator_of,
    deviations,
    fitted,
    poles_of,
    regression,
    shifted,
    simulation,
    solved,
)

HIGHEST_ORDER = 5
ROUNDS = 8
TRIES = 3  # starts for one form
STRETCHES = (3000, 24_000)  # rows of a long log on which the search is made, and then checked
LONG_MODEL = 12  # lags of the least-squares fit that finds ringing and unstable poles
SETTLED = 0.05  # a gain whose standard error is below this share of it
CLOSE = 0.05  # of an output's standard deviation: a simulation this good needs no doubtful modes
WEAK = 20.0  # a dead time that improves -2 log likelihood by less than this is not taken from a noisy path


def candidates(record: Record, coupled: bool = False) -> list[Fit]:
    """The models that were tried on all the rows, the chosen one first."""
    fits: list[Fit] = []
    for rows, rounds in zip(STRETCHES, (ROUNDS, 1), strict=True):
        stretch = _busiest(record, rows)
        starts = _carried(fits[0], record) if fits else _starts(stretch, coupled)
        fits = _stepwise(stretch, [fitted(stretch, *start) for start in starts], rounds, coupled)
        if stretch is record:
            break
    else:
        fits = [min((fitted(record, *start, steps=3) for start in _carried(fits[0], record)), key=_score)]
    leaders = fits[:3] if coupled or not (plain := _plain(record, fits)) else [plain]
    return [min((_tidied(record, fit) for fit in leaders), key=_score), *fits]


def _plain(record: Record, fits: list[Fit]) -> Fit | None:
    """A model to take in place of the best, if that leaves its gains open or leans on other outputs.

    No real plant is linear, and further slow modes can fit what is left of it, at the price of any gain at all.
    """

    def error(fit: Fit) -> float:
        return float(np.sqrt(np.mean(simulation(record, fit)[1][record.used] ** 2)))

    def is_plain(fit: Fit) -> bool:
        if fit.form.coupled or not len(record.inputs) or abs(fit.poles[0]) > 1 - 1 / len(record.y):
            return False
        near, shares = deviations(record, fit)
        gains = np.array([other.weights[:: fit.form.terms] / other.guess.denominator[-1] for other in near])
        return np.linalg.norm((gains[1:] - gains[0]).T / shares) < SETTLED * np.linalg.norm(gains[0])

    if len(fits) == 1 or is_plain(fits[0]):
        return None
    lasting = abs(fits[0].poles[0]) >= 1 and not fits[0].form.coupled  # a slow lag would mimic that too well
    enough = max(1.5 * error(fits[0]) * fits[0].form.coupled, CLOSE * (not lasting))
    return next((fit for fit in fits[1:] if error(fit) <= enough and is_plain(fit)), None)


def _score(fit: Fit) -> float:
    return fit.score


def _busiest(record: Record, rows: int) -> Record:
    """The stretch in which the inputs and the output move most."""
    if len(record.y) <= rows:
        return record
    firsts = np.unique(np.r_[np.arange(0, len(record.y) - rows, rows // 4), len(record.y) - rows])
    signals = np.vstack([record.y, record.inputs])
    spreads = np.array([signals[:, first : first + rows].std(1) for first in firsts])
    counts = np.array([record.used[first : first + rows].sum() for first in firsts])
    first = firsts[np.argmax(counts * np.prod(spreads + 1e-3, 1))]
    y, inputs, others = (part[..., first : first + rows] - part[..., first : first + 1] for part in record[:3])
    restarts = record.restarts[(record.restarts > first) & (record.restarts < first + rows)] - first
    return Record(y, inputs, others, record.used[first : first + rows], restarts, record.longest)


def _carried(fit: Fit, record: Record) -> Iterator[tuple[Form, Guess]]:
    """Starts on more rows, which begin elsewhere, and in which a slow plant may be seen to settle."""
    yield (form := fit.form._replace(start=DRIVEN)), fit.guess
    if form.integrates:
        yield form._replace(integrates=False), _with_slowest(fit.guess, 1 - 3 / len(record.y))


def _with_slowest(guess: Guess, pole: float) -> Guess:
    return guess._replace(denominator=denominator_of([pole, *poles_of(guess.denominator)[1:]]))


def _scanned(record: Record, form: Form, guess: Guess) -> tuple[float, Guess]:
    """The best whole dead times for these poles, one input after another, and the squared error that they leave."""
    terms, delays, m, left = form.terms, guess.delays.copy(), len(guess.delays), 0.0
    for j in [*range(m)] * min(m, 2):
        target, inputs, columns, rest = regression(record, form, guess._replace(delays=delays), form.order)
        if form.noise == "process":  # the poles are then linear too
            rest += [shifted(record.y, lag + 1) for lag in range(form.order)]
        width = record.longest + terms
        lagged = sliding_window_view(np.r_[np.zeros(width), inputs[j][:-1]], width)[:, ::-1]
        table = solved(record, np.c_[target, lagged], columns[: j * terms] + columns[(j + 1) * terms :] + rest)[1]
        gram, places = table.T @ table, 1 + np.arange(record.longest + 1)[:, None] + np.arange(terms)
        blocks, pulls = gram[places[:, :, None], places[:, None]], gram[0, places]
        blocks += (1e-12 * np.diag(gram)[1:].max() + 1e-300) * np.eye(terms)
        gained = (np.linalg.solve(blocks, pulls[..., None])[..., 0] * pulls).sum(1)
        delays[j], left = np.argmax(gained), gram[0, 0] - gained.max()
    return left, guess._replace(delays=delays)


def _starts(record: Record, coupled: bool) -> Iterator[tuple[Form, Guess]]:
    """Models of one and two poles, from a grid of time constants and from a long least-squares fit."""
    rows, delays, none = len(record.y), np.zeros(len(record.inputs)), np.zeros(0)
    lags = max(min(LONG_MODEL, rows // (4 + 4 * len(delays))), 2)
    past = [shifted(signal, lag + 1) for signal in (record.y, *record.inputs) for lag in range(lags)]
    found = np.roots(np.r_[1, -solved(record, record.y, [*past, np.ones(rows)])[0][:lags]])
    found, grid = found[np.argsort(-np.abs(found))], np.exp(-1 / np.geomspace(0.7, rows / 3, 7))
    for order, terms in ((1, 1), (2, 1), (2, 2)):
        form = Form(order, terms, start=MOVING, coupled=coupled)
        sets = [*([pole] * order for pole in grid), found[:order]]
        scans = [_scanned(record, form, Guess(denominator_of(poles), delays, none)) for poles in sets]
        for _, guess in sorted(scans, key=lambda scan: scan[0])[:2]:
            yield form._replace(start=MOVING if coupled else AT_REST), guess
        if terms == 1:
            for drifting in (form._replace(noise=noise) for noise in ("trend", "drift")):
                start = scans[len(grid) // 2][1]._replace(noise=_noise(drifting, none))
                yield drifting, _scanned(record, drifting, start)[1]
        if terms == order:
            yield (form := form._replace(noise="process")), _scanned(record, form, scans[-1][1])[1]
            if len(record.others) and not coupled:
                yield (form := form._replace(coupled=True)), _scanned(record, form, scans[-1][1])[1]


def _noise(form: Form, denominator: np.ndarray) -> np.ndarray:
    """A start for the noise's filter."""
    if form.noise == "filtered":
        return denominator_of(0.7 * poles_of(denominator))
    return np.array([0.02, 0.4] if form.noise == "drift" else [])


def _neighbours(record: Record, fit: Fit) -> Iterator[tuple[Form, Guess]]:
    """The models that differ from this one in one respect."""
    form, guess, poles = fit.form, fit.guess, fit.poles

    def with_poles(poles: list[complex], terms: int, sooner: float) -> tuple[Form, Guess]:
        new, denominator = form._replace(order=len(poles), terms=min(terms, len(poles))), denominator_of(poles)
        noise = _noise(new, denominator) if form.noise == "filtered" else guess.noise
        return new, Guess(denominator, np.clip(guess.delays - sooner, 0, record.longest), noise)

    if form.order < HIGHEST_ORDER:  # a further lag takes over part of the dead time, or comes with a zero
        lag = max(0.4 * guess.delays.min(initial=record.longest), 0.7)
        yield with_poles([*poles, np.exp(-1 / lag)], form.terms, lag)
        yield with_poles([*poles, min(abs(poles[0]), 0.99) ** 2], form.terms + 1, 0)
    if form.order > 1:
        yield with_poles([*poles[:-1]], form.terms, -min(abs(poles[-1]), 0.9) / (1 - min(abs(poles[-1]), 0.9)))
    if form.terms > 1:  # a zero may have cancelled a pole
        for k in np.flatnonzero(poles.imag >= 0):
            new, start = with_poles([*np.delete(poles, k)], form.terms - 1, 0)
            yield new._replace(integrates=form.integrates and abs(poles[k] - 1) > 1e-9), start
    for terms in {max(form.terms - 1, 1), min(form.terms + 1, form.order)} - {form.terms}:
        yield (new := form._replace(terms=terms)), _scanned(record, new, guess)[1]
    for noise in (noise for noise in NOISES if noise != form.noise):
        yield (new := form._replace(noise=noise)), guess._replace(noise=_noise(new, guess.denominator))
    for start in {*range(form.coupled, 2 + (guess.delays > 0.5).any())} - {form.start}:
        yield form._replace(start=start), guess
    if form.integrates or abs(poles[0] - 1) < 20 / len(record.y):
        pole = 1 - form.integrates / len(record.y)
        yield form._replace(integrates=not form.integrates), _with_slowest(guess, pole)
    if len(record.others):
        yield form._replace(coupled=not form.coupled, start=max(form.start, MOVING)), guess
    if np.any(np.abs((scan := _scanned(record, form, guess)[1]).delays - guess.delays) > 1):
        yield form, scan


def _stepwise(record: Record, fits: list[Fit], rounds: int, coupled: bool) -> list[Fit]:
    """Try the neighbours of the two best models, until those stay the best."""
    best = {fit.form: fit for fit in sorted(fits, key=_score, reverse=True)}
    tries: Counter[Form] = Counter()
    visited: dict[Form, float] = {}
    for _ in range(rounds):
        leaders = sorted(best.values(), key=_score)[: min(rounds, 2)]
        if (fit := next((fit for fit in leaders if fit.score < visited.get(fit.form, np.inf) - 2), None)) is None:
            break
        visited[fit.form] = fit.score
        for form, guess in _neighbours(record, fit):
            if form.coupled >= coupled and tries[form] < TRIES and (form == fit.form or form not in visited):
                tries[form] += 1
                best[form] = min(new := fitted(record, form, guess), best.get(form, new), key=_score)
    return sorted(best.values(), key=_score)


def _tidied(record: Record, fit: Fit) -> Fit:
    """Whole dead times if the data allow, and none for an input whose effect hardly shows."""
    form, steps = fit.form._replace(fixed=True), 25 if len(record.y) <= STRETCHES[-1] else 3
    for j in np.flatnonzero(fit.guess.delays >= 1):
        delays = np.where(np.arange(len(record.inputs)) == j, 0, fit.guess.delays)
        if (other := fitted(record, form, fit.guess._replace(delays=delays), 0)).misfit < fit.misfit + WEAK:
            fit = other
    return min(fitted(record, form, fit.guess._replace(delays=fit.guess.delays.round()), steps), fit, key=_score)
