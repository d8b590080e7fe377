"""The estimate itself: a Kalman filter for constant parameters, in square-root information form."""

import numpy as np
from scipy.linalg import solve_triangular

FAINT = 1e-6  # the prior's weight: it only settles what the data leave open


def fit(zs: np.ndarray, ys: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """[A B c] of ys ≈ zs·[A B]ᵀ + c after the first `stops[t]` transitions, shape (T, n, N + m + 1)."""
    # Centred and scaled, so that the prior means the same in any units, and a constant input gets no weight.
    level, centre, width = zs.mean(0), ys.mean(0), zs.shape[1] + 1
    scale = np.divide(1, zs.std(0), out=np.zeros(width - 1), where=np.ptp(zs, axis=0) > 0)
    root, estimates = FAINT * np.eye(width, width + ys.shape[1]), []
    for z, y in zip(np.split(zs, stops)[:-1], np.split(ys, stops)[:-1], strict=True):
        stacked = np.vstack([root, np.column_stack([(z - level) * scale, np.ones(len(z)), y - centre])])
        root = np.asarray(np.linalg.qr(stacked, "r"))[:width]
        theta = solve_triangular(root[:, :width], root[:, width:]).T
        slopes = theta[:, :-1] * scale
        estimates.append(np.column_stack([slopes, theta[:, -1] + centre - slopes @ level]))
    return np.array(estimates)
