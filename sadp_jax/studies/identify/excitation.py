"""Find the inputs that never moved on their own, whose effect a log therefore cannot show."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sadp_jax.files.logs import Log
from sadp_jax.models.history import History

TIGHT = 0.05  # the share of an input's spread that a law may leave unexplained
LOOSE = 0.3  # the same, if the input's effect is lost in the noise as well
ANSWERED = 0.6  # the share of an input's unforeseen moves that the states may leave unexplained under feedback
STILL = 1e-3  # of its level: an input that moves less may only be showing its sensor's noise
CLEAR = 4.0  # standard errors
MOST_ROWS = 20_000
LONGEST_LAW = 4  # lags

Term = tuple[int, int]  # A signal, counting the states and then the inputs, and its lag.


class Law(NamedTuple):
    """The input `signal` stays near `constant` plus the weighted `terms`."""

    signal: int
    terms: dict[Term, float]
    constant: float
    hides_effect: bool = True  # What the input does besides is too little to measure its effect by.

    @property
    def reach(self) -> int:
        return max((lag for _, lag in self.terms), default=0)


class Excitation(NamedTuple):
    unexcited: np.ndarray | None  # as in `LinearModel`
    measurable: np.ndarray  # (N + m,): False where a coefficient would only be fitted to noise or rounding
    warnings: list[str]


class Laws:
    """The laws that the inputs obey in the transitions into the rows `fitted`.

    With `lags` None the model has few parameters, and an input that follows only its own past, as a sine does, will do.
    """

    def __init__(self, log: Log, fitted: np.ndarray, lags: int | None) -> None:
        self._log, self._history, self._laws = log, _History(log, fitted), list[Law]()
        self._layout = n, m = log.states.shape[1], log.inputs.shape[1]
        free = list(range(n + m))
        for signal in reversed(range(n, n + m)):
            others = [other for other in free if other != signal]
            if not _answers_states(self._history, signal, others):
                others = others[n:]
            law = _find_law(self._history, signal, others, LONGEST_LAW if lags is None else lags, lags is None)
            if law:
                self._laws.insert(0, law)
                free.remove(signal)  # or two tied inputs would give the same law twice
        self.reach = max((law.reach for law in self._laws), default=0)
        self.measurable = ~np.isin(np.arange(n, n + m), [law.signal for law in self._laws if law.hides_effect])
        tied = [signal for law in self._laws if law.hides_effect for signal, _ in law.terms]
        self.involved = ~self.measurable | np.isin(np.arange(n, n + m), tied)

    def excitation(self, lags: int) -> Excitation:
        """What they mean for a model with so many lags."""
        history = History(*self._layout, lags)
        layout = list(zip(history.signal.tolist(), history.age.tolist(), strict=True))
        shifted = [(law, shift) for law in self._laws for shift in range(lags - law.reach + 1)]
        directions = [
            [1.0 if (i, lag) == (law.signal, shift) else 0 - law.terms.get((i, lag - shift), 0.0) for i, lag in layout]
            for law, shift in shifted
        ]
        hidden = {(law.signal, shift) for law, shift in shifted if law.hides_effect}
        return Excitation(
            unexcited=np.array(directions) if directions else None,
            measurable=np.array([term not in hidden for term in layout]),
            warnings=[_warning(self._log, self._history, law, (law.signal, 0) in hidden) for law in self._laws],
        )


class _History:
    """The signals before each fitted transition."""

    def __init__(self, log: Log, fitted: np.ndarray) -> None:
        self.n, self._signals = log.states.shape[1], np.hstack([log.states, log.inputs])
        # A long log is thinned, but keeps the rows where an input moves most: those may be all that excites it.
        self.rows = fitted - 1
        if len(fitted) > MOST_ROWS:
            moves = np.nan_to_num(np.abs(np.diff(log.inputs, axis=0, prepend=np.nan)))[self.rows]
            largest = np.argpartition(moves, -100, axis=0)[-100:]
            self.rows = np.union1d(self.rows[:: -(-len(fitted) // MOST_ROWS)], self.rows[largest.ravel()])

    def columns(self, terms: Sequence[Term]) -> np.ndarray:
        signals, lags = np.array(terms, int).reshape(-1, 2).T
        return self._signals[np.maximum(self.rows[:, None] - lags, 0), signals] + np.where(
            lags > self.rows[:, None], np.nan, 0
        )


def _answers_states(history: _History, signal: int, others: list[int]) -> bool:
    """Whether the states explain moves of the input that its own past does not, as they do only under feedback.

    In an open loop, too, a slow input and the states go together. But there the input moves first.
    """
    reach = min(LONGEST_LAW, (len(history.rows) // 3 - 2) // (len(others) + 2))
    own = history.columns([(signal, lag) for lag in range(2 * max(reach, 1) + 1)])
    rest = history.columns([(other, lag) for other in others for lag in range(reach + 1)])
    whole = np.isfinite(own).all(1) & np.isfinite(rest).all(1)
    if reach < 1 or whole.sum() < 2 * (own.shape[1] + rest.shape[1]):
        return True
    u, own, rest, states = own[whole, 0], own[whole, 1:], rest[whole], history.n * (reach + 1)
    without = _residual(np.c_[own, rest[:, states:]], u).std()
    return bool(without > TIGHT * (u - own[:, 0]).std() and _residual(np.c_[own, rest], u).std() < ANSWERED * without)


def _find_law(history: _History, signal: int, others: list[int], lags: int, few: bool) -> Law | None:
    """The law of the shortest memory that the input obeys, if there is one."""
    u = history.columns([(signal, 0)])[:, 0]
    present = [(other, 0) for other in others]
    is_hidden = not _effect_is_clear(history, signal, sorted({*range(history.n), *others}), lags)
    if np.ptp(u) == 0 or (u.std() < STILL * abs(u.mean()) and is_hidden):
        return Law(signal, {}, float(u.mean()))
    if len(u) < 3 * len(present) + 5:
        return None
    left = _residual(history.columns(present), u)
    # One step leaves little unexplained in a long log, but does excite the plant: hence the largest residual.
    if left.std() < (LOOSE if is_hidden else TIGHT) * u.std() and (is_hidden or abs(left).max() < 0.2 * np.ptp(u)):
        return _shortest_law(signal, present, history.columns(present), u)._replace(hides_effect=is_hidden)

    # A controller with memory is looked for even without lags, where it biases the fit but leaves no direction open.
    for reach in range(1, min(max(lags, 1), LONGEST_LAW) + 1):
        terms = [(other, lag) for lag in range(reach + 1) for other in others]
        terms += [(signal, lag) for lag in range(1, reach + 1)]
        columns, own = history.columns(terms), history.columns([(signal, 1), (signal, 2)])
        whole = np.isfinite(columns).all(1) & np.isfinite(own).all(1)
        if whole.sum() < 3 * len(terms) + 5:
            return None
        columns, own, target = columns[whole], own[whole], u[whole]
        move = (target - own[:, 0]).std()
        is_smooth = _residual(own, target).std() < LOOSE * move  # A sine is enough for a model without lags.
        if _residual(columns, target).std() < TIGHT * move and (lags or not is_smooth):
            law = _shortest_law(signal, terms, columns, target)
            by_itself = _residual(columns[:, -reach:], target).std() < TIGHT * move
            return None if few and min(others, default=history.n) >= history.n and by_itself else law
    return None


def _residual(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    columns, target = _standardised(columns), target - target.mean(0)
    # The normal equations are exact enough for a verdict, and many times quicker with many signals.
    return target - columns @ np.linalg.lstsq(columns.T @ columns, columns.T @ target)[0]


def _standardised(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(0)) / np.where(np.ptp(columns, axis=0) > 0, columns.std(0), np.inf)


def _effect_is_clear(history: _History, signal: int, others: list[int], lags: int) -> bool:
    """Whether the input explains something of the next states that the other signals do not."""
    memory = range(min(lags, LONGEST_LAW) + 1)
    rest = history.columns([(other, lag) for other in others for lag in memory])
    own = history.columns([(signal, lag) for lag in range(lags + 1)])
    following = history.columns([(i, -1) for i in range(history.n)])
    if not (whole := np.isfinite(np.c_[rest, own]).all(1)).any():
        return True
    rest, own, following = rest[whole], own[whole], following[whole]
    without, with_it = ((_residual(known, following) ** 2).sum(0) for known in (rest, np.c_[rest, own]))
    noise = with_it / max(1, len(own) - rest.shape[1] - own.shape[1]) + 1e-12 * following.var(0)
    return bool((without - with_it > (CLEAR**2 + 2 * lags) * noise).any())


def _shortest_law(signal: int, terms: list[Term], columns: np.ndarray, u: np.ndarray) -> Law:
    """Add the best term until the law is about as close as with all of them, so that it can be read."""
    enough = 1.2 * _residual(columns, u).std() + 1e-6 * u.std()
    left, candidates = u - u.mean(), _standardised(columns)
    chosen: list[int] = []
    while left.std() > enough and len(chosen) < len(terms):
        sizes = np.linalg.norm(candidates, axis=0)
        best = int(np.argmax(np.abs(left @ candidates) / np.where(sizes > 1e-9, sizes, np.inf)))
        chosen.append(best)
        unit = candidates[:, best] / sizes[best].clip(1e-300)
        left, candidates = left - unit * (unit @ left), candidates - np.outer(unit, unit @ candidates)
    chosen = sorted(set(chosen))
    for index in list(chosen):  # A term that was the best alone may be needless beside the later ones.
        fewer = [other for other in chosen if other != index]
        if fewer and _residual(columns[:, fewer], u).std() <= enough:
            chosen = fewer
    used = columns[:, chosen]
    weights = np.linalg.lstsq(_standardised(used), u - u.mean())[0] / used.std(0).clip(1e-300)
    named = {terms[index]: float(weight) for index, weight in zip(chosen, weights, strict=True)}
    return Law(signal, named, float(u.mean() - used.mean(0) @ weights))


def _warning(log: Log, history: _History, law: Law, is_dropped: bool) -> str:
    names = (*log.state_names, *log.input_names)
    name, signals = names[law.signal], {signal for signal, _ in law.terms} - {law.signal}
    if not law.terms:
        varies = np.ptp(history.columns([(law.signal, 0)])) > 0
        return (
            f"the input {name!r} {'hardly' if varies else 'never'} varies in the rows used for the fit, so its effect "
            f"is unknown and set to 0; record a log in which it is stepped up and down"
        )
    constant = law.constant if abs(law.constant) > 1e-6 * history.columns([(law.signal, 0)]).std() else 0
    formula = f"{constant:.4g}" + "".join(
        f" {'-' if weight < 0 else '+'} {abs(weight):.3g}*{names[signal]!r}" + f"(-{lag})" * (lag > 0)
        for (signal, lag), weight in law.terms.items()
    )
    if not signals:
        cause, remedy = "follows from its own past, as a sine or a ramp does", "it takes random steps"
    elif min(signals) >= history.n:
        cause, remedy = "moves together with other inputs", "each input is stepped on its own"
    else:
        cause = "follows the states, as it does under feedback"
        remedy = "random steps are added to it or to the set point, or the loop is opened"
    effect = "cannot be told apart and is set to 0" if is_dropped else "is hard to tell apart"
    return (
        f"the input {name!r} {cause}: it stays near {formula}. Its own effect {effect}, so the model holds only "
        f"while that is so, however well it predicts this log; record one in which {remedy}"
    )
