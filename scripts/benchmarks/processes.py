"""`lags="auto"` on plants with dead time and hidden states."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import reduce
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.io
import scipy.linalg
import scipy.signal

import sadp_jax as sadp
from benchmarks import options
from benchmarks.options import SEED, size
from sadp_jax.plants.plant import respond

Process = tuple[np.ndarray, np.ndarray]  # the numerator and denominator in powers of 1/z


def lagging(*times: float) -> np.ndarray:
    return reduce(np.polymul, ([time, 1] for time in times if time > 0), np.ones(1))


def continuous_batch() -> Iterator[tuple[Any, np.ndarray, float]]:
    """Numerator, denominator and dead time of nine families, after Åström and Hägglund (2004)."""
    times = [0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.3, 1.5, 2, 4, 6, 8, 10, 20, 50, 100, 200, 500]
    shares, tenths = [0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1], np.arange(1, 12) / 10
    for time in [*times, 1000]:
        yield [1], lagging(time), 1
    for time in [0.01, *times]:
        yield [1], lagging(time, time), 1
    for time in [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10]:
        yield [1], lagging(1, time, time), 0
    for order in range(3, 9):
        yield [1], lagging(*np.ones(order)), 0
    for ratio in tenths[:9]:
        yield [1], lagging(*ratio ** np.arange(4)), 0
    for share in shares:
        yield [0.5], np.append(lagging(1 - share), 0), share
        for time in (1, 2, 5, 10):
            yield [1], lagging(time, 1 - share), share
    for zero in tenths:
        yield [-zero, 1], lagging(1, 1, 1), 0
    for time in tenths[:10]:
        yield [1], np.polymul(lagging(1), [time**2, 1.4 * time, 1]), 0


def discretised(top: Any, bottom: np.ndarray, delay: float) -> Process:
    """At 20 samples in the mean residence time, with the dead time rounded to whole samples."""
    dt = (delay + bottom[-2] - sum(top[:-1])) / 20 if bottom[-1] else 0.1
    b, a, _ = scipy.signal.cont2discrete((top, bottom), dt)
    return np.r_[np.zeros(round(delay / dt)), b[0]], a


def robust_pi(process: Process) -> Any:
    """The PI with the largest integral gain among those whose peak sensitivity is at most 1.6."""
    (b, a), back = process, np.exp(-1j * np.geomspace(1e-3, np.pi, 300))
    response, kps = np.polyval(b[::-1], back) / np.polyval(a[::-1], back), np.geomspace(20, 0.02, 60)
    for ki in np.geomspace(3, 2e-5, 110):
        loops = 1 + response * (kps[:, None] + ki / (1 - back))
        turned = np.unwrap(np.angle(loops))[:, -1]  # a stable loop does not go round the origin
        if (good := (np.abs(loops).min(1) >= 1 / 1.6) & (turned > -np.pi) & (np.angle(loops[:, 0]) < 0)).any():
            return sadp.pid(kps[good][0], ki, u_min=-3, u_max=3)
    raise ValueError("no PI is robust enough")


def process_errors(process: Process, controller: Any, seed: int) -> np.ndarray:
    """The absolute errors over setpoints of 1, -1 and 0.5 and then a load of 0.5, of 200 steps each."""
    (b, a), agent, rng = process, sadp.Agent(controller, seed), np.random.default_rng(seed)
    ys, us, errors = np.zeros(len(a) - 1), np.zeros(len(b) - 1), []
    for reference, load in np.repeat([(1, 0), (-1, 0), (0.5, 0), (0.5, 0.5)], 200, 0):
        errors.append(abs(ys[0] - reference))
        us[1:], us[0] = us[:-1], agent.act(ys[:1] + 0.01 * rng.normal(), [reference])[0] + load
        ys[1:], ys[0] = ys[:-1], b[1:] @ us - a[1:] @ ys
    return np.array(errors)


def batch_scores(every: int = 1) -> np.ndarray:
    """For each process: whether it settles, and its error over the PI's in the first and the second half."""
    controller, rows = sadp.controller(sadp.quadratic_cost(1, 0.1), -3, 3, lags="auto"), []
    for seed, continuous in list(enumerate(continuous_batch(), SEED))[:: size(every, 50)]:
        process = discretised(*continuous)
        ours, pi = (process_errors(process, c, seed).reshape(2, -1) for c in (controller, robust_pi(process)))
        rows.append([ours[1].reshape(2, -1)[:, -40:].mean(1).max() < 0.03, *ours.sum(1) / pi.sum(1)])
    return np.array(rows)


def batch() -> None:
    settled, early, late = batch_scores().T
    print(
        f"{settled.sum():.0f} of {len(settled)} settle. Error over the PI's: first half {np.median(early):.2f}; "
        f"second half {np.median(late):.2f}, 90% {np.quantile(late, 0.9):.2f}, below 1 on {np.mean(late < 1):.0%}"
    )


def _lag(time: float, **options: Any) -> Any:
    return sadp.plants.linear(-1 / time, 1 / time, dt=1, cost=sadp.quadratic_cost(100, 1), **options)


