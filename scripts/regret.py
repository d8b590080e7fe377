"""How well `sadp.controller` does with its defaults: python scripts/regret.py. Prints the tables of docs/controller.md.

Regret is a run's cost over that of the true LQR gain under the same noise, less one. Needs the test extra.
"""

import contextlib
import io
import random
from typing import Any

import jax
import numpy as np
import scipy.signal
import tclab
from peers import certainty

import sadp_jax as sadp

STANDARD = ("laplacian", "large_transient", "uncontrollable", "uav", "boeing747")
OBJECTIVES = ("rollout", "stacked", "running")
SEEDS, BASELINE_SEEDS, STEPS = 256, 64, 500
System = tuple[np.ndarray, ...]  # A, B, Q, R


def system_of(plant: Any) -> System:
    return tuple(np.asarray(part) for part in (plant.dynamics.A, plant.dynamics.B, plant.cost.Q, plant.cost.R))


def costs(system: System, policy: Any, noise: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The running costs under `policy(x)`, and the last state."""
    (A, B, Q, R), found = system, np.full(len(noise), np.inf)
    for k, w in enumerate(noise):
        if np.abs(x).max() > 1e9:
            break
        u = policy(x)
        found[k], x = (x @ Q @ x + u @ R @ u) / 2, A @ x + B @ u + w
    return found, x


def optimal(system: System, noise: np.ndarray) -> np.ndarray:
    K = certainty.gain(*system)
    return costs(system, lambda x: -K @ x, noise, np.zeros(len(K.T)))[0]


def regret(system: System, controller: Any, seed: int, warm: bool = False, start: int = 0) -> float:
    """With `controller` None, that of the baseline."""
    rng, x = np.random.default_rng(seed), np.zeros(len(system[0]))
    noise, record = rng.normal(size=(STEPS, len(x))), certainty.warm_record(system, rng) if warm else None
    if controller is None:
        return certainty.total_cost(system, x, noise, rng, record) / optimal(system, noise).sum() - 1
    agent = sadp.Agent(controller, seed)
    if record:
        agent.learn(*record)
    return costs(system, agent.act, noise, x)[0][start:].sum() / optimal(system, noise)[start:].sum() - 1


def regret_after_change(system: System, controller: Any, seed: int, gain: float) -> float:
    """The actuator changes at step 300; the regret is that of steps 600 to 799."""
    agent, (A, B, Q, R) = sadp.Agent(controller, seed), system
    noise, changed = np.random.default_rng(seed).normal(size=(800, len(A))), (A, gain * B, Q, R)
    x = costs(system, agent.act, noise[:300], np.zeros(len(A)))[1]
    return costs(changed, agent.act, noise[300:], x)[0][300:].sum() / optimal(changed, noise[300:])[300:].sum() - 1


def standard_plants() -> None:
    header = ("plant", *OBJECTIVES, "baseline", "diverged of 1024", "unchanged", "reversed", "tripled")
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for name in STANDARD:
        plant = sadp.plants.BUILT_IN[name]()
        system, controllers = (
            system_of(plant),
            [sadp.controller(plant.cost, offset=False, objective=o) for o in OBJECTIVES],
        )
        row = [
            " / ".join(
                f"{np.median([regret(system, c, seed, warm) for seed in range(seeds)]):.3g}" for warm in (True, False)
            )
            for c, seeds in [*((c, SEEDS) for c in controllers), (None, BASELINE_SEEDS)]
        ]
        row.append(str(sadp.monte_carlo(plant, controllers[0], 0, 1024, STEPS).diverged.sum()))
        for gain in (1, -1, 3):
            found = np.array([regret_after_change(system, controllers[0], seed, gain) for seed in range(SEEDS)])
            row.append(f"{np.median(found):.2g} ({np.mean(found <= 0.25):.0%})")
        print(f"| {name} | {' | '.join(row)} |", flush=True)


def random_plants() -> None:
    rng, found = np.random.default_rng(12345), []
    for seed, (n, m) in enumerate([(1, 1), (2, 1), (3, 2), (4, 2), (5, 1), (6, 1), (6, 3)] * 50):
        A = rng.normal(size=(n, n))
        A *= rng.uniform(0.5, 1.2) / np.abs(np.linalg.eigvals(A)).max()
        controller = sadp.controller(sadp.quadratic_cost(np.eye(n), np.eye(m)), offset=False)
        found.append(regret((A, rng.normal(size=(n, m)), np.eye(n), np.eye(m)), controller, seed, start=300))
    print(f"Random plants within 10% of optimal after 300 steps: {np.less(found, 0.1).sum()} of {len(found)}")


def heater_error(seed: int, setpoints: list[tuple[int, int]]) -> float:
    """The worst mean absolute error over the last 40 steps of a setpoint."""
    random.seed(seed)
    with contextlib.redirect_stdout(io.StringIO()):
        lab = tclab.TCLabModel(synced=False)
    agent, worst = (
        sadp.Agent(sadp.controller(sadp.quadratic_cost(np.eye(2), 0.01 * np.eye(2)), 0, 100, probe=30), seed),
        0.0,
    )
    for k, setpoint in enumerate(setpoints):
        errors = []
        for step in range(180 * k, 180 * (k + 1)):
            lab.update(10 * step)
            y = np.array([lab.T1, lab.T2])
            lab.U1, lab.U2 = agent.act(y, setpoint)
            errors.append(np.abs(y - setpoint))
        worst = max(worst, np.mean(errors[-40:], 0).max())
    return worst


def other_plants() -> None:
    stayed = [sadp.run_gym("InvertedPendulum-v5", seed=seed, offset=False)[1][0].steps == 1000 for seed in range(100)]
    print(f"InvertedPendulum-v5, first episodes that last 1000 steps: {sum(stayed)} of {len(stayed)}")
    schedules = [[(50, 40), (40, 45)], [(40, 35), (55, 40)], [(45, 35), (35, 30)], [(30, 30), (60, 50)]]
    errors = np.array([heater_error(seed, schedules[seed % 4]) for seed in range(200)])
    print(
        f"TCLab: median {np.median(errors):.2f} °C, worst {errors.max():.2f}; "
        f"within 0.33: {np.sum(errors <= 0.33)} of {len(errors)}"
    )
    plant = sadp.plants.paper(0.01)
    for offset in (True, False):
        totals = sadp.monte_carlo(
            plant, sadp.controller(plant.cost, probe=0.3, offset=offset), 0, 1024, 3000
        ).total_cost
        print(
            f"The paper's plant, offset={offset}: median {np.median(totals):.2f}, worst {totals.max():.1f}; "
            f"within 5: {np.mean(totals <= 5):.1%}"
        )


def settling_step(seed: int, off: range = range(0), spike: int = -1, delay: int = 0, **settings: Any) -> int:
    """The step from which an oven stays within 2 degrees of its setpoint; 1500 if there is none."""
    agent = sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 0.01), 0, 100, **settings), seed)
    x, us, settled = 20.0, [0.0] * delay, 0
    for k, noise in enumerate(0.05 * np.random.default_rng(seed).normal(size=1500)):
        us.append(agent.act(-9999 if k == spike else x + noise, 60)[0])
        x, settled = 0.95 * x + 0.05 * us[k] * (k not in off) + 1, settled if abs(x - 60) < 2 else k + 1
    return settled


def recovery() -> None:
    faults: list[dict[str, Any]] = [{}, {"off": range(100)}, {"off": range(150, 160)}, {"spike": 3}, {"delay": 1}]
    for fault in [*faults, {"prior": (0.95, -0.05, 1)}]:
        steps = np.array([settling_step(seed, **fault) for seed in range(1000, 1000 + SEEDS)])
        print(f"Oven, {fault}: settles at step {np.median(steps):.0f}; never in {np.sum(steps == 1500)} of {SEEDS}")


def sensor_noise() -> None:
    rng = np.random.default_rng(0)
    us = rng.normal(size=20_000)
    ys = scipy.signal.lfilter([0, 0.1], [1, -0.98], us) + 0.15 * rng.normal(size=len(us))
    for lags in (0, 2, 8, 16):
        agent = sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 1), lags=lags, offset=False))
        agent.learn(ys, us)
        pole, gain = np.abs(np.linalg.eigvals(agent.model.A)).max(), agent.model.to_statespace().dcgain()
        print(f"Sensor noise, true pole 0.98 and gain 5, lags={lags}: pole {pole:.3f}, gain {gain:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    standard_plants()
    random_plants()
    other_plants()
    recovery()
    sensor_noise()
