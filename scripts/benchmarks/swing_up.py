"""PILCO's cart-pole, learnt from nothing: two figures of docs/nonlinear.md, and its table of success against time."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from scipy import stats

import sadp_jax as sadp
from benchmarks import options
from benchmarks.options import SEED, size
from benchmarks.tasks import CART_POLE, tip_cost
from sadp_jax.plots import style
from sadp_jax.studies import statistics

SEEDS, EPISODES = size(64, 2), 4
NOISES = (0.01, 0.025, 0.05)
SECONDS = CART_POLE.steps * CART_POLE.dt


def share(count: int) -> tuple[float, float, float]:
    """Of the seeds, in per cent, between the ends of Wilson's 95% interval."""
    low, high = stats.binomtest(int(count), SEEDS).proportion_ci(method="wilson")
    return 100 * low, 100 * count / SEEDS, 100 * high


def study() -> None:
    linear = sadp.controller(tip_cost, -10, 10, n_states=4, n_inputs=1, horizon=12, probe=10)
    cases = [("nonlinear", CART_POLE.controller(), noise) for noise in NOISES] + [("linear", linear, NOISES[0])]
    clock = np.arange(EPISODES * CART_POLE.steps + 1) * CART_POLE.dt
    title = f"Cart-pole swing-up: {SEEDS} seeds, with 95% intervals"
    with style.figure(options.figures / "swing_up.png", title) as (panel,):
        for index, (name, controller, noise) in enumerate(cases):
            task, seeds = replace(CART_POLE, noise=noise), range(SEED, SEED + SEEDS)
            arrivals = np.array([task.arrivals(sadp.Agent(controller, seed), seed, EPISODES) for seed in seeds])
            times, label = task.learning_times(arrivals), f"{name}, noise {noise}"
            style.spread(panel, clock, np.transpose([share(np.sum(times <= t + 1e-9)) for t in clock]), index, label)
            ups = " | ".join("{1:.0f} [{0:.0f}, {2:.0f}]".format(*share(k)) for k in np.isfinite(arrivals).sum(0))
            print(label, "| {:.1f} [{:.1f}, {:.1f}] |".format(*statistics.median(times)), ups, flush=True)
        panel.set(xlabel="interaction (s), in episodes of 4 s", ylabel="seeds that have been up for good (%)")
        panel.set(xticks=SECONDS * np.arange(EPISODES + 1), ylim=(-2, 102))
        style.legend(panel)


def frame(x: np.ndarray, caption: str) -> Image.Image:
    drawing = Figure(figsize=(4.8, 1.9), dpi=100)
    panel: Any = drawing.add_axes((0, 0, 1, 1), xlim=(-2.02, 2.02), ylim=(-0.65, 0.95), aspect="equal")
    panel.axis("off")
    panel.axhline(0, color="0.8", linewidth=2, zorder=0)
    panel.plot(0, 0.5, "+", color=style.colour(2), markersize=16)
    panel.plot([x[0] - 0.1, x[0] + 0.1], [0, 0], color=style.colour(0), linewidth=14)
    panel.plot([x[0], x[0] + 0.5 * np.sin(x[3])], [0, -0.5 * np.cos(x[3])], "o-", color=style.colour(1), linewidth=3)
    panel.text(-1.95, 0.75, caption)
    (canvas := FigureCanvasAgg(drawing)).draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize(16)


def animation() -> None:
    """The study's first seed, in real time, up to the first episode that succeeds."""
    agent, rng, frames = sadp.Agent(CART_POLE.controller(), SEED), np.random.default_rng(SEED), []
    for episode in range(EPISODES):
        xs = CART_POLE.episode(agent, rng)
        for step in np.arange(0, CART_POLE.steps, 0.5):
            x = [np.interp(step, range(len(xs)), column) for column in xs.T]
            seconds = episode * SECONDS + step * CART_POLE.dt
            frames.append(frame(np.array(x), f"Episode {episode + 1}: learning for {seconds:.1f} s, from nothing"))
        if np.isfinite(CART_POLE.arrival(xs)):
            break
    frames[0].save(options.figures / "swing_up.gif", save_all=True, append_images=frames[1:], duration=50, loop=0)