# The plant, its bounds, the two setpoints as changes from the start, the load, and the steps of each phase.
CLASSICS: dict[str, Callable[[], tuple[Any, ...]]] = {
    "delayed_lag": lambda: (sadp.plants.delayed_lag(), (-3, 3), (1, 2), -0.5, 300),
    "dead time of 20": lambda: (sadp.plants.delayed_lag(delay=20), (-3, 3), (1, 2), -0.5, 500),
    "slow and noisy": lambda: (_lag(100, measurement_noise=0.05), (-3, 3), (1, 2), -0.5, 800),
    "inverse_response": lambda: (sadp.plants.inverse_response(), (-3, 3), (1, 2), -0.5, 300),
    "two_mass": lambda: (sadp.plants.two_mass(), (-2, 2), (1, 2), -0.1, 300),
    "wood_berry": lambda: (sadp.plants.wood_berry(), (-0.5, 0.5), ([1, 0], [1, 1]), [0.05, 0], 300),
    "quadruple_tank": lambda: (sadp.plants.quadruple_tank(), (0, 10, 3.15), ([1, 0], [1, 1]), [-0.3, 0], 300),
}
_respond = jax.jit(respond)


def classic_errors(name: str, seeds: int = 16) -> np.ndarray:
    """The mean absolute error of each seed, phase and quarter of a phase."""
    plant, (low, high, *u0), setpoints, load, steps = CLASSICS[name]()
    controller = sadp.controller(plant.cost, low, high, lags="auto", u0=u0 or None)
    C = np.eye(plant.n_states) if plant.output is None else np.asarray(plant.output.C)
    errors, start, noise = [], C @ np.asarray(plant.x0), np.asarray(plant.measurement_noise)
    for seed in options.seeds(seeds):
        agent, rng = sadp.Agent(controller, seed), np.random.default_rng(seed)
        x, pending = plant.x0, plant.dead_time and plant.dead_time.start()
        for k in range(3 * steps):
            y, reference = C @ np.asarray(x), start + setpoints[k >= steps]
            errors.append(np.abs(y - reference).mean())
            u = agent.act(y + noise * rng.normal(size=len(y)), reference)
            x, pending = _respond(plant, x, pending, u, np.multiply(load, k >= 2 * steps))
    return np.reshape(errors, (-1, 3, 4, steps // 4)).mean(-1)


def classics() -> None:
    for name in list(CLASSICS)[: size(None, 1)]:
        errors = classic_errors(name)
        phases = " | ".join(f"{error:.3f}" for error in np.median(errors.mean(2), 0))
        print(f"| {name} | {phases} | {np.sum(errors[:, 1:, -1].max(1) > 0.1)} of {len(errors)} |", flush=True)


def valve() -> None:
    """A valve from 0 to 100% on a lag of 10 samples, with sensor noise of 0.1, after learning."""
    plant = sadp.plants.linear(0.905, 0.095, [40], measurement_noise=0.1)
    controllers = {"PI": sadp.pid(2, 0.2, 0, 0, 100, u0=40)} | {
        f"move_weight={S}": sadp.controller(sadp.quadratic_cost(1, 0.01), 0, 100, u0=40, move_weight=S)
        for S in (0, 0.1, 1)
    }
    schedule = np.repeat([50, 60, 50], 300)
    for name, controller in controllers.items():
        runs = sadp.monte_carlo(plant, controller, SEED, 16, 900, reference=schedule, keep=True).trajectories
        travel, error = np.abs(np.diff(runs["u"][:, 299:, 0])).mean(), np.abs(runs["x"][..., 0] - schedule)[:, 300:]
        print(f"| {name} | {travel:.2f} | {error.mean():.3f} |")


def aircraft_ratios(name: str, seeds: int) -> np.ndarray:
    """A plant of COMPleib: the cost of steps 500 to 999 over that of LQG with the true model, under the same noise."""
    found = importlib.util.find_spec("controlgym")
    data = scipy.io.loadmat(Path(found.origin).parent / f"envs/linear_control_src/{name}.mat")
    A, inputs, C, *_ = scipy.signal.cont2discrete((data["A"], np.c_[data["B2"], data["B1"]], data["C"], 0), 0.1)
    (n, size), m = C.shape, data["B2"].shape[1]
    B, G = inputs[:, :m], 0.1**0.5 * inputs[:, m:]
    V = scipy.linalg.solve_discrete_are(A, B, C.T @ C, np.eye(m))
    P = scipy.linalg.solve_discrete_are(A.T, C.T, G @ G.T, 1e-4 * np.eye(n))
    K = np.linalg.solve(np.eye(m) + B.T @ V @ B, B.T @ V @ A)
    L = np.linalg.solve(C @ P @ C.T + 1e-4 * np.eye(n), C @ P).T
    controller, ratios = sadp.controller(sadp.quadratic_cost(np.eye(n), np.eye(m)), lags="auto"), []
    for seed in options.seeds(seeds):
        agent, xs, estimate, totals = sadp.Agent(controller, seed), np.zeros((2, size)), np.zeros(size), np.zeros(2)
        for k, noise in enumerate(np.random.default_rng(seed).normal(size=(1000, n + G.shape[1]))):
            ys, v = xs @ C.T, 0.01 * noise[:n]
            estimate += L @ (ys[1] + v - C @ estimate)
            us = np.array([agent.act(ys[0] + v), -K @ estimate])
            totals += (k >= 500) * ((ys**2).sum(1) + (us**2).sum(1))
            xs, estimate = xs @ A.T + us @ B.T + G @ noise[n:], A @ estimate + B @ us[1]
        ratios.append(totals[0] / totals[1])
    return np.array(ratios)


def aircraft() -> None:
    for name in ("ac1", "he1"):
        ratios = aircraft_ratios(name, 128)
        middle, mean, worst = np.median(ratios), ratios.mean(), ratios.max()
        print(f"{name}, cost over LQG's: median {middle:.3g}, mean {mean:.3g}, worst {worst:.3g}")
