"""The paper's Figs. 2 to 8, and the schemes' total costs."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from sadp_jax.control.published.build import VARIANTS
from sadp_jax.plots import style
from sadp_jax.studies.paper import SECONDS_PER_STEP, STEPS, CaseStudy

FILES = (
    "fig2_states.png",
    "fig3_model.png",
    "fig4_weights.png",
    "fig5_bellman_error.png",
    "fig6_control.png",
    "fig7_running_cost.png",
    "fig8_q_values.png",
    "total_costs.png",
)
WEIGHTS = ("x₁²", "x₁x₂", "x₁u", "x₂²", "x₂u", "u²")


def draw(folder: Path, study: CaseStudy, all_studies: Sequence[CaseStudy], yardsticks: Mapping[str, float]) -> None:
    """Write `FILES`: Figs. 2 to 8 for `study`, and the costs at every noise level."""
    states, model, weights, error, control, cost, values, totals = (folder / name for name in FILES)
    stacked = study.results["sadp-q"]
    bands, time = stacked.bands, stacked.bands["x"].step * SECONDS_PER_STEP
    lost = f"; {stacked.diverged.sum()} diverged" if stacked.diverged.any() else ""
    note = f"\nσ = {study.noise:g}, {len(stacked.diverged)} runs{lost}; {style.BAND_NOTE}"
    iterations = np.arange(study.errors.shape[1])

    def over_time(axes: Axes, signal: str, ylabel: str, names: Sequence[str | None] = (None,)) -> None:
        for i, (entry, name) in enumerate(zip(style.quantiles(bands[signal]), names, strict=True)):
            style.spread(axes, time, entry, i, name)
        axes.set(xlabel="time (s)", ylabel=ylabel)
        if names[0]:
            style.legend(axes)

    def over_iterations(axes: Axes, runs: np.ndarray) -> None:
        style.spread(axes, iterations, np.quantile(runs, [0.1, 0.5, 0.9], axis=0), 0)
        axes.set(xlabel="critic iteration, at the first step", xticks=iterations[::4])

    with style.figure(states, "Fig. 2: states under each scheme" + note, 2, sharex=True) as axes:
        for i, (scheme, result) in enumerate(study.results.items()):
            for panel, entry in zip(axes, style.quantiles(result.bands["x"]), strict=True):
                style.spread(panel, time, entry, i, VARIANTS[scheme].label)
        axes[0].set(ylabel="x₁")
        axes[1].set(ylabel="x₂", xlabel="time (s)")
        style.legend(axes[0])
    with style.figure(model, "Fig. 3: the Kalman filter's model under sADP-Q" + note, 2) as axes:
        over_time(axes[0], "A", "A", ("A₁₁", "A₁₂", "A₂₁", "A₂₂"))
        over_time(axes[1], "B", "B", ("B₁", "B₂"))
    title = "Fig. 4: the critic's weights, by the term that each multiplies" + note
    with style.figure(weights, title, 2, 3, size=(11, 6), sharex=True, sharey=True) as axes:
        for i, (panel, name) in enumerate(zip(axes, WEIGHTS, strict=True)):
            over_iterations(panel, study.weights[..., i])
            panel.set(title=name, ylabel="W")
            panel.label_outer()
    with style.figure(error, "Fig. 5: the Bellman error" + note, 1, 2) as axes:
        over_iterations(axes[0], study.errors)
        axes[0].set(ylabel="e")
        over_time(axes[1], "bellman_error", "|e| before each step's iterations")
        style.log_scale(axes[1])
    with style.figure(control, "Fig. 6: the actions of sADP-Q" + note) as (panel,):
        over_time(panel, "u", "u")
    with style.figure(cost, "Fig. 7: the running cost under sADP-Q" + note) as (panel,):
        over_time(panel, "cost", "r(x, u)")
        style.log_scale(panel)
    with style.figure(values, "Fig. 8: the Q values of the stack under sADP-Q" + note) as (panel,):
        over_time(panel, "Q", "Wᵀφ(xᵢ, uᵢ₋₁)", [f"i = {i}" for i in range(1, 5)])

    idle, best = yardsticks["no_control"], yardsticks["optimum"]
    title = f"Total cost of {STEPS} steps. Dashed: u = 0 costs {idle:.3f}; the optimum is {best:.3f}"
    with style.figure(totals, title, 1, len(all_studies), sharex=True) as axes:
        for panel, each in zip(axes, all_studies, strict=True):
            style.total_costs(
                panel, {VARIANTS[scheme].label: result.total_cost for scheme, result in each.results.items()}
            )
            panel.axvline(idle, color="grey", linestyle="--")
            panel.set_title(f"σ = {each.noise:g}")
            style.log_scale(panel, "x")
            panel.margins(x=0.08)
