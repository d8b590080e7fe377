"""What the benchmark times. Each function takes the numbers of runs and steps last, and returns the work itself."""

import ctypes
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.peers import certainty, mpc

Work = Callable[[float], Any]  # from the noise level to each run's total cost, or to `Calls`
Act = Callable[[np.ndarray], np.ndarray]
NOISE = 0.01
FIRST_ACT = """
import os, sadp_jax as sadp
sadp.Agent(sadp.controller(sadp.plants.uav().cost, -1, 1)).act([1, 0, 0, 0])
os._exit(0)
"""
EXPORTED = """
#include "sadp.c"
static sadp_state state;
void start(void) { sadp_init(&state); }
void act(const double *y, double *u) { sadp_step(&state, &(sadp_inputs){.y = y}, u); }
"""


class Calls(NamedTuple):
    """A closed loop that calls a controller from Python."""

    seconds: np.ndarray  # of each call
    cost: float  # of a step, on average


def library() -> Any:
    """The package, which only a contender's own process may import."""
    import sadp_jax

    return sadp_jax


def ours(runs: int, steps: int) -> Work:
    sadp = library()
    controller = sadp.paper_controller(sadp.plants.paper().cost)
    if runs == 1:
        return lambda level: np.atleast_1d(sadp.simulate(sadp.plants.paper(level), controller, 0, steps).total_cost)
    return lambda level: sadp.monte_carlo(sadp.plants.paper(level), controller, 0, runs, steps).total_cost


def numba(runs: int, steps: int) -> Work:
    from benchmarks.peers import scalar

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


def new_process(arguments: tuple[str, ...], cached: bool, runs: int, steps: int) -> Work:
    """Start Python, with a cache that an earlier process has filled or with an empty one."""
    kept = tempfile.TemporaryDirectory()

    def run(_: float) -> None:
        with tempfile.TemporaryDirectory() as empty:
            settings = {"XDG_CACHE_HOME": kept.name if cached else empty, "JAX_ENABLE_COMPILATION_CACHE": "1"}
            inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
            command = [sys.executable, *arguments]
            subprocess.run(command, env=inherited | settings, cwd=empty, stdout=subprocess.DEVNULL, check=True)

    if cached:
        run(0)
    return run


def _closed_loop(act: Act, system: tuple[np.ndarray, ...], outputs: slice, noise: float, steps: int) -> Work:
    (A, B, Q, R), rng = system, np.random.default_rng(0)
    x = np.zeros(len(A))

    def run(_: float) -> Calls:
        nonlocal x
        seconds, cost = [], 0.0
        for w in noise * rng.normal(size=(steps, len(A))):
            y, started = x[outputs], time.perf_counter()
            u = act(y)
            seconds.append(time.perf_counter() - started)
            x, cost = A @ x + B @ u + w, cost + (y @ Q @ y + u @ R @ u) / 2
        return Calls(np.array(seconds), cost / steps)

    return run


def _exported(agent: Any) -> Act:
    """Built with the flags that its note gives for a PC."""
    with tempfile.TemporaryDirectory() as folder:
        agent.export(folder)
        flags = "-O3 -march=native -fno-math-errno -fno-trapping-math -fPIC -shared -I. -x c - -o step.so -lm"
        subprocess.run(["cc", *flags.split()], input=EXPORTED, text=True, cwd=folder, check=True)
        compiled = ctypes.CDLL(str(Path(folder, "step.so")))
    compiled.start()
    given, u = np.zeros(agent.controller.n_states), np.zeros(agent.controller.n_inputs)
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in (given, u)]

    def act(y: np.ndarray) -> np.ndarray:
        given[:] = y
        compiled.act(*pointers)
        return u

    return act


def bounded(kind: str, runs: int, steps: int) -> Work:
    """The UAV, with bounds of ±1 that are often active."""
    sadp = library()
    plant = sadp.plants.uav()
    system = tuple(np.asarray(part) for part in (plant.dynamics.A, plant.dynamics.B, plant.cost.Q, plant.cost.R))
    if kind in ("agent", "exported"):
        agent = sadp.Agent(sadp.controller(plant.cost, -1, 1))
        act = agent.act if kind == "agent" else _exported(agent)
    else:
        act = getattr(mpc, kind)(*system, bound=1.0, horizon=4)
    return _closed_loop(act, system, slice(None), 0.25, steps)


def lagged(kind: str, runs: int, steps: int) -> Work:
    """One input, two samples of dead time, two lags in a row and one output. The peers are told the whole state."""
    sadp, Q, R = library(), np.eye(1), 0.1 * np.eye(1)
    A, B = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [0, 0.3, 0.7, 0], [0, 0, 0.2, 0.8]]), np.eye(4, 1)
    if hasattr(mpc, kind):
        system = A, B, np.diag([0, 0, 0, 1.0]), R
        return _closed_loop(getattr(mpc, kind)(*system, bound=2.0, horizon=30), system, slice(None), 0.05, steps)
    backup = sadp.pid(0.5, 0.08, u_min=-2, u_max=2)
    guards = {"y_min": -0.5, "y_max": 0.5, "du_max": 0.5, "move_weight": 0.1, "backup": backup}
    controller = sadp.controller(sadp.quadratic_cost(Q, R), -2, 2, lags="auto", **guards if kind == "guarded" else {})
    return _closed_loop(sadp.Agent(controller).act, (A, B, Q, R), slice(3, None), 0.05, steps)


def lagged_study(runs: int, steps: int) -> Work:
    sadp, reference = library(), np.resize(np.repeat([1.0, 2, 0, 1], 250), steps)
    plant, controller = sadp.plants.delayed_lag(), sadp.controller(sadp.quadratic_cost(100, 1), -3, 3, lags="auto")
    return lambda _: sadp.monte_carlo(plant, controller, 0, runs, steps, reference=reference).total_cost
