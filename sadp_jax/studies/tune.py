"""Tune a controller's numeric settings by the gradient of its Monte Carlo cost."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from sadp_jax import capacity, checks
from sadp_jax.compiler import kernel
from sadp_jax.control.schemes import SCHEMES
from sadp_jax.files.experiment import Experiment, load_experiment
from sadp_jax.simulation.monte_carlo import monte_carlo
from sadp_jax.simulation.single import simulate
from sadp_jax.studies.experiment import Source

# Tuned as logarithms, which keeps them positive, within these limits.
POSITIVE = {
    **dict.fromkeys(("alpha", "beta", "filter_drift", "filter_noise", "initial_covariance"), (1e-30, 1e30)),
    **dict.fromkeys(("probe", "prior_weight", "derivative_filter"), (1e-30, 1e30)),
    "memory": (10, 1e30),
    "discount": (1e-30, 1),
}
GAINS = ("kp", "ki", "kd")  # likewise, but each entry keeps its sign, and one that is 0 stays so
FREE = ("initial_weights", "initial_stack")
STEP_SCALES = (8.0, 4.0, 2.0, 1.0, 0.3, 0.1, 0.01)  # a run forwards is far cheaper than a gradient, so each is tried
GRADIENT_CLIP = 10.0  # of one run's relative gradient: a chaotic run must not drown the others
GRADIENT_RUNS = 16
WORTHWHILE = 0.01  # the share of the cost that a change must save

Point = dict[str, Array]


class Tuning(NamedTuple):
    """The result of `tune`.

    Attributes:
        controller: The name of the controller that was tuned.
        start: Its settings before.
        settings: Its best settings.
        experiment: The experiment with those.
        before: Total costs with the settings before, shape (runs,), on seeds that tuning did not use.
        after: Total costs with the best settings, on the same seeds.
        history: The mean cost of the tuning runs that did not diverge, at the start and after each iteration.
        diverged: How many did, likewise.
        seconds: The time that the search took, with compilation.
    """

    controller: str
    start: dict[str, Any]
    settings: dict[str, Any]
    experiment: Experiment
    before: np.ndarray
    after: np.ndarray
    history: np.ndarray
    diverged: np.ndarray
    seconds: float

    @property
    def improved(self) -> bool:
        """Whether fewer of the unseen runs diverge, or their mean cost has fallen by 1% or more."""
        return _is_worthwhile(_score(self.before), _score(self.after))


def _can_move(key: str, value: np.ndarray) -> bool:
    return bool(value.any() if key in GAINS else key in FREE or (value > 0).all())


def _starting_values(experiment: Experiment, name: str, names: Sequence[str] | None) -> dict[str, np.ndarray]:
    table = next(table for table in experiment.settings["controllers"] if table["name"] == name)
    if (tuned := SCHEMES[table["scheme"]].tuned) is None:
        raise ValueError(
            f"{name!r} is {table['scheme']}, and its random search has no useful gradient: sweep its settings"
        )
    values = {key: np.asarray(table[key], float) for key in (*POSITIVE, *GAINS, *FREE) if key in table}
    if "initial_weights" in values:
        weights = jax.eval_shape(experiment.controllers[name].init, 0).weights
        values["initial_weights"] = np.broadcast_to(values["initial_weights"].ravel(), weights.shape)
    usual = [key for key in tuned.split() if key in values and (key != "prior_weight" or "prior" in table)]
    chosen = {checks.choice("a setting to tune", key, values): values[key] for key in names or ()}
    for key, value in chosen.items():
        if not _can_move(key, value):
            raise ValueError(f"{key} must start {'away from' if key in GAINS else 'above'} 0 to be tuned")
    chosen = chosen or {key: values[key] for key in usual if _can_move(key, values[key])}
    if not chosen:
        raise ValueError(f"{name!r} has no setting above 0 to tune")
    return chosen


def _settings(start: dict[str, np.ndarray], point: Point) -> dict[str, Array]:
    """A point holds the free settings, and the logarithms of the others over their starting values."""
    found = {key: value if key in FREE else start[key] * jnp.exp(value) for key, value in point.items()}
    return {key: jnp.clip(value, *POSITIVE[key]) if key in POSITIVE else value for key, value in found.items()}


def tune(
    experiment: Source,
    settings: Sequence[str] | None = None,
    *,
    controller: str | None = None,
    iterations: int = 40,
    runs: int = 64,
    optimizer: optax.GradientTransformation | None = None,
    progress: Callable[[int], None] | None = None,
    patience: int | None = None,
    report: Callable[[str], None] | None = None,
) -> Tuning:
    """Minimise one controller's mean total cost. Fewer diverged runs always count as better.

    Args:
        experiment: Anything that `load_experiment` takes. Its own runs and seed are kept for the final comparison.
        settings: The names of the settings to tune. By default the gains, the filter's covariances and the initial
            weights of a published scheme, the probe of the practical one, and the gains of a PID that are not 0.
        controller: The controller's name; the first by default.
        iterations: The number of gradient steps.
        runs: The number of tuning seeds.
        optimizer: An optax transformation; Adam with a rate of 0.2 by default. Positive settings are logarithms to it.
        progress: Called with 1 after each iteration.
        patience: Stop once this many iterations together have saved under 1% of the cost.
        report: Called with a sentence whenever a stage of the work begins.
    """
    say = report or (lambda _: None)
    patience = None if patience is None else checks.count("patience", patience, most=capacity.GRID_POINTS)
    experiment = load_experiment(experiment)
    name = checks.choice("controller", controller or next(iter(experiment.controllers)), experiment.controllers)
    iterations = checks.count("iterations", iterations, most=capacity.GRID_POINTS)
    runs = checks.count("runs", runs, most=capacity.RUNS)
    plant, build, steps = experiment.plant, experiment._builders[name], experiment.settings["steps"]
    options: dict[str, Any] = {
        "reference": experiment.reference,
        **{key: experiment.settings.get(key) for key in ("limit", "score_from")},
    }

    with jax.enable_x64(experiment.settings["precision"] == 64):
        started, start = time.perf_counter(), _starting_values(experiment, name, settings)
        unseen = checks.random_key("seed", experiment.settings["seed"])
        key = jax.random.fold_in(unseen, 2**32 - 1)  # beyond the number of any run

        def costs(values: dict[str, Any], key: Array, runs: int) -> np.ndarray:
            return monte_carlo(plant, build(**values), key, runs, steps, points=2, **options).total_cost

        def total(point: Point, run: Array) -> Array:
            return simulate(
                plant, build(**_settings(start, point)), jax.random.fold_in(key, run), steps, **options
            ).total_cost

        slopes = jax.jit(
            jax.vmap(jax.value_and_grad(total), (None, 0)),
            compiler_options=kernel.compiler_options(kernel.default_platform()),
        )
        batch = min(runs, GRADIENT_RUNS)
        point = {name: jnp.asarray(value * (name in FREE)) for name, value in start.items()}
        say(f"Tuning {', '.join(start)} of {name!r} on {runs} noise seeds. The gradient is compiled first.")
        descent = _descend(
            point,
            lambda point: _score(costs(_settings(start, point), key, runs)),
            lambda point, i: _mean_slope(*slopes(point, (i * batch + np.arange(batch)) % runs)),
            optimizer or optax.adam(0.2, b1=0.5, b2=0.9),
            iterations,
        )
        best, scores = point, list[tuple[int, float]]()
        for leader, score in descent:
            best = leader
            scores.append(score)
            if len(scores) == 2:
                say(f"Compiled. Following the gradient for up to {iterations} iterations.")
            if progress and len(scores) > 1:
                progress(1)
            if patience and len(scores) > patience and not _is_worthwhile(min(scores[:-patience]), min(scores)):
                say(f"Stopped after {len(scores) - 1} iterations, as the last {patience} saved under 1% of the cost.")
                break
        if scores[0][0] == runs and best is point:
            raise ValueError(
                f"every run of {name!r} diverges, so there is no slope to follow: start from settings that work"
            )
        seconds = time.perf_counter() - started
        say("Comparing the settings on seeds that tuning did not use.")
        tuned = start if best is point else _settings(start, best)
        before, after = (costs(values, unseen, experiment.settings["runs"]) for values in (start, tuned))
    initial, final = ({key: value.tolist() for key, value in values.items()} for values in (start, tuned))
    changed = experiment.with_settings({f"controllers.{name}.{key}": value for key, value in final.items()})
    diverged, history = map(np.array, zip(*scores, strict=True))
    return Tuning(name, initial, final, changed, before, after, history, diverged, seconds)


def _score(costs: np.ndarray) -> tuple[int, float]:
    finite = costs[np.isfinite(costs)]
    return len(costs) - len(finite), float(finite.mean(dtype=float)) if len(finite) else math.inf


def _is_worthwhile(before: tuple[int, float], after: tuple[int, float]) -> bool:
    return after[0] < before[0] or (after[0] == before[0] and after[1] < before[1] - WORTHWHILE * abs(before[1]))


@jax.jit
def _mean_slope(costs: Array, slopes: Point) -> Point:
    """The gradient of the logarithm of the mean cost, from the runs that have one."""
    lengths = jax.vmap(optax.tree.norm)(slopes)
    sound = jnp.isfinite(costs) & jnp.isfinite(lengths) & (lengths > 0)
    shares = jnp.minimum(1, GRADIENT_CLIP * jnp.abs(costs) / lengths) / jnp.where(sound, jnp.abs(costs), 0).sum()
    return jax.tree.map(lambda slope: jnp.where(sound, shares * slope.T, 0).sum(-1).T, slopes)


def _descend(
    point: Point,
    score: Callable[[Point], tuple[int, float]],
    slope: Callable[[Point, int], Point],
    optimizer: optax.GradientTransformation,
    iterations: int,
) -> Iterator[tuple[Point, tuple[int, float]]]:
    """Take the best of several lengths along each of the optimiser's steps. Yields the best point and the new score."""
    state, best, least = optimizer.init(point), point, score(point)
    yield best, least
    for i in range(iterations):
        step, state = optimizer.update(slope(point, i), state, point)
        trials = [optax.tree.add_scale(point, scale, step) for scale in STEP_SCALES]
        reached, point = min(zip(map(score, trials), trials, strict=True), key=lambda pair: pair[0])
        if reached < least:
            best, least = point, reached
        yield best, reached
