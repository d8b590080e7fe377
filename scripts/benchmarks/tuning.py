"""Gradient tuning beside a random search that gets the same wall time: python scripts/tuning.py."""

import time

import jax
import numpy as np

import sadp_jax as sadp

RUNS, STEPS = 64, 3000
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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| seed | seconds | before | tuned | random search | candidates |\n|---|---|---|---|---|---|")
    for seed in range(3):
        jax.clear_caches()  # tuning pays for its compilation; the search gets the compiled loop for nothing
        tables = {"plant": {"name": "paper"}, "noise": {"measurement": 0.01}, "controllers": [{"scheme": "sadp-q"}]}
        tuning = sadp.tune(tables | {"steps": STEPS, "seed": seed}, runs=RUNS)
        found, tried = random_search(tuning.seconds, seed)
        print(
            f"| {seed} | {tuning.seconds:.0f} | {tuning.before.mean():.1f} | {tuning.after.mean():.3f} "
            f"| {found:.3f} | {tried} |",
            flush=True,
        )
