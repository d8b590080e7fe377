"""Answer the paper's open questions, for docs/method.md."""

from collections.abc import Iterable
from typing import Any

import numpy as np

import sadp_jax as sadp
from benchmarks import options
from benchmarks.options import size
from sadp_jax.plots import style
from sadp_jax.studies.statistics import Interval, difference, median

PLANTS: dict[str, dict[str, Any]] = {
    "paper": {"name": "paper"},
    "oscillator": {"A": [[0, 1], [-1, -0.4]], "B": [0, 1], "dt": 0.5, "x0": [1, 0]},
    "boeing747": {"name": "boeing747", "x0": [1, 0, 0, 0]},
}
PLANTS = size(PLANTS, {"paper": PLANTS["paper"]})
NOISES, HORIZONS, RUNS = size((0.01, 0.1, 1.0), (0.01,)), size((1, 2, 4, 8, 16), (1, 4)), size(256, 64)
BETAS = 10 ** np.arange(-7, 0.1, size(0.25, 4))
OBJECTIVES = ("rollout", "stacked", "running")


def experiment(plant: str, noise: float, **controller: Any) -> dict[str, Any]:
    noises = {"measurement": noise, "process": 0}
    return {"plant": PLANTS[plant], "noise": noises, "controllers": [controller], "steps": 3000, "runs": RUNS}


def costs(plant: str, noise: float, **controller: Any) -> np.ndarray:
    (result,) = sadp.run_experiment(experiment(plant, noise, **controller), points=2).values()
    return result.total_cost


def at_best_gain(plant: str, noise: float, **controller: Any) -> tuple[float, np.ndarray]:
    """The β with the lowest median cost among those that lose at most 5% of runs, chosen on other seeds."""
    points = sadp.sweep(experiment(plant, noise, **controller) | {"seed": 1, "runs": 64}, {"beta": BETAS})
    best = min(points, key=lambda point: (point.result.diverged.mean() > 0.05, np.median(point.result.total_cost)))
    return best.settings["beta"], costs(plant, noise, beta=best.settings["beta"], **controller)


def cell(found: np.ndarray | Interval) -> str:
    value, low, high = median(found) if isinstance(found, np.ndarray) else found
    lost = f" ({np.isinf(found).sum()}†)" if isinstance(found, np.ndarray) and np.isinf(found).any() else ""
    middle, *ends = (f"{v:,.0f}" if 1000 <= abs(v) < 1e7 else f"{v:.3g}" for v in (value, low, high))
    interval = "" if ends[0] == ends[1] else f" [{ends[0]}, {ends[1]}]"
    return (middle + interval if np.isfinite(value) else "∞") + lost


