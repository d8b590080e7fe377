"""The paper's case study as a Monte Carlo experiment, and a verdict on each of its claims."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array, lax

from sadp_jax import plants
from sadp_jax.control.controller import ControllerState
from sadp_jax.control.published.build import VARIANTS, paper_controller
from sadp_jax.control.report import StepInfo
from sadp_jax.simulation.monte_carlo import SAMPLE_RUNS, MonteCarlo, monte_carlo
from sadp_jax.studies import statistics
from sadp_jax.studies.statistics import Interval

STEPS = 3000
SECONDS_PER_STEP = 1e-3
POINTS = 601
NOISE_LEVELS = (1.0, 0.01)
RANKINGS = (("sadp-q", "gd"), ("adp-q", "gd"), ("mpc", "gd"), ("sadp-q", "adp-q"), ("sadp-q", "mpc"))
SETTLED = 0.05  # W has settled once this share of its whole move is left
ABOUT_EIGHT = (6, 10)
MINIMISED = 0.01  # the cost is minimised once its mean over 0.1 s stays under this share of the first step's


class Claim(NamedTuple):
    """A claim of the paper at one noise level, with the median that decides it."""

    claim: str
    noise: float
    measure: str
    estimate: Interval
    verdict: str


class CaseStudy(NamedTuple):
    """The four schemes at one noise level."""

    noise: float
    results: dict[str, MonteCarlo]
    weights: np.ndarray  # (runs, 21, 6): W over the critic's iterations at the first step
    errors: np.ndarray  # (runs, 21): the Bellman error over them


def _cost() -> Any:
    return plants.paper().cost


def _internals(state: ControllerState, info: StepInfo) -> dict[str, Array]:
    return {"A": state.model.A, "B": state.model.B, "Q": info.terms, "bellman_error": jnp.abs(info.bellman_error)}


def run(noise: float, runs: int, seed: int, progress: Callable[[int], None] | None = None) -> CaseStudy:
    """Run the four schemes under the same noise."""
    plant, results = plants.paper(noise), {}
    controllers = {scheme: paper_controller(_cost(), scheme) for scheme in VARIANTS}
    stacked = controllers["sadp-q"]
    for scheme, controller in controllers.items():
        record = _internals if controller is stacked else None
        results[scheme] = monte_carlo(
            plant, controller, seed, runs, STEPS, record=record, points=POINTS, progress=progress
        )
    first = monte_carlo(plant, stacked, seed, min(runs, SAMPLE_RUNS), 1, keep=True).trajectories["y"][:, 0]
    return CaseStudy(noise, results, *map(np.asarray, _critic_iterates(stacked, first)))


@jax.jit
def _critic_iterates(controller: Any, ys: Array) -> tuple[Array, Array]:
    """The closed form skips the single iterates; they are the same step with fewer iterations."""

    def iterates(y: Array) -> tuple[Array, Array]:
        start = controller.init(0)
        fewer = (
            replace(controller, critic=replace(controller.critic, steps=k)) for k in range(controller.critic.steps + 1)
        )
        weights = jnp.stack([each.step(start, y)[0].weights for each in fewer])
        moved = jax.vmap(lambda w: controller.critic.value(w - start.weights, y, start.stack[0]))(weights)
        return weights, controller.step(start, y)[2].bellman_error + moved

    return jax.vmap(iterates)(ys)


def _verdict(estimate: Interval, low: float, high: float) -> str:
    if low <= estimate.low and estimate.high <= high:
        return "holds"
    return "does not hold" if estimate.low > high or estimate.high < low else "not shown"


def _first_lasting(good: np.ndarray) -> np.ndarray:
    """For each row, the first column from which it stays True; infinite if it ends False."""
    return np.where(good[:, -1], good.shape[1] - np.cumprod(good[:, ::-1], 1).sum(1), np.inf)


def claims(study: CaseStudy) -> list[Claim]:
    """Each claim holds if the whole confidence interval agrees with it, and does not if none of the interval does."""
    found = []
    for better, worse in RANKINGS:
        gap = statistics.difference(study.results[better].total_cost, study.results[worse].total_cost)
        claim = f"{VARIANTS[better].label} beats {VARIANTS[worse].label}"
        found.append(Claim(claim, study.noise, "cost difference", gap, _verdict(gap, -np.inf, -np.finfo(float).tiny)))

    left = np.linalg.norm(study.weights - study.weights[:, -1:], axis=2)
    iterations = statistics.median(_first_lasting(left <= SETTLED * left[:, :1]))
    found.append(
        Claim(
            "W settles in about 8 iterations", study.noise, "iterations", iterations, _verdict(iterations, *ABOUT_EIGHT)
        )
    )

    band = study.results["sadp-q"].bands["cost"]
    blocks = round(STEPS * SECONDS_PER_STEP / 0.1)
    means = band.sample[:, 1:].reshape(len(band.sample), blocks, -1).mean(2)
    seconds = statistics.median(0.1 * (_first_lasting(means <= MINIMISED * band.sample[:, :1]) + 1))
    found.append(Claim("The cost is minimised within 3 s", study.noise, "seconds", seconds, _verdict(seconds, 0, 3.01)))
    return found


def yardsticks() -> dict[str, float]:
    """The noise-free total cost of doing nothing, and of the best actions for the true plant."""
    plant, cost, horizon = plants.paper(None), _cost(), 100  # by then the state is below 1e-15

    def total(us: Array) -> Array:
        def advance(x: Array, u: Array) -> tuple[Array, Array]:
            return plant.dynamics(x, u), cost(x, u)

        return lax.scan(advance, plant.x0, us[:, None])[1].sum()

    function = jax.jit(jax.value_and_grad(total))
    best = scipy.optimize.minimize(
        lambda us: [np.asarray(part, float) for part in function(us)], np.zeros(horizon), jac=True
    )
    return {"no_control": float(function(np.zeros(horizon))[0]), "optimum": float(best.fun)}
