"""What a model from a step test is worth, for docs/identify.md."""

from typing import Any

import numpy as np
import scipy.signal

import sadp_jax as sadp
from benchmarks import options, processes
from benchmarks.options import SEED, size
from sadp_jax.files.logs import Log


def identified(y: np.ndarray, u: np.ndarray) -> Any:
    return sadp.identify(Log(y[:, None], u[:, None], None, ("y",), ("u",), ()), lags="auto")


def intervals() -> None:
    """One to three lags and a dead time, in 100 or 300 rows, with noise of 1 to 10% that is coloured in a quarter."""
    held = []
    for seed in options.seeds(200):
        rng = np.random.default_rng(seed)
        rows, delay = np.arange(rng.choice([100, 300])), rng.integers(10)
        taus = rng.uniform(2, len(rows) / 12) * np.r_[1, rng.uniform(0.05, 1, 2)][: rng.integers(1, 4)]
        y = u = 1.0 * (rows >= 10) - seed % 2 * (rows >= len(rows) / 2)
        for pole in np.exp(-1 / taus):
            y = scipy.signal.lfilter([1 - pole], [1, -pole], y)
        noise = scipy.signal.lfilter([rng.uniform(0.01, 0.1)], [1, -0.6 * (seed % 8 < 2)], rng.normal(size=len(rows)))
        answer = identified(np.r_[np.zeros(delay + 1), y][rows] + noise, u).response
        truths = (answer.gain, 1), (answer.dead_time, delay), (answer.time_constants[0], taus[0])
        held.append([found.low.flat[0] <= truth <= found.high.flat[0] for found, truth in truths])
    print("Held by the interval: gain {:.1%}, dead time {:.1%}, slowest time constant {:.1%}".format(*np.mean(held, 0)))


def as_prior() -> None:
    """One step in 300 rows with noise of 2%, and then the run of `processes.batch`."""
    u, scores = 1.0 * (np.arange(300) >= 15), []
    for seed, continuous in list(enumerate(processes.continuous_batch(), SEED))[:: size(1, 70)]:
        process = processes.discretised(*continuous)
        found = identified(scipy.signal.lfilter(*process, u) + np.random.default_rng(seed).normal(0, 0.02, 300), u)
        learner = sadp.controller(sadp.quadratic_cost(1, 0.1), -3, 3, prior=found.model)
        ours, pi = (processes.process_errors(process, c, seed) for c in (learner, processes.robust_pi(process)))
        scores.append([max(ours[560:600].mean(), ours[-40:].mean()) < 0.03, ours[:400].sum() / pi[:400].sum()])
    settled, early = np.transpose(scores)
    middle, tail, worst = np.quantile(early, [0.5, 0.9, 1])
    print(f"{settled.sum():.0f} of {len(early)} settle. First half: {middle:.2f}, 90% {tail:.2f}, worst {worst:.2f}")
