"""Take each mechanism out of `sadp.controller`, on the case that needs it: python scripts/ablation.py [WORD ...].

Prints the table of docs/controller.md. Smaller figures are better. Each row compiles again.
"""

import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import processes
import regret

import sadp_jax as sadp
from sadp_jax.agent.programs import programs
from sadp_jax.control.practical.actor import actor, caution, probing, watch
from sadp_jax.control.practical.estimator import changes, innovation, level, prior, readings

NEVER = 1e30


def classic(name: str, phase: int) -> float:
    """The mean error of a phase."""
    return processes.classic_errors(name, 8)[:, phase].mean()


def median_warm(name: str) -> float:
    system, controller = regret.standard(name)
    return np.median(regret.regret(system, controller, warm=True))


def cold_tail(name: str) -> float:
    """The 98th percentile of the regret."""
    system, controller = regret.standard(name)
    return np.quantile(regret.regret(system, controller), 0.98)


def after_change(name: str, gain: float) -> float:
    system, controller = regret.standard(name)
    return np.median(regret.regret_after_change(system, controller, gain))


def oven(**fault: Any) -> float:
    """The mean step at which it settles."""
    return np.mean([regret.settling_step(seed, **fault) for seed in regret.SEEDS[:32]])


def oven_trace(reference: float, reading: Callable[[int, float], float], **settings: Any) -> np.ndarray:
    """The temperature and whether it probed, for each seed and step."""
    rows = []
    for seed in regret.SEEDS[:16]:
        agent, x = sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 0.01), 0, 100, **settings), seed), 20.0
        for k, noise in enumerate(0.05 * np.random.default_rng(seed).normal(size=400)):
            x = 0.95 * x + 0.05 * agent.act(reading(k, x + noise), reference)[0] + 1
            rows.append((x, agent.info.probing))
    return np.reshape(rows, (-1, 400, 2))


def glitch_error() -> float:
    """The summed error after one reading that is 10 too high."""
    found = oven_trace(60, lambda k, y: y + 10 * (k == 200), lags="auto")
    return np.abs(found[:, 200:, 0] - 60).sum(1).mean()


def hottest_when_blind() -> float:
    return oven_trace(50, lambda k, y: y if k < 4 else np.nan)[..., 0].max()


def probes_out_of_reach() -> float:
    return oven_trace(150, lambda _, y: y)[..., 1].sum(1).mean()


def error_after_runaway() -> float:
    """x⁺ = 2x + u runs away. The share of seeds that then fail to hold it from a small state."""
    failed = []
    for seed in regret.SEEDS[:16]:
        agent = sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 1), -0.1, 0.1), seed)
        for x, steps in ((10.0, 1000), (0.02, 50)):
            agent.reset()
            for _ in range(steps):
                x = 2 * x + agent.act(x)[0]
        failed.append(abs(x) > 1e-3)
    return np.mean(failed)


def batch_start() -> float:
    """The mean error of the first half over the PI's, on a fifth of the batch."""
    return processes.batch_scores(every=5)[:, 1].mean()


Patch = tuple[Any, str, Any]
MECHANISMS: dict[str, tuple[list[Patch], Callable[[], float]]] = {
    "empirical Bayes": ([(prior, "improve", lambda kernel, *_: kernel)], partial(classic, "two_mass", 1)),
    "relevance of one lag": ([(prior, "STANDING_OUT", 1e6)], partial(classic, "dead time of 20", 1)),
    "Minnesota prior": ([(prior, "PERSISTENCE", 0.0)], partial(cold_tail, "uav")),
    "shrinkage": ([(prior, "SPARSITY", 0.0)], partial(median_warm, "boeing747")),
    "local level": ([(level, "DRIFT", 0.0), (level, "MOBILE_DRIFT", 0.0)], partial(classic, "quadruple_tank", 2)),
    "tracking signal": ([(level, "SHIFT", NEVER)], partial(classic, "delayed_lag", 2)),
    "Huber weights": ([(innovation, "OUTLIER", NEVER)], glitch_error),
    "bounded influence": ([(innovation, "DWARFING", 1e150)], error_after_runaway),
    "additive outliers": ([(readings, "BETTER", NEVER)], glitch_error),
    "first readings": ([(changes, "FALSE_START", NEVER)], partial(oven, spike=3)),
    "CUSUM of the error": ([(changes, "SIZE_ALARM", NEVER)], partial(oven, prior=(0.95, -0.05, 1))),
    "CUSUM of the gain": ([(changes, "GAIN_ALARM", NEVER)], partial(after_change, "uav", 3)),
    "Wald's test": ([(changes, "CONFIRMING", NEVER)], probes_out_of_reach),
    "prediction drift": ([(readings, "is_lost", lambda past: past.doubt < 0)], hottest_when_blind),
    "cautious target": ([(caution, "RESTRAINT", 0.0)], partial(classic, "quadruple_tank", 0)),
    "trust region of the target": ([(caution, "REACH", NEVER)], batch_start),
    "trust region of the action": ([(caution, "RADIUS", NEVER)], partial(cold_tail, "boeing747")),
    "slowing probe": ([(probing, "SLOWING", 0.0)], partial(classic, "slow and noisy", 0)),
    "Hadamard patterns": ([(probing, "ORTHOGONAL_ROUNDS", 0)], partial(cold_tail, "laplacian")),
    "growing probe": ([(actor, "RELATIVE_PROBE", 0.0)], partial(cold_tail, "large_transient")),
    "more evidence at a bound": ([(probing, "PARKED", 1.0)], partial(oven, delay=1)),
    "retests": ([(watch, "RETEST_STEPS", 0)], partial(oven, off=range(100))),
}


def measure(case: Callable[[], float], patches: list[Patch]) -> float:
    with ExitStack() as stack:
        for module, name, value in patches:
            stack.enter_context(patch.object(module, name, value))
        jax.clear_caches(), programs.cache_clear(), regret.in_lanes.cache_clear()
        return case()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    chosen = [name for name in MECHANISMS if len(sys.argv) == 1 or any(word in name for word in sys.argv[1:])]
    whole = {name: MECHANISMS[name][1]() for name in chosen}
    for name in chosen:
        print(f"| {name} | {whole[name]:.3g} | {measure(*MECHANISMS[name][::-1]):.3g} |", flush=True)
