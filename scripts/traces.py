"""Check that a change leaves every controller's behaviour alone: python scripts/traces.py COMMIT [CASE ...].

Each case closes a loop through new setpoints, a load, a false reading, lost sensors and a new episode, once with this
checkout and once with the commit. It fails if a flag differs, or an action by more than rounding.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed import ROOT, unpack

STEPS, TOLERANCE = 420, 1e-9
FLAGS = (
    *("probing", "saturated", "surprised", "fallback", "missing", "runaway", "unreachable"),
    *("too_short", "blind", "limited", "infeasible", "backup", "out_of_range", "unexplored"),
)
Plant = Callable[[np.ndarray, np.ndarray], np.ndarray]
A, B = np.array([[0.9, 0.1], [-0.1, 0.8]]), np.array([[0.1, 0.02], [0.05, 0.3]])


def lag(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return 0.9 * x + 0.1 * u


def coupled(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return A @ x + B[:, : len(u)] @ u


def unstable(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return np.clip(1.1 * x + 0.1 * u, -1e4, 1e4)


def bent(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    return x + 0.1 * (np.array([x[1], -np.sin(x[0]) - 0.5 * x[1]]) + 10 * B[:, : len(u)] @ u)


def cases() -> dict[str, tuple[Plant, int, Any]]:
    """A plant, its dead time and a controller, for each scheme and each setting that changes the step."""
    import jax.numpy as jnp
    import optax

    import sadp_jax as sadp

    def soft(x: Any, u: Any) -> Any:
        return jnp.sum(jnp.sqrt(1 + 4 * x**2)) + 0.05 * jnp.sum(u**2)

    def proportional(y: Any, reference: Any) -> Any:
        return 2 * (reference - y)[:1]

    one, two = sadp.quadratic_cost(10, 0.1), sadp.quadratic_cost(np.diag([10, 1]), np.diag([0.1, 0.2]))
    wide, pi, sizes = sadp.quadratic_cost(np.diag([10, 0]), 0.1), sadp.pid(1, 0.1, 0, -3, 3), {"n_states": 2}
    guarded = {"y_min": -1.2, "y_max": 0.9, "du_max": 0.7}
    small = {"ranges": [(-2, 2), (-1, 1)], "max_features": 16, "horizon": 8}
    linear, nonlinear, paper = sadp.controller, sadp.nonlinear_controller, sadp.paper_controller
    return {
        **{scheme: (coupled, 0, paper(wide, scheme)) for scheme in ("gd", "mpc", "adp-q", "sadp-q")},
        "adam": (coupled, 0, paper(soft, optimizer=optax.adam, regressor=jnp.append, n_inputs=2, **sizes)),
        "pid": (lag, 2, sadp.pid(2, 0.2, 1, -1.5, 1.5, du_max=0.4, u0=0.2)),
        "two pids": (coupled, 0, sadp.pid([2, 1], [0.2, 0.1], 0, -3, 3)),
        "lqr": (coupled, 0, sadp.lqr(two, (A, B, [0.01, 0]), -2, 2, du_max=0.5, discount=0.98)),
        "linear": (coupled, 0, linear(two, -3, 3)),
        "too short": (lag, 6, linear(one, -3, 3, objective="stacked")),
        "runaway": (unstable, 0, linear(one, -1.5, 1.5, offset=False, objective="running", discount=0.95)),
        "auto": (lag, 3, linear(one, -3, 3, lags="auto", max_lags=9)),
        "own cost": (coupled, 0, linear(soft, -3, 3, prior=(A, B), probe=[0.2, 0], move_weight=0.1)),
        "limits": (coupled, 0, linear(wide, -3, 3, backup=proportional, **guarded)),
        "preview": (lag, 0, linear(one, -3, 3, preview=6, n_disturbances=1, du_max=1)),
        "everything": (lag, 2, linear(one, -3, 3, lags=3, u0=0.1, move_weight=0.1, preview=3, backup=pi, **guarded)),
        "nonlinear": (bent, 0, nonlinear(wide, -1, 1, angles=[0], **small)),
        "nonlinear, two inputs": (bent, 0, nonlinear(soft, [-1, -1], 1, features=lambda x, u: jnp.sin(x), **small)),
        "nonlinear, limits": (bent, 0, nonlinear(wide, -2, 2, backup=proportional, **small, **guarded)),
    }


def trace(plant: Plant, delay: int, controller: Any) -> dict[str, Any]:
    import sadp_jax as sadp

    agent, rng, n, m = sadp.Agent(controller, 3), np.random.default_rng(0), controller.n_states, controller.n_inputs
    x, pipe, rows = np.full(n, 0.2), deque([np.zeros(m)] * delay), []
    goals = np.outer(np.repeat([0.5, -0.4, 1.0, 5.0, 0.3], [90, 50, 50, 150, 100]), np.eye(n)[0])
    for k in range(STEPS):
        y, load = x + 0.01 * rng.normal(size=n) + 3 * (k == 70), 0.03 * (k > 110)
        if len(agent.state.weights) == 1 or hasattr(agent.state.model, "fit"):  # the paper's filter takes no NaN
            y[0] = np.nan if k in (60, 61) or 345 <= k < 400 else y[0]
            y[1:] = np.nan if 350 <= k < 400 else y[1:]
        if k == 410:
            agent.reset()
        applied = 0.5 * agent.state.action if k % 97 == 0 else None
        disturbance = [load] if controller.n_disturbances else None
        pipe.append(agent.act(y, goals[k : k + controller.preview + 1], applied, disturbance))
        numbers = np.r_[pipe[-1], agent.state.stack.ravel(), agent.info.terms]
        rows.append((numbers.tolist(), [getattr(agent.info, name) for name in FLAGS]))
        x = plant(x, pipe.popleft()) + load
    return dict(zip(("numbers", "flags"), zip(*rows, strict=True), strict=True))


def start(source: Path, names: list[str]) -> subprocess.Popen[str]:
    """Without an optimiser or a rewrite, so that the order of the arithmetic is that of the source."""
    plain = {"SADP_PLAIN_JAX": "1", "JAX_ENABLE_X64": "1", "XLA_FLAGS": "--xla_backend_optimization_level=0"}
    environment = os.environ | plain | {"PYTHONPATH": str(source)}
    return subprocess.Popen(
        [sys.executable, __file__, "--record", *names], env=environment, stdout=subprocess.PIPE, text=True
    )


def agree(ours: dict[str, Any], theirs: dict[str, Any]) -> bool:
    """Print how two traces of a case compare."""
    (numbers, expected), (flags, wanted) = (
        (np.array(ours[key]), np.array(theirs[key])) for key in ("numbers", "flags")
    )
    gaps = np.where(np.isnan(numbers) & np.isnan(expected), 0, np.abs(numbers - expected) / (1 + np.abs(expected)))
    wrong = np.flatnonzero(~(gaps <= TOLERANCE).all(1) | (flags != wanted).any(1))
    raised = ", ".join(name for name, seen in zip(FLAGS, wanted.any(0), strict=True) if seen)
    verdict = f"DIFFERS from step {wrong[0]}" if len(wrong) else "equal"
    print(f"{ours['name']}: {verdict}; largest gap {gaps.max():.1e}; flags seen: {raised or 'none'}", flush=True)
    return not len(wrong)


def main(commit: str, *names: str) -> None:
    if commit == "--record":
        warnings.simplefilter("ignore")
        every = cases()
        if unknown := set(names) - set(every):
            sys.exit(f"there is no case {unknown.pop()!r}; the cases are {', '.join(every)}")
        for name in names or every:
            print(json.dumps({"name": name, **trace(*every[name])}), flush=True)
        return
    with tempfile.TemporaryDirectory() as folder:
        unpack(commit, folder)
        jobs = [start(source, list(names)) for source in (ROOT, Path(folder))]
        equal = [agree(*map(json.loads, lines)) for lines in zip(*(job.stdout for job in jobs), strict=True)]
        sys.exit(any(job.wait() for job in jobs) or not all(equal))


if __name__ == "__main__":
    main(*sys.argv[1:] or sys.exit(__doc__))
