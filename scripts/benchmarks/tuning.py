"""Gradient tuning beside a random search that gets the same wall time."""

import time

import jax
import numpy as np

import sadp_jax as sadp
from benchmarks.options import size

RUNS, STEPS = 64, size(3000, 50)
# Each range holds the paper's value and the values that tuning finds.
DECADES = {
    "beta": (-5, 0),
    "alpha": (-3, 0),
    "filter_drift": (-8, 0),
    "filter_noise": (-3, 2),
    "initial_covariance": (-2, 3),
}


def random_search(seconds: float, seed: int) -> tuple[float, int]:
    """The best candidate's mean cost on the unseen seeds, and the number of candidates."""
    plant, rng, best, tried = sadp.plants.paper(0.01), np.random.default_rng(seed), (np.inf, None), 0
    deadline = time.perf_counter() + seconds
    while time.perf_counter() < deadline:
        settings = {name: 10 ** rng.uniform(*decades) for name, decades in DECADES.items()}
        controller, tried = (
            sadp.paper_controller(plant.cost, initial_weights=rng.uniform(-10, 10, 6), **settings),
            tried + 1,
        )
        cost = sadp.monte_carlo(plant, controller, 1000 + seed, RUNS, STEPS, points=2).total_cost.mean()
        best = min(best, (cost, controller), key=lambda pair: pair[0])
    return sadp.monte_carlo(plant, best[1], seed, 256, STEPS, points=2).total_cost.mean(), tried


def beside_random_search() -> None:
    print("| seed | seconds | before | tuned | random search | candidates |\n|---|---|---|---|---|---|")
    for seed in range(size(3, 1)):
        jax.clear_caches()  # tuning pays for its compilation; the search gets the compiled loop for nothing
        tables = {"plant": {"name": "paper"}, "noise": {"measurement": 0.01}, "controllers": [{"scheme": "sadp-q"}]}
        tuning = sadp.tune(tables | {"steps": STEPS, "seed": seed}, runs=RUNS, iterations=size(40, 1))
        found, tried = random_search(tuning.seconds, seed)
        print(
            f"| {seed} | {tuning.seconds:.0f} | {tuning.before.mean():.1f} | {tuning.after.mean():.3f} "
            f"| {found:.3f} | {tried} |",
            flush=True,
        )
