"""How well `sadp.controller` does with its defaults, for docs/controller.md.

Regret is a run's cost over that of the true LQR gain under the same noise, less one.
"""

import contextlib
import io
import random
from functools import cache
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
import tclab
from jax import lax

import sadp_jax as sadp
from benchmarks import options
from benchmarks.options import SEED, size
from benchmarks.peers import certainty
from sadp_jax.compiler import native
from sadp_jax.linalg import dot
from sadp_jax.pytree import Layout

STANDARD = ("laplacian", "large_transient", "uncontrollable", "uav", "boeing747")
SEEDS = options.seeds(256)
STEPS, LONGEST = 500, 800
System = tuple[np.ndarray, ...]  # A, B, Q, R


def system_of(plant: Any) -> System:
    return tuple(np.asarray(part) for part in (plant.dynamics.A, plant.dynamics.B, plant.cost.Q, plant.cost.R))


def _running_costs(
    system: Any, controller: Any, gains: Any, steps: Any, seed: Any, xs: Any, us: Any, noise: Any
) -> Any:
    """Those of the controller, after it has learnt from (xs, us), and of the true LQR gain: shape (LONGEST, 2)."""
    A, B, Q, R, K = system

    def advance(k: Any, carry: Any) -> Any:
        state, xs, found = carry
        state, u, _ = controller.step(state, xs[0])
        us = jnp.stack([u, -dot(K, xs[1])])
        paid = ((dot(xs, Q) * xs).sum(1) + (dot(us, R) * us).sum(1)) / 2
        following = dot(xs, A.T) + gains[k] * dot(us, B.T) + noise[k]
        return state, following, lax.dynamic_update_index_in_dim(found, paid, k, 0)

    start = controller.learn(controller.init(seed), xs, us)
    return lax.fori_loop(0, steps, advance, (start, jnp.zeros((2, len(A))), jnp.zeros((LONGEST, 2))))[2]


@cache
def in_lanes(layout: Layout) -> native.Function | None:
    """`_running_costs` with a seed in each SIMD lane, if there is a C compiler."""
    shared, draw = layout.abstract()
    return native.translate(_running_costs, (*shared, *draw), shared=len(jax.tree.leaves(shared))).function


def _draw(system: System, seed: int, warm: bool) -> tuple[Any, ...]:
    rng, (n, m) = np.random.default_rng(seed), system[1].shape
    noise = rng.normal(size=(LONGEST, n))
    record = certainty.warm_record(system, rng) if warm else (np.full((51, n), np.nan), np.zeros((50, m)))
    return np.uint32(seed), *record, noise


def running_costs(system: System, controller: Any, seeds: range, warm: bool, steps: int, gains: Any = 1.0) -> Any:
    """Shape (seeds, steps, 2). The actuator's gain at each step is `gains` times the system's."""
    shared = ((*system, certainty.gain(*system)), controller, gains * np.ones(LONGEST), np.int32(steps))
    draws = [np.array(part) for part in zip(*(_draw(system, seed, warm) for seed in seeds), strict=True)]
    if program := in_lanes(Layout.of((shared, [part[0] for part in draws]))):
        found = program.across(jax.tree.leaves(shared), draws)[0]
    else:
        found = np.array([jax.jit(_running_costs)(*shared, *draw) for draw in zip(*draws, strict=True)])
    return np.nan_to_num(found, nan=np.inf)[:, :steps]


def regret(system: System, controller: Any, seeds: range = SEEDS, warm: bool = False, start: int = 0) -> np.ndarray:
    ours, best = running_costs(system, controller, seeds, warm, STEPS)[:, start:].sum(1).T
    return ours / best - 1


def baseline_regret(system: System, controller: Any, seeds: range, warm: bool) -> np.ndarray:
    totals = []
    for rng in map(np.random.default_rng, seeds):
        noise = rng.normal(size=(LONGEST, len(system[0])))[:STEPS]
        record = certainty.warm_record(system, rng) if warm else None
        totals.append(certainty.total_cost(system, 0 * noise[0], noise, rng, record, certainty.quick_gain))
    return totals / running_costs(system, controller, seeds, False, STEPS)[..., 1].sum(1) - 1