def table(title: str, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    header = list(header)
    print(f"\n{title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def draw(panel: Any, x: Iterable[float], samples: list[np.ndarray], index: int, name: str) -> None:
    value, low, high = np.transpose([median(runs) for runs in samples])
    style.spread(panel, np.array(x), np.array([low, value, high]), index, name)
    panel.plot(x, value, "o", color=style.colour(index), markersize=3)


def stack_length() -> None:
    rows = []
    with style.figure(
        options.figures / "study_stack.png", "sADP-Q by stack length: median and 95% interval", 2, 3, size=(11, 6)
    ) as axes:
        for column, plant in enumerate(PLANTS):
            for i, noise in enumerate(NOISES):
                fixed = [costs(plant, noise, scheme="sadp-q", horizon=n) for n in HORIZONS]
                tuned = [at_best_gain(plant, noise, scheme="sadp-q", horizon=n)[1] for n in HORIZONS]
                for panel, found, gain in zip(axes[column::3], (fixed, tuned), ("β = 1e-4", "best β"), strict=True):
                    draw(panel, HORIZONS, found, i, f"σ = {noise:g}")
                    style.log_scale(panel)
                    panel.set_xscale("log", base=2)
                    panel.set_xticks(HORIZONS, map(str, HORIZONS))
                    panel.set(title=f"{plant}, {gain}", xlabel="stack length", ylabel="total cost")
                    rows.append([plant, noise, gain, *map(cell, found[::2])])
        style.legend(axes[size(2, 0)])
    table("Stack length", ["plant", "σ", "gain", "N = 1", "N = 4", "N = 16"], rows)


def stack_or_gradient() -> None:
    rows = []
    for plant in PLANTS:
        for noise in (NOISES[0], NOISES[-1]):
            neither, gradient, both = (
                costs(plant, noise, scheme=s, horizon=n) for s, n in (("adp-q", 1), ("sadp-q", 1), ("sadp-q", 4))
            )
            stack = costs(plant, noise, scheme="sadp-q", through_model=False)
            effects = (difference(stack, neither), difference(gradient, neither), difference(both, gradient))
            rows.append([plant, noise, cell(neither), *map(cell, effects)])
    table("Stack or gradient", ["plant", "σ", "ADP-Q", "stack alone", "gradient alone", "then the stack"], rows)


def against_mpc() -> None:
    rows = []
    with style.figure(
        options.figures / "study_gain.png",
        "Total cost by gain at σ = 0.01; a line ends where runs diverge",
        1,
        3,
        size=(11, 3.6),
    ) as axes:
        for panel, plant in zip(axes, PLANTS, strict=False):
            for i, (scheme, name) in enumerate((("sadp-q", "sADP-Q"), ("mpc", "MPC"))):
                points = sadp.sweep(experiment(plant, NOISES[0], scheme=scheme) | {"runs": 64}, {"beta": BETAS})
                draw(panel, BETAS, [point.result.total_cost for point in points], i, name)
            for axis in "xy":
                style.log_scale(panel, axis)
            panel.set(title=plant, xlabel="β", ylabel="total cost")
            for noise in NOISES:
                (beta, ours), (mpc_beta, mpc) = (
                    at_best_gain(plant, noise, scheme=scheme) for scheme in ("sadp-q", "mpc")
                )
                rows.append(
                    [plant, noise, f"{beta:.2g}", cell(ours), f"{mpc_beta:.2g}", cell(mpc), cell(difference(ours, mpc))]
                )
        style.legend(axes[size(-1, 0)])
    table("Each at its best gain", ["plant", "σ", "β", "sADP-Q", "β", "MPC", "difference"], rows)


def objectives() -> None:
    plants = {
        "paper": sadp.plants.paper(None, process_noise=0.1),
        "uav": sadp.plants.uav(),
        "boeing747": sadp.plants.boeing747(),
    }
    horizons, rows = size((1, 4, 16), (1,)), []
    with style.figure(
        options.figures / "study_objectives.png",
        "sadp.controller by objective: median and 95% interval",
        2,
        3,
        size=(11, 6),
    ) as axes:
        for column, (name, plant) in enumerate(list(plants.items())[: size(None, 1)]):
            settings = {"offset": False, "probe": 0.3 if name == "paper" else 1}
            runs = {
                (objective, n): sadp.monte_carlo(
                    plant,
                    sadp.controller(plant.cost, horizon=n, objective=objective, **settings),
                    0,
                    RUNS,
                    500,
                    keep=True,
                )
                for objective in OBJECTIVES
                for n in horizons
            }
            for panel, phase, steps in zip(
                axes[column::3], ("steps 0–99", "steps 300–499"), (slice(100), slice(300, None)), strict=True
            ):
                found = {
                    key: np.nan_to_num(run.trajectories["cost"][:, steps].mean(1), nan=np.inf, posinf=np.inf)
                    for key, run in runs.items()
                }
                for i, objective in enumerate(OBJECTIVES):
                    draw(panel, horizons, [found[objective, n] for n in horizons], i, objective)
                panel.set_xscale("log", base=2)
                panel.set_xticks(horizons, map(str, horizons))
                panel.set(title=f"{name}, {phase}", xlabel="horizon", ylabel="mean running cost")
                if name != "paper":
                    style.log_scale(panel)
                for n in horizons:
                    gaps = (cell(difference(found[objective, n], found["rollout", n])) for objective in OBJECTIVES[1:])
                    rows.append([name, phase, n, cell(found["rollout", n]), *gaps])
        style.legend(axes[size(2, 0)])
    table("Objectives", ["plant", "phase", "horizon", "rollout", "stacked − rollout", "running − rollout"], rows)
