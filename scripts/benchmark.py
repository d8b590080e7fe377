"""Measure sadp_jax beside its peers: python scripts/benchmark.py [--only NAME ...]. Needs Linux and the bench extra.

Each contender has a process of its own, pinned to its cores, and those that are compared take turns, so that a busy
spell of the machine slows them all. Before they are timed, their noise-free costs must agree.
"""

import argparse
import multiprocessing
import os
import platform
import resource
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from peers import certainty, literal

Work = Callable[[float], np.ndarray]  # from the noise level to each run's total cost
NOISE = 0.01
CALLS = 5000


def library() -> Any:
    import sadp_jax

    return sadp_jax


def ours(runs: int, steps: int) -> Work:
    sadp = library()
    controller = sadp.paper_controller(sadp.plants.paper().cost)
    if runs == 1:
        return lambda level: np.atleast_1d(sadp.simulate(sadp.plants.paper(level), controller, 0, steps).total_cost)
    return lambda level: sadp.monte_carlo(sadp.plants.paper(level), controller, 0, runs, steps).total_cost


def numba(runs: int, steps: int) -> Work:
    from peers import scalar

    return partial(scalar.totals, runs, steps)


def boeing(peer: bool, runs: int, steps: int) -> Work:
    """Cold under unit noise. The noise-free check starts both from a clean record, which makes both optimal."""
    sadp, rng = library(), np.random.default_rng(0)
    plant = sadp.plants.boeing747()
    system = tuple(np.asarray(part) for part in (plant.dynamics.A, plant.dynamics.B, plant.cost.Q, plant.cost.R))
    record, controller = certainty.warm_record(system, rng, 0), sadp.controller(plant.cost, offset=False)
    if peer:
        return lambda level: np.array(
            [
                certainty.total_cost(
                    system,
                    np.full(4, not level),
                    bool(level) * rng.normal(size=(steps, 4)),
                    rng,
                    None if level else record,
                )
                for _ in range(runs)
            ]
        )
    agent = sadp.Agent(controller)
    cold = agent.state
    agent.learn(*record)
    plants = [sadp.plants.boeing747(x0=np.ones(4), process_noise=0), plant]
    return lambda level: (
        sadp.monte_carlo(plants[level > 0], controller, 0, runs, steps, state=cold if level else agent.state).total_cost
    )


def sized(kind: str, n: int, runs: int, steps: int) -> Work:
    sadp, rng, m = library(), np.random.default_rng(n), n // 2
    plant = sadp.plants.linear(
        0.9 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n, m)) / n, process_noise=0.1
    )
    controller = getattr(sadp, kind)(sadp.quadratic_cost(np.eye(n), np.eye(m)))
    return lambda _: sadp.monte_carlo(plant, controller, 0, runs, steps).total_cost


def gradient(kind: str, setting: str, value: float, runs: int, steps: int) -> Work:
    import jax

    sadp = library()
    plant = sadp.plants.paper(NOISE)

    def mean_cost(value: Any) -> Any:
        return sadp.monte_carlo(
            plant, getattr(sadp, kind)(plant.cost, **{setting: value}), 0, runs, steps
        ).total_cost.mean()

    slope = jax.jit(jax.grad(mean_cost))
    return lambda _: np.atleast_1d(slope(value))


def identify(runs: int, steps: int) -> Work:
    """Read a log of 5 columns and fit it."""
    sadp, folder = library(), tempfile.TemporaryDirectory()
    np.savetxt(Path(folder.name, "log.csv"), np.random.default_rng(0).normal(size=(steps, 5)), "%.6f", ",")
    return lambda _: sadp.identify(sadp.read_log(Path(folder.name, "log.csv"), [1, 2], [3, 4])).one_step_rmse


def latency(trivial: bool, runs: int, steps: int) -> Work:
    """Returns the seconds that each call took, in a closed loop whose bounds are often active."""
    import jax

    sadp, rng = library(), np.random.default_rng(0)
    plant = sadp.plants.uav()
    A, B, add_one = np.asarray(plant.dynamics.A), np.asarray(plant.dynamics.B), jax.jit(lambda x: x + 1)
    act = (lambda x: np.asarray(add_one(x))) if trivial else sadp.Agent(sadp.controller(plant.cost, -1, 1)).act

    def run(_: float) -> np.ndarray:
        x, seconds = np.zeros(4), []
        for noise in 0.25 * rng.normal(size=(steps, 4)):
            started = time.perf_counter()
            u = act(x)
            seconds.append(time.perf_counter() - started)
            x = noise if trivial else A @ x + B @ u + noise
        return np.array(seconds)

    return run


class Contender(NamedTuple):
    name: str
    make: Callable[[int, int], Work]
    runs: int
    steps: int
    cores: int = 2


