"""The figure of a Gymnasium run."""

from collections.abc import Sequence
from pathlib import Path

from sadp_jax.plots import style

FILE = "returns.png"


def draw(path: Path, environment: str, returns: Sequence[float], terminated: Sequence[bool]) -> None:
    """The return of each episode, with a cross on those that the environment ended."""
    numbers = range(1, len(returns) + 1)
    with style.figure(path, f"{style.label(environment)}: return by episode") as (panel,):
        panel.plot(numbers, returns, "o-", markersize=4)
        if ended := [(k, value) for k, value, over in zip(numbers, returns, terminated, strict=True) if over]:
            panel.plot(*zip(*ended, strict=True), "x", markersize=9, label="terminated")
            style.legend(panel)
        panel.set(xlabel="episode", ylabel="sum of the environment's rewards", xlim=(0.5, len(returns) + 0.5))
        panel.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
