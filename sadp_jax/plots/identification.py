"""How well a model fits a log, its parameters, and its step responses."""

from pathlib import Path

import numpy as np

from sadp_jax.files.logs import Log
from sadp_jax.models.history import History
from sadp_jax.plots import style
from sadp_jax.studies.identify import Identification
from sadp_jax.studies.identify.response import Response
from sadp_jax.studies.identify.screening import screen

FILES = ("fit.png", "parameters.png", "response.png")
MOST_POINTS = 4000
BACKGROUND = {"color": "0.8", "linewidth": 1, "zorder": 1}


def draw(folder: Path, log: Log, result: Identification) -> None:
    """Write `FILES`; the last only for a model with a `response`."""
    log, _ = screen(log)  # One -9999 would flatten the picture.
    answer = getattr(result, "response", None)
    _fit(folder / FILES[0], log, result, held_out=answer is None)
    (_parameters if answer is None else _coefficients)(folder / FILES[1], log, result)
    if answer is not None:
        _response(folder / FILES[2], log, answer)


def _fit(path: Path, log: Log, result: Identification, *, held_out: bool) -> None:
    rows, n = log.states.shape
    shown, every = min(n, style.MOST_PANELS), -(-rows // MOST_POINTS)
    some = f" (the first {shown} of {n} states)" if shown < n else ""
    clock = None if log.time is None or (np.diff(log.time) < 0).any() else log.time  # A reset would fold the axis.
    time = np.arange(1, rows + 1) if clock is None else clock
    scored, title = time[result.split :][::every], "Predictions on the held-out rows, shaded" if held_out else "The fit"

    with style.figure(path, title + some, shown + 1, sharex=True) as axes:
        for i, panel in enumerate(axes[:-1]):
            panel.plot(time[::every], log.states[::every, i], color="0.6", linewidth=2.5, label="measured")
            low, high = panel.get_ylim()
            if held_out or np.abs(np.linalg.eigvals(result.model.A)).max() > 1 + 1e-6:  # or it only repeats the noise
                panel.plot(scored, result.one_step[::every, i], linewidth=1, label="one step ahead")
            free = result.free_run[::every, i]
            panel.plot(scored, np.clip(free, 2 * low - high, 2 * high - low), color=style.colour(1), label="free run")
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
        axes[-1].set(xlabel="row" if clock is None else "time [s]" if log.in_seconds else "time", ylabel="inputs")
        for panel in axes if held_out else ():
            panel.axvspan(np.nanmin(scored), np.nanmax(scored), color="0.93", zorder=0)
        style.legend(axes[0])
        style.legend(axes[-1])


def _parameters(path: Path, log: Log, result: Identification) -> None:
    n, m, lags = len(log.state_names), len(log.input_names), result.model.lags
    shown = min(n, style.MOST_PANELS)
    # Each block begins with the present terms, and goes on with the lagged ones.
    of_states, of_inputs = np.split(result.snapshots, [n * (lags + 1)], axis=2)
    blocks = ((of_states, log.state_names), (np.roll(of_inputs, m, axis=2), log.input_names))
    title = "The filter's estimates" + ("; lagged terms in grey" if lags else "")
    with style.figure(path, title, shown, 2, sharex=True) as axes:
        for column, (block, names) in enumerate(blocks):
            for i, panel in enumerate(axes[column::2]):
                for k in range(block.shape[2]):
                    named = k < min(len(names), style.MOST_PANELS)
                    look = {"color": style.colour(k), "label": style.label(names[k])} if named else BACKGROUND
                    panel.plot(result.snapshot_rows, block[:, i, k], **look)
                settled = block[len(block) // 5 :, i]  # the first guesses are wild
                margin = 0.15 * max(np.ptp(settled), 0.1 * np.abs(settled).max()) or 1
                panel.set_ylim(settled.min() - margin, settled.max() + margin)
                panel.set_ylabel(f"next {style.label(log.state_names[i])}")
            axes[column].set_title(("coefficients of the states", "coefficients of the inputs")[column])
            axes[column - 2].set_xlabel("rows seen")
            style.legend(axes[column])


def _coefficients(path: Path, log: Log, result: Identification) -> None:
    history = History(len(log.state_names), len(log.input_names), result.model.lags)
    shown = min(history.n, style.MOST_PANELS)
    with style.figure(path, "The model's coefficients", shown, 2, sharex=True) as axes:
        for column, (first, names) in enumerate(((0, log.state_names), (history.n, log.input_names))):
            for i, panel in enumerate(axes[column::2]):
                for k, name in enumerate(names[: style.MOST_PANELS]):
                    own = history.signal == first + k
                    panel.plot(history.age[own], result.snapshots[-1, i, own], "o", label=style.label(name))
                panel.set_ylabel(f"next {style.label(log.state_names[i])}")
                panel.locator_params("x", integer=True, min_n_ticks=1)
            axes[column - 2].set_xlabel("lag")
            style.legend(axes[column])


def _response(path: Path, log: Log, answer: Response) -> None:
    n, m = min(len(log.state_names), style.MOST_PANELS), min(len(log.input_names), style.MOST_PANELS // 2)
    with style.figure(path, "The answer to a step of 1, with its 95% band", n, m, sharex=True) as axes:
        for (i, j), panel in np.ndenumerate(axes.reshape(n, m)):
            value, low, high = (part[:, i, j] for part in answer.step)
            panel.plot(answer.time, value)
            reach = 3 * np.abs(value).max() or 1  # a band without an end must not hide the line
            panel.fill_between(answer.time, low.clip(-reach), high.clip(max=reach), alpha=0.25, linewidth=0)
            unknown = "" if np.isfinite(high).all() else ": not shown by this log"
            panel.set_title(f"from {style.label(log.input_names[j])}{unknown}")
            panel.set(ylabel=style.label(log.state_names[i]), xlabel=f"time [{answer.unit}]" * (i == n - 1))
