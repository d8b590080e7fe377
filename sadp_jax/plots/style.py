"""What all figures share."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from sadp_jax.plots import fonts
from sadp_jax.simulation.tally import Band

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F", "#000000")  # Okabe and Ito's
DASHES = ("-", (0, (5, 2)), (0, (4, 1.5, 1, 1.5)), (0, (1.5, 1.5)))  # so that lines that coincide all show
BAND_NOTE = "median and 10–90% of runs"
MOST_PANELS = 8
_STYLE: Any = {
    "text.parse_math": False,  # a column named $x_1 is text
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": "medium",
    "grid.alpha": 0.25,
    "lines.linewidth": 1.8,
    "legend.frameon": False,
}


@contextmanager
def figure(
    path: Path, title: str, rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **options: Any
) -> Iterator[Any]:
    """Yield a flat array of axes, then save the figure."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # `fonts.cover` says it once, with the remedy
        drawing = Figure(figsize=size or (3.6 + 4 * columns, 1.9 + 2.1 * rows), layout="constrained")
        drawing.suptitle(title, wrap=True)
        axes = np.ravel(drawing.subplots(rows, columns, **options))
        yield axes
        fonts.cover(drawing)
        drawing.savefig(path, dpi=130, format="png")


def colour(index: int) -> str:
    """The colour of the index-th line."""
    return COLOURS[index % len(COLOURS)]


def label(text: str) -> str:
    """A user's name, fit for a legend: short, on one line, and not hidden by a leading underscore."""
    text = " ".join(text.split())
    return ("\u200a" if text.startswith("_") else "") + (text if len(text) <= 40 else text[:39] + "…")


def legend(axes: Axes, *others: Axes) -> None:
    """A legend beside the axes, where it hides nothing, with any further lines of the `others`."""
    lines = {name: line for a in (axes, *others) for line, name in zip(*a.get_legend_handles_labels(), strict=True)}
    axes.legend(*((lines.values(), lines) if others else ()), loc="upper left", bbox_to_anchor=(1, 1))


def log_scale(axes: Axes, which: str = "y") -> None:
    """A logarithmic axis whose tick labels need no mathtext."""
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    axis.set_major_formatter(lambda value, _: f"{value:g}")

    def minor(value: float, _: Any) -> str:
        low, high = axis.get_view_interval()
        return f"{value:g}" if high < 4 * low or (high < 40 * low and f"{value:e}"[0] in "25") else ""

    axis.set_minor_formatter(minor)


def spread(axes: Axes, x: np.ndarray, quantiles: np.ndarray, index: int, name: str | None = None) -> None:
    """Draw the 10%, 50% and 90% quantiles, of shape (3, len(x))."""
    low, middle, high = quantiles
    axes.fill_between(x, low, high, color=colour(index), alpha=0.18, linewidth=0)
    axes.plot(
        x,
        middle,
        color=colour(index),
        linestyle=DASHES[index % len(DASHES)],
        label=None if name is None else label(name),
    )


def quantiles(band: Band) -> np.ndarray:
    """What `spread` draws, for each entry of the signal: shape (entries, 3, T)."""
    return np.moveaxis(band.quantile([0.1, 0.5, 0.9]).reshape(3, len(band.step), -1), 2, 0)


def total_costs(axes: Axes, costs: Mapping[str, np.ndarray], colours: Sequence[int] | None = None) -> None:
    """A box for each set of runs, from 10% to 90%, with the diverged ones counted in its label."""
    names, shown = [], []
    for place, (name, all_runs) in enumerate(costs.items()):
        lost = int(np.isinf(all_runs).sum())
        names.append(label(name) + (f"\n{lost} of {len(all_runs)} diverged" if lost else ""))
        if 2 * lost < len(all_runs):
            # Diverged runs count as the worst; a whisker that would reach them ends at the worst of the others.
            ends = np.quantile(np.minimum(all_runs, all_runs[np.isfinite(all_runs)].max()), [0.1, 0.25, 0.5, 0.75, 0.9])
            shown += list(ends)
            paint = colour(colours[place] if colours else place)
            axes.plot(ends[[0, 4]], [place] * 2, color=paint)
            axes.plot(ends[[1, 3]], [place] * 2, color=paint, linewidth=11, alpha=0.45, solid_capstyle="butt")
            axes.plot(ends[2], place, "o", color=paint)
            axes.annotate(f"{ends[2]:.4g}", (ends[2], place), xytext=(0, 9), textcoords="offset points", ha="center")
    axes.set_yticks(range(len(names)), names)
    axes.set(ylim=(len(names) - 0.5, -0.7), xlabel="total cost (median, quartiles and 10–90% of runs)")
    if shown and 0 < 4 * min(shown) < max(shown):
        log_scale(axes, "x")
    axes.margins(x=0.08)
