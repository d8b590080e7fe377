"""From a transfer function to a state space, and from a state space to past outputs and inputs. All in float64."""

from typing import NamedTuple

import numpy as np
import scipy

NEW_DIRECTION = 1e-10  # the share of a vector that must lie outside a subspace for it to count as new
SLOW = np.exp(0.01j)  # z at a low frequency, where an ARX form is most sensitive to rounding


class Realisation(NamedTuple):
    """x⁺ (or ẋ) = Ax + Bu and y = Cx + Du."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


def of_ratio(numerator: np.ndarray, denominator: np.ndarray) -> Realisation:
    """The controllable canonical form of one ratio of polynomials, highest power first.

    SciPy's `tf2ss` drops leading coefficients below 1e-14, so that its result would depend on the units.
    """
    numerator, denominator = np.trim_zeros(numerator, "f"), np.trim_zeros(denominator, "f")
    if not len(denominator):
        raise ValueError("the transfer function's denominator is zero")
    if len(numerator) > len(denominator):
        raise ValueError("the transfer function is improper: it has more zeros than poles")
    if not len(numerator):
        denominator = denominator[:1]
    order = len(denominator) - 1
    numerator = np.pad(numerator, (order + 1 - len(numerator), 0)) / denominator[0]
    denominator = denominator / denominator[0]
    A = np.eye(order, k=-1)
    A[:1] = -denominator[1:]
    C = numerator[1:] - numerator[0] * denominator[1:]
    return Realisation(A, np.eye(order, 1), C[None], numerator[None, :1])


def side_by_side(entries: list[list[Realisation]]) -> Realisation:
    """The system in which `entries[i][j]` leads from input j to output i."""
    outputs, inputs = np.eye(len(entries)), np.eye(len(entries[0]))
    placed = [(outputs[:, [i]], entry, inputs[[j]]) for i, row in enumerate(entries) for j, entry in enumerate(row)]
    return Realisation(
        scipy.linalg.block_diag(*(entry.A for _, entry, _ in placed)),
        np.vstack([entry.B @ source for _, entry, source in placed]),
        np.hstack([sink @ entry.C for sink, entry, _ in placed]),
        np.block([[entry.D for entry in row] for row in entries]),
    )


def sample(system: Realisation, dt: float) -> Realisation:
    """The exact discrete system with u held for `dt`."""
    size, m = system.B.shape
    joint = np.block([[system.A, system.B], [np.zeros((m, size + m))]]) * dt
    balanced, (scale, _) = scipy.linalg.matrix_balance(joint, permute=False, separate=True)
    held = scipy.linalg.expm(balanced) * scale[:, None] / scale
    return system._replace(A=held[:size, :size], B=held[:size, size:])


def with_held_input(system: Realisation) -> Realisation:
    """The discrete system yₖ = Cxₖ + Duₖ₋₁: the last input joins the state, and nothing feeds through."""
    m = system.B.shape[1]
    A = scipy.linalg.block_diag(system.A, np.zeros((m, m)))
    return Realisation(A, np.vstack([system.B, np.eye(m)]), np.hstack([system.C, system.D]), np.zeros_like(system.D))


def delayed(system: Realisation, samples: int) -> Realisation:
    """A discrete system whose inputs arrive that much later."""
    A, B, C, D = system
    m = B.shape[1]
    for _ in range(samples):
        A = np.block([[A, B], [np.zeros((m, len(A) + m))]])
        B, C, D = np.eye(len(A), m, m - len(A)), np.hstack([C, D]), np.zeros_like(D)
    return Realisation(A, B, C, D)


def _lengths(matrix: np.ndarray, axis: int) -> np.ndarray:
    lengths = np.linalg.norm(matrix, axis=axis)
    return np.where(lengths > 0, lengths, 1)


def _observability(A: np.ndarray, C: np.ndarray, samples: int) -> list[np.ndarray]:
    """C, CA, CA² and so on."""
    blocks = [C]
    while len(blocks) < samples:
        blocks.append(blocks[-1] @ A)
    return blocks


def _observable(system: Realisation) -> tuple[Realisation, int]:
    """The part that the outputs show, and the observability index: how many samples it takes to show it.

    This is Arnoldi's iteration, which stays accurate where the observability matrix is close to singular.
    """
    A, B, C, D = system
    # Each state is counted by its effect on the outputs, so that the verdict does not depend on its unit.
    scale = _lengths(np.vstack(_observability(A, C / _lengths(C, 1)[:, None], len(A))), 0)
    A, B, C = scale[:, None] * A / scale, scale[:, None] * B, C / scale
    basis, candidates, index = np.zeros((0, len(A))), C / _lengths(C, 1)[:, None], 0
    while True:
        known = len(basis)
        for row in candidates:
            for _ in range(2):  # once more removes the rounding of the first pass
                row = row - row @ basis.T @ basis
            if np.linalg.norm(row) > NEW_DIRECTION:
                basis = np.vstack([basis, row / np.linalg.norm(row)])
        if len(basis) == known:
            break
        candidates, index = basis[known:] @ A, index + 1
    if len(basis) == len(A):
        return Realisation(A, B, C, D), index
    return Realisation(basis @ A @ basis.T, basis @ B, C @ basis.T, D), index


def _dual(system: Realisation) -> Realisation:
    return Realisation(system.A.T, system.C.T, system.B.T, system.D.T)


def minimal(system: Realisation) -> Realisation:
    """A discrete system without the states that no input reaches or no output shows.

    Each of the others is scaled by its largest effect on an output, so that it is about as large as they are.
    """
    reachable = _dual(_observable(_dual(system))[0])
    A, B, C, D = _observable(reachable)[0]
    effects = np.vstack(_observability(A, C, len(A)))
    scale = effects[np.abs(effects).argmax(0), range(len(A))]
    return Realisation(scale[:, None] * A / scale, scale[:, None] * B, C / scale, D)


def input_output_rows(system: Realisation) -> tuple[np.ndarray, int]:
    """The exact ARX form of a discrete system with D = 0, and its number of lags l.

    The rows give yₖ₊₁ from (yₖ … yₖ₋ₗ, uₖ₋₁ … uₖ₋ₗ, uₖ). Where several sets of rows do, these are the smallest, which
    pass on the least sensor noise.
    """
    (A, B, C, _), index = _observable(system)
    blocks = _observability(A, C, index + 1)
    # Newest first, the outputs are `seen` times the oldest state, plus the response to the inputs since then.
    seen = np.vstack(blocks[-2::-1])
    units = np.tile(_lengths(C, 1), index)
    solution = np.linalg.lstsq((seen / units[:, None]).T, blocks[-1].T, rcond=0)[0]
    on_outputs = np.split(solution.T / units, index, 1)
    impulse = [block @ B for block in blocks]
    on_inputs = [impulse[j] - sum(on_outputs[i] @ impulse[j - 1 - i] for i in range(j)) for j in range(index)]
    return np.hstack([*on_outputs, *on_inputs[1:], on_inputs[0]]), index - 1


def responds_alike(system: Realisation, rows: np.ndarray, lags: int) -> bool:
    """Whether ARX rows have the system's slow response to within a tenth. With many slow poles, rounding loses it."""
    n, m = system.D.shape
    on_outputs, on_inputs = np.split(rows, [n * (lags + 1)], 1)
    delays = SLOW ** -np.arange(lags + 1)
    denominator = SLOW * np.eye(n) - delays @ on_outputs.reshape(n, -1, n)
    found = np.linalg.solve(denominator, np.roll(delays, -1) @ on_inputs.reshape(n, -1, m))
    exact = system.C @ np.linalg.solve(SLOW * np.eye(len(system.A)) - system.A, system.B)
    return bool(np.all(np.linalg.norm(found - exact, axis=1) <= 0.1 * _lengths(exact, 1)))