# The first contender of a group is the one that the others are measured against.
GROUPS = {
    "literal": [
        Contender("sadp_jax", ours, 1024, 3000),
        Contender("literal JAX", literal.jax_vmap, 1024, 3000),
        Contender("NumPy loop", literal.numpy_loop, 2, 3000),
    ],
    "numba": [
        Contender("sadp_jax", ours, 4096, 3000),
        Contender("Numba", numba, 4096, 3000),
        Contender("sadp_jax", ours, 4096, 3000, 1),
        Contender("Numba", numba, 4096, 3000, 1),
    ],
    "single": [Contender("sadp_jax", ours, 1, 100_000), Contender("NumPy loop", literal.numpy_loop, 1, 100_000)],
    "boeing": [
        Contender("sadp.controller", partial(boeing, False), 1024, 500),
        Contender("NumPy and SciPy", partial(boeing, True), 4, 500),
    ],
    "act": [
        Contender("trivial jitted call", partial(latency, True), 1, CALLS),
        Contender("Agent.act", partial(latency, False), 1, CALLS),
    ],
    **{
        f"sizes-{name}": [
            Contender(f"{kind}, n={n} m={n // 2}", partial(sized, kind, n), runs // n, 200) for n in (2, 8, 32)
        ]
        for name, kind, runs in (("published", "paper_controller", 8192), ("practical", "controller", 512))
    },
    "scale": [Contender("sadp_jax", ours, *size) for size in ((100_000, 300), (1_000_000, 300), (100_000, 3000))],
    "gradient": [
        Contender("∂cost/∂beta of sADP-Q", partial(gradient, "paper_controller", "beta", 1e-4), 256, 3000),
        Contender("∂cost/∂probe of sadp.controller", partial(gradient, "controller", "probe", 0.3), 256, 3000),
    ],
    "identify": [Contender("read_log and identify", identify, 1, rows) for rows in (100_000, 1_000_000)],
}
CHECKED = ("literal", "numba", "single", "boeing")
SLOW = ("literal", "single", "scale", "gradient", "identify")


def serve(contender: Contender, pipe: Any) -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: contender.cores])
    os.environ |= {
        "JAX_ENABLE_X64": "1",
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "NUMBA_NUM_THREADS": str(contender.cores),
    }
    work = contender.make(contender.runs, contender.steps)
    pipe.send(None)
    while (level := pipe.recv()) is not None:
        started = time.perf_counter()
        result = work(level)
        pipe.send((time.perf_counter() - started, result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024))


def measure(name: str, repeats: int) -> None:
    context, pipes = multiprocessing.get_context("spawn"), []
    for contender in GROUPS[name]:
        pipe, far_end = context.Pipe()
        context.Process(target=serve, args=(contender, far_end), daemon=True).start()
        far_end.close()
        pipe.recv()
        pipes.append(pipe)

    def take_turns(level: float) -> list[Any]:
        return [(pipe.send(level), pipe.recv())[1] for pipe in pipes]

    first, rounds = take_turns(0.0), [take_turns(NOISE) for _ in range(repeats)]
    if name in CHECKED:
        np.testing.assert_allclose([costs[0] for _, costs, _ in first], first[0][1][0], rtol=1e-6)
    if name in CHECKED[:3]:
        np.testing.assert_allclose([costs.mean() for _, costs, _ in rounds[0]], rounds[0][0][1].mean(), rtol=0.02)
    print(f"\n### {name}\n")
    print("| contender | cores | runs × steps | seconds | ns a step | against the first | compile (s) | peak MB |")
    print("|---" * 8 + "|")
    per_step = []
    for i, contender in enumerate(GROUPS[name]):
        pipes[i].send(None)
        seconds, note = np.array([turn[i][0] for turn in rounds]), ""
        per_step.append(np.median(seconds) / contender.runs / contender.steps * 1e9)
        if name == "act":
            per_step[-1], worst = np.quantile([turn[i][1] for turn in rounds], [0.5, 0.99]) * 1e9
            note = f" (99%: {worst:,.0f})"
        compiling = "" if "NumPy" in contender.name else f"{max(0, first[i][0] - np.median(seconds)):.1f}"
        print(
            f"| {contender.name} | {contender.cores} | {contender.runs:,} × {contender.steps:,} "
            f"| {np.median(seconds):.3g} ({seconds.min():.3g}–{seconds.max():.3g}) | {per_step[-1]:,.0f}{note} "
            f"| {per_step[-1] / per_step[0]:,.2f} | {compiling} | {rounds[-1][i][2]:.0f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--repeats", type=int, help="timed calls of each contender: by default 7, or 2 for slow ones")
    arguments = parser.parse_args()
    print(
        f"Python {platform.python_version()}, JAX {metadata.version('jax')}, Numba {metadata.version('numba')}, float64"
    )
    print("Seconds are the median and the range; compile is what the first call took beyond that.")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # on tiny matrices, its threads only slow the NumPy peers
    for name in arguments.only:
        measure(name, arguments.repeats or (2 if name in SLOW else 7))


if __name__ == "__main__":
    main()
