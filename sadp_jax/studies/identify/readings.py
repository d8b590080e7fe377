"""Tell bad readings from real moves. What the other signals bear out is kept, however large."""

import numpy as np

from sadp_jax.files.logs.codes import error_codes

JUMP = 8.0  # times a state's ordinary move
FAR = 2.0  # times the range of a signal's other values
WILD = 50.0  # likewise
LONGEST_RUN = 5  # rows, unless the reading is stuck or wild
RINGING = 4  # earlier moves of a state, from which a jump follows if it is ringing
DELAY = 8  # rows within which a state answers an input


def bad_readings(states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """A mask of shape (rows, n + m)."""
    n, signals = states.shape[1], np.hstack([states, inputs]).astype(float)
    given = np.isfinite(signals)
    for values in signals.T:
        values[error_codes(values) | np.isinf(values)] = np.nan
    states, inputs = signals[:, :n], signals[:, n:]
    for values in states.T:
        values[_unexplained_excursions(values, inputs)] = np.nan
    outlying = np.column_stack([_distance_from_the_rest(values) for values in inputs.T])
    for j in np.flatnonzero(outlying.any(0)).tolist():
        inputs[_unanswered(states, inputs, j, outlying), j] = np.nan
    return given & np.isnan(signals)


def _distance_from_the_rest(values: np.ndarray) -> np.ndarray:
    """For a few values beyond a wide empty band, how many ranges of the others they lie away. Otherwise 0."""
    known = np.sort(values[np.isfinite(values)])
    if len(known) < 10:
        return np.zeros(len(values))
    low, high = known[len(known) // 10], known[-1 - len(known) // 10]
    if low == high:  # Mostly at rest: its levels are all there is to go by.
        levels = np.unique(known)
        nearest = levels[np.argsort(np.abs(levels - low))[:2]]
        low, high = nearest.min(), nearest.max()
    while True:
        reach = FAR * (high - low)
        near = known[np.searchsorted(known, low - reach) : np.searchsorted(known, high + reach, "right")]
        if (near[0], near[-1]) == (low, high):
            return np.nan_to_num(np.maximum(low - values, values - high).clip(0) / ((high - low) or 1))
        low, high = near[0], near[-1]


def _unexplained_excursions(values: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """The rows in which a state has jumped away, to jump back soon, with no input or ringing to account for it."""
    rows, bad = np.flatnonzero(np.isfinite(values)), np.zeros(len(values), bool)
    known = values[rows]
    moves = np.diff(known)
    if len(rows) < 10 or not moves.any():
        return bad
    distance = _distance_from_the_rest(known)
    usual = np.quantile(np.abs(moves[moves != 0]), 0.75, method="lower")
    jumps = np.flatnonzero((np.abs(moves) > JUMP * usual) | (np.diff(distance > 0) != 0))
    if not len(jumps):
        return bad
    sudden, new = (np.abs(_unexplained(moves, inputs, rows[1:], own)) > 0.5 * np.abs(moves) for own in (0, RINGING))
    jumps = jumps[sudden[jumps]]

    def is_brief(run: slice) -> bool:
        is_stuck = run.stop - run.start <= len(known) / 4 and np.ptp(known[run]) == 0
        return run.stop - run.start <= LONGEST_RUN or is_stuck or distance[run].min() > WILD

    def rings_on(back: int) -> bool:
        """Whether the next large move follows from those before it, as no second bad reading would."""
        large = back + 1 + np.flatnonzero(np.abs(moves[back + 1 : back + 1 + RINGING]) > 0.2 * abs(moves[back]))
        return bool(len(large) and sudden[large[0]] and not new[large[0]])

    resume = 0
    for index, away in enumerate(jumps):
        for back in jumps[index + 1 : index + 1 + LONGEST_RUN] if away >= resume and new[away] else ():
            run, before, after = slice(away + 1, back + 1), known[away], known[back + 1]
            if is_brief(run) and abs(after - before) < 0.5 * np.abs(known[run] - before).min() and not rings_on(back):
                bad[rows[run]], resume = True, back + 1
                break
    # At either end of the log only one of the two jumps shows.
    for end in (slice(0, jumps[0] + 1), slice(jumps[-1] + 1, len(known))) if len(jumps) else ():
        bad[rows[end]] |= is_brief(end) and np.ptp(known[end]) == 0 and distance[end].min() > 0
    return bad


def _unexplained(moves: np.ndarray, inputs: np.ndarray, rows: np.ndarray, own: int) -> np.ndarray:
    """What is left of a state's moves into `rows` once the inputs' recent moves, and `own` of its own, are fitted."""
    delays = min(DELAY, len(moves) // (5 * inputs.shape[1]), max(1, 64 // inputs.shape[1]))
    pushes = np.vstack([np.zeros((DELAY + 1, inputs.shape[1])), np.nan_to_num(np.diff(inputs, axis=0))])
    causes = np.hstack([pushes[rows + DELAY - delay] for delay in range(1, max(1, delays) + 1)])
    causes = np.column_stack([causes, *(np.r_[np.zeros(lag), moves[:-lag]] for lag in range(1, own + 1))])
    causes /= np.abs(causes).max(0).clip(1e-300)
    return moves - causes @ np.linalg.lstsq(causes, moves)[0]


def _unanswered(states: np.ndarray, inputs: np.ndarray, j: int, outlying: np.ndarray) -> np.ndarray:
    """The rows in which input j lies far out, and the states carry on as if it did not."""
    zs, ys = np.c_[states, inputs][:-1], states[1:]
    whole, column = np.isfinite(zs).all(1) & np.isfinite(ys).all(1), states.shape[1] + j
    ordinary, suspects = whole & ~outlying[:-1].any(1), np.flatnonzero(outlying[:, j])
    bad = np.zeros(len(inputs), bool)
    if ordinary.sum() < 2 * zs.shape[1] + 2:
        return bad
    zs, ys = (zs - zs[ordinary].mean(0)) / zs[ordinary].std(0).clip(1e-100), ys - ys[ordinary].mean(0)
    inverse = np.linalg.pinv(zs[ordinary].T @ zs[ordinary], hermitian=True)
    theta = inverse @ zs[ordinary].T @ ys[ordinary]
    errors = ys - zs @ theta
    noise = errors[ordinary].std(0)
    answering = np.abs(theta[column]) > 4 * noise * np.sqrt(abs(inverse[column, column]))
    for row in suspects:
        if answering.any() and row < len(zs) and whole[row]:
            expected = (zs[row, column] * theta[column])[answering]
            bad[row] = (-errors[row, answering] / expected > 0.75).all()
        elif outlying[row, j] > WILD:  # The other rows do not show its effect, so look for any answer at all.
            bad[row] = not (np.abs(np.diff(states[row : row + DELAY + 2], axis=0)) > JUMP * noise).any()
    return bad
