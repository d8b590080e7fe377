"""The figures of an experiment, of a sweep over it and of its tuning."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize

from sadp_jax.plots import style
from sadp_jax.simulation.monte_carlo import MonteCarlo
from sadp_jax.simulation.tally import Band
from sadp_jax.studies import statistics
from sadp_jax.studies.sweep import SweepPoint
from sadp_jax.studies.tune import Tuning

RUN_FILES = ("states.png", "inputs.png", "costs.png")
OUTPUTS_FILE = "outputs.png"
VIOLATIONS_FILE = "violations.png"
SWEEP_FILES = ("cost.png", "divergence.png")
MOST_SWEEP_PANELS = 12
MOST_LOAD_MARKS = 20
MOST_DOTS = 1000


def draw_run(
    folder: Path,
    results: Mapping[str, MonteCarlo],
    reference: np.ndarray | None,
    load: Any = None,
    limits: Mapping[str, Mapping[str, Any]] | None = None,
    angles: Sequence[int] = (),
    score_from: int | None = None,
) -> None:
    """Write `RUN_FILES`, `OUTPUTS_FILE` for a plant with an output map, and `VIOLATIONS_FILE` if there are `limits`."""
    states, inputs, costs = (folder / name for name in RUN_FILES)
    lost = "; diverged runs count until they diverge" if any(r.diverged.any() for r in results.values()) else ""
    signals = next(iter(results.values())).bands
    steps = signals["x"].step
    changes = np.flatnonzero(np.diff(load, axis=0).any(1)) + 1 if load is not None else np.empty(0)
    measured = "output" if "output" in signals else "x"
    n = signals[measured].mean.shape[1]
    given = np.reshape(
        [np.broadcast_to(np.ravel(side), n) for pair in (limits or {}).values() for side in pair.values()], (-1, n)
    )
    walls = [sorted(set(column[np.isfinite(column)])) for column in given.T]
    drawn = [(states, "x", "States", "x"), (inputs, "u", "Inputs", "u")]
    if "output" in signals:
        drawn.append((folder / OUTPUTS_FILE, "output", "Outputs", "y"))
    for path, signal, title, letter in drawn:
        count, turning = signals[signal].mean.shape[1], angles if signal == measured else ()
        shown = min(count, style.MOST_PANELS)
        title += f"{f' 1 to {shown} of {count}' if shown < count else ''}: {style.BAND_NOTE}{lost}"
        with style.figure(path, title, shown, sharex=True) as axes:
            for i, (name, result) in enumerate(results.items()):
                band = _with_angles_as_distances(result.bands[signal], turning, reference)
                for panel, entry in zip(axes, style.quantiles(band), strict=False):
                    style.spread(panel, steps, entry, i, name)
            for k, panel in enumerate(axes):
                panel.set(ylabel=f"{letter}{k + 1}" + ": angle from the reference" * (k in turning))
                if signal == measured and reference is not None and k not in turning:
                    panel.step(steps, reference[steps, k], "k--", where="post", linewidth=1.3, label="reference")
                for limit in walls[k] if signal == measured and k not in turning else ():
                    panel.axhline(
                        limit, color="firebrick", linewidth=1.5, label="limit" if limit == walls[k][0] else None
                    )
                for step in changes if len(changes) <= MOST_LOAD_MARKS else ():
                    label = "load changes" if step == changes[0] else None
                    panel.axvline(step, color="grey", linestyle=":", linewidth=1.2, label=label)
            axes[-1].set(xlabel="step")
            style.legend(axes[0], *axes[1:])
    if any(walls):
        _draw_violations(folder / VIOLATIONS_FILE, results, [k for k, found in enumerate(walls) if found])
    with style.figure(costs, f"Costs{lost}", 2) as (over_time, totals):
        bands = [style.quantiles(result.bands["cost"])[0] for result in results.values()]
        for i, (name, band) in enumerate(zip(results, bands, strict=True)):
            style.spread(over_time, steps, band, i, name)
        over_time.set(xlabel="step", ylabel="running cost", title=style.BAND_NOTE)
        if not np.any(np.less(bands, 0)) and np.any(np.greater(bands, 0)):
            style.log_scale(over_time)
        style.total_costs(totals, {name: result.total_cost for name, result in results.items()})
        if score_from:
            over_time.axvspan(0, score_from, color="0.93", zorder=0, label="not scored")
            totals.set_title(f"from step {score_from} on")
        style.legend(over_time)


def _with_angles_as_distances(band: Band, angles: Sequence[int], reference: np.ndarray | None) -> Band:
    """Runs that end at 0 and at 2π agree, but their median would not show it."""
    if not angles:
        return band
    error = band.sample - (0 if reference is None else reference[band.step])
    is_angle = np.isin(np.arange(error.shape[-1]), angles)
    return band._replace(sample=np.where(is_angle, np.abs((error + np.pi) % (2 * np.pi) - np.pi), band.sample))


def _draw_violations(path: Path, results: Mapping[str, Any], outputs: list[int]) -> None:
    outputs = outputs[: style.MOST_PANELS]
    with style.figure(path, "Limits broken: a dot for each run", len(outputs), 2, sharey=True) as axes:
        for k, (often, far) in zip(outputs, axes.reshape(-1, 2), strict=True):
            for i, result in enumerate(results.values()):
                share, peak = result.violation_share[:MOST_DOTS, k], result.violation_peak[:MOST_DOTS, k]
                for panel, values in ((often, 100 * share), (far, peak)):
                    places = i + np.linspace(-0.25, 0.25, len(values) + 2)[1:-1]
                    panel.plot(values, places, ".", color=style.colour(i), alpha=0.6, clip_on=False)
            often.set_yticks(range(len(results)), [style.label(name) for name in results])
            often.set(xlabel=f"steps with y{k + 1} beyond a limit (%)", xlim=(0, None), ylim=(len(results) - 0.5, -0.5))
            far.set(xlabel=f"furthest that y{k + 1} went beyond", xlim=(0, None))


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else style.label(str(value))


def draw_sweep(folder: Path, grid: Mapping[str, Sequence[Any]], points: Sequence[SweepPoint]) -> None:
    """Write `SWEEP_FILES`, and `VIOLATIONS_FILE` if there are limits: lines over one setting, or heat maps."""
    names = list(dict.fromkeys(point.controller for point in points))
    shape = (*map(len, grid.values()), len(names))
    summaries = [statistics.of_runs(point.result) for point in points]
    costs = np.reshape([found["median"] for found in summaries], (*shape, 3))
    rates = np.reshape([[100 * point.result.diverged.mean()] * 3 for point in points], (*shape, 3))
    varied = sorted((key for key in grid if len(grid[key]) > 1), key=lambda key: -len(grid[key])) or list(grid)[:1]
    order = [list(grid).index(key) for key in (*varied, *(key for key in grid if key not in varied))]
    drawn = list(zip(SWEEP_FILES, ("median total cost", "diverged runs (%)"), (costs, rates), strict=True))
    if any("violations" in found for found in summaries):
        shares = [[100 * statistics.worst_violation(found)[0]] * 3 for found in summaries]
        drawn.append((VIOLATIONS_FILE, "steps beyond a limit (%)", np.reshape(shares, (*shape, 3))))
    for file, title, values in drawn:
        values = values.transpose(*order, -2, -1).reshape(*(len(grid[key]) for key in varied), len(names), 3)
        (_lines if len(varied) == 1 else _heat_maps)(
            folder / file, title, {key: grid[key] for key in varied}, names, values
        )


def _wide(values: np.ndarray) -> bool:
    finite = values[np.isfinite(values)]
    return len(finite) > 0 and 0 < 10 * finite.min() < finite.max()


def _lines(path: Path, title: str, grid: dict[str, Sequence[Any]], names: list[str], values: np.ndarray) -> None:
    ((key, ticks),), is_cost = grid.items(), "cost" in title
    numeric = all(type(tick) in (int, float) and math.isfinite(tick) for tick in ticks)
    x = np.array(ticks if numeric else range(len(ticks)), float)
    order = np.argsort(x)
    note = " with its 95% interval; ▲ half or more of the runs diverged" if is_cost else ""
    with style.figure(path, title.capitalize() + note) as (panel,):
        for i, name in enumerate(names):
            middle, low, high = np.where(np.isfinite(values[order, i]), values[order, i], np.nan).T
            style.spread(panel, x[order], np.array([low, middle, high]), i, name)
            panel.plot(x[order], middle, "o", color=style.colour(i), markersize=4)
            lost = x[order][np.isnan(middle)]
            panel.plot(
                lost, [0.98 - 0.04 * i] * len(lost), "^", color=style.colour(i), transform=panel.get_xaxis_transform()
            )
        panel.set(xlabel=style.label(key), ylabel=title)
        if not numeric:
            panel.set_xticks(x, [_text(tick) for tick in ticks])
        elif _wide(x):
            style.log_scale(panel, "x")
        if not is_cost:
            panel.set_ylim(-3, 103)
        elif _wide(values[..., 0]):
            style.log_scale(panel)
        style.legend(panel)


def _heat_maps(path: Path, title: str, grid: dict[str, Sequence[Any]], names: list[str], values: np.ndarray) -> None:
    across, down, *others = grid
    captions = [
        ", ".join([style.label(name), *(f"{key} = {_text(value)}" for key, value in zip(others, fixed, strict=True))])
        for *fixed, name in itertools.product(*(grid[key] for key in others), names)
    ]
    maps = values[..., 0].reshape(*values.shape[:2], -1).T[:MOST_SWEEP_PANELS]
    finite = maps[np.isfinite(maps)] if np.isfinite(maps).any() else np.ones(1)
    scale = (
        (LogNorm if _wide(maps) else Normalize)(finite.min(), finite.max()) if "cost" in title else Normalize(0, 100)
    )
    columns = min(len(maps), 2 if len(maps) == 4 else 3)
    rows = math.ceil(len(maps) / columns)
    note = f" (the first {len(maps)} of {len(captions)} panels)" if len(maps) < len(captions) else ""
    with style.figure(
        path, title.capitalize() + note, rows, columns, size=(2 + 4.6 * columns, 0.8 + 3.4 * rows)
    ) as axes:
        for panel, cells, caption in zip(axes, maps, captions, strict=False):
            image = panel.imshow(np.ma.masked_invalid(cells), norm=scale, aspect="auto", origin="lower")
            panel.set(title=caption, xlabel=style.label(across), ylabel=style.label(down))
            for axis, ticks in ((panel.xaxis, grid[across]), (panel.yaxis, grid[down])):
                every = math.ceil(len(ticks) / 8)
                axis.set_ticks(range(0, len(ticks), every), [_text(tick) for tick in ticks[::every]])
            panel.grid(False)
            for (row, column), cell in np.ndenumerate(cells if max(cells.shape) <= 8 else np.empty((0, 0))):
                ink = "white" if np.isfinite(cell) and scale(cell) < 0.6 else "black"
                text = f"{cell:.4g}" if np.isfinite(cell) else "diverged"
                panel.text(column, row, text, color=ink, ha="center", va="center", fontsize=8)
        for panel in axes[len(maps) :]:
            panel.set_visible(False)
        bar = axes[0].figure.colorbar(image, ax=list(axes), label=title, format="%g")
        bar.minorticks_off()


def draw_tuning(path: Path, tuning: Tuning) -> None:
    """The search's progress, and the comparison on unseen seeds."""
    with style.figure(path, f"Tuning {style.label(tuning.controller)}", 1, 2) as (search, unseen):
        search.plot(tuning.history, "o-", markersize=3)
        if len(lost := np.flatnonzero(tuning.diverged)):
            search.plot(lost, tuning.history[lost], "x", label="some runs diverged")
            search.legend()
        search.set(title="tuning seeds", xlabel="iteration", ylabel="mean total cost")
        search.xaxis.get_major_locator().set_params(integer=True)
        if _wide(tuning.history):
            style.log_scale(search)
        style.total_costs(unseen, {"before": tuning.before, "after": tuning.after}, colours=(1, 0))
        unseen.set_title("unseen seeds")
