"""A PI controller for an identified model, by Skogestad's SIMC rule (2003)."""

import numpy as np

from sadp_jax.studies.identify.response import Response

SENSITIVITY = 1.7  # the largest peak that the loop may have on the model
FASTEST = (3.0, 0.1)  # the closed loop's time constant is at least this many samples, and this share of the plant's


def simc(row: np.ndarray, response: Response) -> dict[str, float] | None:
    """The arguments of `pid`, given the first input's part of [A B]; None if no PI holds the model with a margin."""
    step, gain, dt = response.step.value[:, 0, 0], response.gain.value[0, 0], float(response.time[1])
    if np.isinf(gain):
        slope = response.slope.value[0, 0] * dt
        lag, delay = np.inf, max(len(step) - 1 - step[-1] / slope, 0)
    else:  # a lag and a dead time through two points of the response (Sundaresan and Krishnaswamy, 1978)
        reached = np.maximum.accumulate(step / gain)
        early, late = np.interp([0.353, 0.853], reached + 1e-12 * np.arange(len(step)), np.arange(len(step)))
        lag, delay = max(0.67 * (late - early), 0.1), max(1.3 * early - 0.29 * late, 0)
        slope = gain / lag
    delay += 0.5  # of the hold
    fastest = max(delay, FASTEST[0], FASTEST[1] * lag if np.isfinite(lag) else 0)
    for span in delay + fastest * 1.25 ** np.arange(30):
        kp = 1 / (slope * span)
        if _peak(row, kp, ki := kp / min(lag, 4 * span)) <= SENSITIVITY:
            return {"kp": float(f"{kp:.3g}"), "ki": float(f"{ki / dt:.3g}"), "dt": dt}
    return None


def _peak(row: np.ndarray, kp: float, ki: float) -> float:
    """The sensitivity's, or infinity if the loop is unstable."""
    own, inputs = np.split(row, 2)
    open_loop = np.convolve(np.r_[1, -own], [1, -1])
    closed = open_loop + np.convolve(np.r_[0, np.roll(inputs, 1)], [kp + ki, -kp])
    z = np.exp(1j * np.geomspace(1e-4, np.pi, 1000))
    stable = np.abs(np.roots(closed)).max() < 1
    return float(np.abs(np.polyval(open_loop, z) / np.polyval(closed, z)).max()) if stable else np.inf