def regret_after_change(system: System, controller: Any, gain: float, seeds: range = SEEDS) -> np.ndarray:
    """The actuator changes at step 300; the regret is that of steps 600 to 799."""
    (A, B, Q, R), gains = system, np.where(np.arange(LONGEST) < 300, 1, gain)
    ours = running_costs(system, controller, seeds, False, LONGEST, gains)[:, 600:, 0].sum(1)
    closed = A - gain * B @ (K := certainty.gain(A, gain * B, Q, R))
    noise = np.stack([_draw(system, seed, False)[-1] for seed in seeds], 1)
    xs = np.array(list(accumulate(noise[:-1], lambda x, w: x @ closed.T + w, initial=0 * noise[0])))[600:]
    return ours / (np.sum(xs @ (Q + K.T @ R @ K) * xs, (0, 2)) / 2) - 1


def standard(name: str, **settings: Any) -> tuple[System, Any]:
    plant = sadp.plants.BUILT_IN[name]()
    return system_of(plant), sadp.controller(plant.cost, offset=False, **settings)


def standard_plants() -> None:
    print("plant | median warm / cold: rollout, stacked, running, auto, baseline | cold mean, 99% | changes")
    for name in size(STANDARD, ("uav",)):
        system, usual = standard(name)
        others = [standard(name, objective=objective)[1] for objective in size(("stacked", "running"), ())]
        columns = [(regret, c, SEEDS) for c in (usual, *others, standard(name, lags="auto")[1])]
        row = [
            " / ".join(f"{np.median(score(system, c, seeds, warm)):.2g}" for warm in (True, False))
            for score, c, seeds in [*columns, (baseline_regret, usual, SEEDS[:64])]
        ]
        cold = regret(system, usual, options.seeds(1024))
        row.append(f"{np.median(cold):.2g}, {cold.mean():.2g}, {np.quantile(cold, 0.99):.3g}, worst {cold.max():.3g}")
        for gain in (1, -1, 3):
            found = regret_after_change(system, usual, gain)
            row.append(f"{np.median(found):.2g} ({np.mean(found <= 0.25):.0%})")
        print(f"| {name} | {' | '.join(row)} |", flush=True)


def random_plants() -> None:
    rng, found = np.random.default_rng(12345), []
    for seed, (n, m) in enumerate(size([(1, 1), (2, 1), (3, 2), (4, 2), (5, 1), (6, 1), (6, 3)] * 50, [(1, 1)])):
        A = rng.normal(size=(n, n))
        A *= rng.uniform(0.5, 1.2) / np.abs(np.linalg.eigvals(A)).max()
        controller = sadp.controller(sadp.quadratic_cost(np.eye(n), np.eye(m)), offset=False)
        system = (A, rng.normal(size=(n, m)), np.eye(n), np.eye(m))
        found.append(regret(system, controller, range(seed, seed + 1), start=300))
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
    stayed = [sadp.run_gym("InvertedPendulum-v5", seed=seed, offset=False)[1][0].steps == 1000 for seed in SEEDS[:100]]
    print(f"InvertedPendulum-v5, first episodes that last 1000 steps: {sum(stayed)} of {len(stayed)}")
    schedules = [[(50, 40), (40, 45)], [(40, 35), (55, 40)], [(45, 35), (35, 30)], [(30, 30), (60, 50)]]
    errors = np.array([heater_error(seed, schedules[seed % 4]) for seed in SEEDS[:200]])
    print(
        f"TCLab: median {np.median(errors):.2f} °C, worst {errors.max():.2f}; "
        f"within 0.33: {np.sum(errors <= 0.33)} of {len(errors)}"
    )
    plant = sadp.plants.paper(0.01)
    for offset in size((True, False), (True,)):
        totals = sadp.monte_carlo(
            plant, sadp.controller(plant.cost, probe=0.3, offset=offset), SEED, size(1024, 2), 3000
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
        steps = np.array([settling_step(seed, **fault) for seed in SEEDS])
        print(
            f"Oven, {fault}: settles at step {np.median(steps):.0f}; never in {np.sum(steps == 1500)} of {len(steps)}"
        )


def sensor_noise() -> None:
    rng = np.random.default_rng(0)
    us = rng.normal(size=20_000)
    ys = scipy.signal.lfilter([0, 0.1], [1, -0.98], us) + 0.15 * rng.normal(size=len(us))
    for lags in size((0, 2, 8, 16), (0,)):
        agent = sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 1), lags=lags, offset=False))
        agent.learn(ys, us)
        pole, gain = np.abs(np.linalg.eigvals(agent.model.A)).max(), agent.model.to_statespace().dcgain()
        print(f"Sensor noise, true pole 0.98 and gain 5, lags={lags}: pole {pole:.3f}, gain {gain:.2f}")
