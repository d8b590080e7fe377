"""Take each mechanism out of `sadp.controller` on the case that needs it. Smaller figures are better."""

from collections.abc import Callable
from dataclasses import is_dataclass, replace
from functools import partial, reduce
from typing import Any
from unittest.mock import patch

import numpy as np

import sadp_jax as sadp
from benchmarks import processes, regret, rigs
from benchmarks.options import size

NEVER = 1e30


def classic(name: str, phase: int) -> float:
    """The mean error of a phase."""
    return processes.classic_errors(name, 32)[:, phase].mean()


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
    """The mean error of the first half over the PI's, on a third of the batch."""
    return processes.batch_scores(every=3)[:, 1].mean()


def error_under_small_load() -> float:
    """A lag of 100 samples gets a load that is a third of the noise in a step."""
    errors = []
    for seed in regret.SEEDS[:8]:
        agent, x = sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 1), 0, 100), seed), 20.0
        for k, noise in enumerate(0.05 * np.random.default_rng(seed).normal(size=3000)):
            x = 0.99 * x + 0.01 * agent.act(x + noise, 60)[0] + 0.2 + 0.015 * (k > 1500)
            errors += [abs(x - 60)] * (k >= 2000)
    return np.mean(errors)


def heater_error() -> float:
    return np.mean([regret.heater_error(seed, [(50, 40), (40, 45)]) for seed in regret.SEEDS[:32]])


def throw_behind_dead_time() -> float:
    """The mean of each run's largest error, on a lag with a dead time of 20 that starts 1 from its setpoint."""
    process = np.r_[np.zeros(21), 0.1], np.array([1, -0.9])
    controller = sadp.controller(sadp.quadratic_cost(100, 1), -10, 10, probe=0.3, lags="auto")
    return np.mean([processes.process_errors(process, controller, seed)[:200].max() for seed in regret.SEEDS[:32]])


def rig(name: str) -> float:
    return rigs.errors(name).mean()


# The tuning numbers that take a mechanism out, by their places in a controller; None removes a rule.
KERNEL, DRIFT, CHANGE = "estimator.fitting.kernel.", "estimator.drifting.", "estimator.changing."
MECHANISMS: dict[str, tuple[dict[str, Any], Callable[[], float]]] = {
    "empirical Bayes": (
        {KERNEL + "size_spread": 1e-6, KERNEL + "decay_spread": 1e-6, KERNEL + "standing_out": 1e6},
        batch_start,
    ),
    "relevance of one lag": ({KERNEL + "standing_out": 1e6}, partial(classic, "dead time of 20", 1)),
    "Minnesota prior": ({KERNEL + "persistence": 0.0}, partial(median_warm, "boeing747")),
    "shrinkage": ({KERNEL + "sparsity": 0.0}, partial(median_warm, "boeing747")),
    "local level": ({DRIFT + "drift": 0.0, DRIFT + "mobile_drift": 0.0}, error_under_small_load),
    "tracking signal": ({DRIFT + "shift": NEVER}, partial(classic, "delayed_lag", 2)),
    "adaptive drift": ({DRIFT + "mobile_drift": 0.0}, heater_error),
    "Huber weights": ({"estimator.outliers.outlier": NEVER}, glitch_error),
    "bounded influence": ({"estimator.outliers.dwarfing": 1e150}, error_after_runaway),
    "additive outliers": ({"estimator.believing.better": NEVER}, glitch_error),
    "first readings": ({CHANGE + "false_start": NEVER}, partial(oven, spike=1)),
    "CUSUM of the error": ({CHANGE + "size_alarm": NEVER}, partial(oven, off=range(100))),
    "CUSUM of the gain": ({CHANGE + "gain_alarm": NEVER}, partial(after_change, "uav", 0.3)),
    "Wald's test": ({CHANGE + "confirming": NEVER}, probes_out_of_reach),
    "prediction drift": ({"rules.blind": None}, hottest_when_blind),
    "cautious target": ({"target.restraint": 0.0}, partial(classic, "quadruple_tank", 0)),
    "trust region of the target": ({"target.reach": NEVER}, throw_behind_dead_time),
    "trust region of the action": ({"actor.radius": NEVER}, partial(cold_tail, "boeing747")),
    "slowing probe": (
        {"rules.binaryprobe.slowing": NEVER, "rules.binaryprobe.least_flips": 0.5},
        partial(classic, "quadruple_tank", 0),
    ),
    "Hadamard patterns": ({"rules.binaryprobe.orthogonal_rounds": 0}, partial(cold_tail, "laplacian")),
    "retests": ({"rules.stall.test_steps": 0}, partial(oven, off=range(100))),
    "early effects": (
        {"target.intact": -NEVER, "target.cancelled": -2 * NEVER},
        partial(rig, "A room under a daily load"),
    ),
    "trust": ({"rules.trust": None}, partial(rig, "A dead time that goes from 5 to 7")),
    "gentle start": ({"rules.sizeprobe": None}, lambda: rigs.motor_peaks(100).max()),
    "unresponsive": ({"rules.responsive": None}, lambda: rigs.after_fall()[:, 1, 100:].mean()),
    "held readings": ({"estimator.sampling.sparse": 10**6}, partial(rig, "A reading every tenth sample")),
}


def retuned(part: Any, place: str, value: Any) -> Any:
    if not place:
        return value
    name, _, rest = place.partition(".")
    if type(part) is tuple:
        return tuple(filter(None, (retuned(rule, rest, value) if rule.name == name else rule for rule in part)))
    change = {name: retuned(getattr(part, name), rest, value)}
    return replace(part, **change) if is_dataclass(part) else part._replace(**change)


def measure(case: Callable[[], float], changes: dict[str, Any]) -> float:
    usual = sadp.controller

    def build(*arguments: Any, **settings: Any) -> Any:
        return reduce(lambda made, change: retuned(made, *change), changes.items(), usual(*arguments, **settings))

    with patch.object(sadp, "controller", build):  # the cases build their own controllers
        return case()


def table() -> None:
    for name in list(MECHANISMS)[size(0, -1) :]:
        changes, case = MECHANISMS[name]
        print(f"| {name} | {case():.3g} | {measure(case, changes):.3g} |", flush=True)
