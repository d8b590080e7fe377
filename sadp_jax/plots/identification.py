"""How well a model fits a log, and how its parameters settled."""

from pathlib import Path

import numpy as np

from sadp_jax.files.logs import Log
from sadp_jax.plots import style
from sadp_jax.studies.identify import Identification

FILES = ("fit.png", "parameters.png")
MOST_POINTS = 4000


def draw(folder: Path, log: Log, result: Identification) -> None:
    """Write `FILES`."""
    fit, parameters = (folder / name for name in FILES)
    (rows, n), m = log.states.shape, log.inputs.shape[1]
    shown, every = min(n, style.MOST_PANELS), -(-rows // MOST_POINTS)
    some = f" (the first {shown} of {n} states)" if shown < n else ""
    time = np.arange(1, rows + 1) if log.time is None else log.time
    held_out = time[result.split :][::every]

    with style.figure(fit, f"Predictions on the held-out rows, shaded{some}", shown + 1, sharex=True) as axes:
        for i, panel in enumerate(axes[:-1]):
            panel.plot(time[::every], log.states[::every, i], color="0.6", linewidth=2.5, label="measured")
            low, high = panel.get_ylim()
            panel.plot(held_out, result.one_step[::every, i], linewidth=1, label="one step ahead")
            free = result.free_run[::every, i]
            panel.plot(held_out, np.clip(free, 2 * low - high, 2 * high - low), label="free run")
            # An unstable free run may leave the picture; it must not flatten the data.
            panel.set_ylim(np.clip(panel.get_ylim(), 1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low))
            panel.set(ylabel=style.label(log.state_names[i]))
        for j, name in enumerate(log.input_names[: style.MOST_PANELS]):
            axes[-1].step(
                time[::every],
                log.inputs[::every, j],
                where="post",
                linewidth=1,
                color=style.colour(j + 2),
                label=style.label(name),
            )
        axes[-1].set(xlabel="row" if log.time is None else "time", ylabel="inputs")
        for panel in axes:
            panel.axvspan(np.nanmin(held_out), np.nanmax(held_out), color="0.93", zorder=0)
        style.legend(axes[0])
        style.legend(axes[-1])

    lagged = "; lagged terms in grey" if result.model.lags else ""
    with style.figure(
        parameters, f"The filter's estimate of each next state's coefficients{lagged}{some}", shown, sharex=True
    ) as axes:
        named = [*enumerate(log.state_names), *zip(range(-m, 0), log.input_names, strict=True)][: 2 * style.MOST_PANELS]
        for i, panel in enumerate(axes):
            if lagged:
                panel.plot(result.snapshot_rows, result.snapshots[:, i, n:-m], color="0.8", linewidth=1)
            for k, (column, name) in enumerate(named):
                line = "--" if column < 0 else "-"
                panel.plot(
                    result.snapshot_rows,
                    result.snapshots[:, i, column],
                    line,
                    color=style.colour(k),
                    label=style.label(name),
                )
            settled = result.snapshots[len(result.snapshots) // 10 :, i]  # the first guesses are wild
            margin = 0.15 * np.ptp(settled) or 1
            panel.set(ylabel=style.label(log.state_names[i]), ylim=(settled.min() - margin, settled.max() + margin))
        axes[-1].set(xlabel="rows seen")
        style.legend(axes[0])
