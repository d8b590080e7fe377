"""The pictures of the manual that show what one of its own commands or examples gives."""

import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import options
from sadp_jax.plots import style

DOCS = Path(__file__).resolve().parents[2] / "docs"


def keep(drawn: str, name: str, *commands: str) -> None:
    """Run the commands in a new folder, and keep one of the figures."""
    with tempfile.TemporaryDirectory() as folder:
        for command in commands:
            subprocess.run([sys.executable, "-m", "sadp_jax", *command.split()], cwd=folder, check=True)
        shutil.copy(next(Path(folder).rglob(drawn)), options.figures / name)


def starter() -> None:
    keep("outputs.png", "dead_time.png", "init", "run experiment.toml")


def paper() -> None:
    keep("fig2_states.png", "states.png", "paper --noise 0.01" + options.size("", " --runs 8"))


def heater() -> None:
    names: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for code in re.findall(r"^```python\n(.*?)^```", (DOCS / "own-plant.md").read_text("utf-8"), re.S | re.M):
            exec(code, names)
    minutes = np.arange(len(names["heater"])) / 6
    with style.figure(options.figures / "tclab.png", "The learner takes over a heater", 2) as (top, bottom):
        top.plot(minutes, names["setpoints"], "k:", label="setpoint")
        top.plot(minutes, names["temperature"], color=style.colour(0), label="measured")
        top.axhline(60, color=style.colour(1), linewidth=1, label="y_max")
        bottom.plot(minutes, names["heater"], color=style.colour(0))
        for panel, label in ((top, "temperature [°C]"), (bottom, "heater [%]")):
            panel.axvspan(0, minutes[names["backup"] == 1].max(), color="0.9", label="the PI drives")
            panel.set_ylabel(label)
        bottom.set_xlabel("minutes")
        style.legend(top)
