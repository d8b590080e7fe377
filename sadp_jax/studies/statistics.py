"""Estimates with 95% confidence intervals. A diverged run counts, as an infinite cost."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

CONFIDENCE = 0.95


class Interval(NamedTuple):
    """An estimate and its confidence interval."""

    value: float
    low: float
    high: float


def median(samples: np.ndarray) -> Interval:
    """The median, between the order statistics that cover it whatever the distribution. Under 6 samples, none do."""
    ordered, size = np.sort(np.asarray(samples, float)), len(samples)
    ranks = np.arange(max(0, size // 2 - 2 * math.isqrt(size) - 2), size // 2 + 1)
    safe = ranks[special.bdtr(ranks, size, 0.5) <= (1 - CONFIDENCE) / 2]
    low, high = (ordered[safe[-1]], ordered[-1 - safe[-1]]) if len(safe) else (-math.inf, math.inf)
    return Interval((float(ordered[(size - 1) // 2]) + float(ordered[size // 2])) / 2, float(low), float(high))


def mean(samples: np.ndarray) -> Interval:
    """The mean with Student's interval, which ends at 0 if no sample is negative: a few large ones would pass it."""
    value = float(np.mean(samples, dtype=float))
    if len(samples) < 2 or not math.isfinite(value):
        return Interval(value, -math.inf, math.inf)
    half = (
        special.stdtrit(len(samples) - 1, (1 + CONFIDENCE) / 2)
        * np.std(samples, ddof=1, dtype=float)
        / len(samples) ** 0.5
    )
    least = 0.0 if np.min(samples) >= 0 else -math.inf
    return Interval(value, max(least, float(value - half)), float(value + half))


def difference(costs: np.ndarray, others: np.ndarray) -> Interval:
    """The median of `costs - others`, paired by run. Two diverged runs tie."""
    tie = costs == others
    return median(np.where(tie, 0, costs) - np.where(tie, 0, others))


def summary(total_cost: np.ndarray) -> dict[str, Any]:
    """What every table says of a set of runs."""
    diverged = int(np.isinf(total_cost).sum())
    return {"runs": len(total_cost), "diverged": diverged, "median": median(total_cost), "mean": mean(total_cost)}


def of_runs(result: Any) -> dict[str, Any]:
    """The `summary` of a Monte Carlo result, of its cost of learning, and of the runs and steps that broke limits."""
    found = summary(result.total_cost)
    if result.learning_cost is not None:
        found["learning"] = summary(result.learning_cost)
    if (share := result.violation_share) is not None:
        broken = {"runs": (share > 0).sum(0), "share": share.mean(0, dtype=float), "peak": result.violation_peak.max(0)}
        found["violations"] = {name: values.tolist() for name, values in broken.items()}
    return found


def worst_violation(found: dict[str, Any]) -> tuple[float, float]:
    """Over the outputs in what `of_runs` found: the largest share of steps beyond a limit, and the largest excess."""
    broken = found.get("violations")
    return (max(broken["share"]), max(broken["peak"])) if broken else (0.0, 0.0)
