"""Save the finished chunks of a long study, and go on from them."""

import hashlib
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sadp_jax import storage
from sadp_jax.simulation.chunks import Workers
from sadp_jax.simulation.tally import Tally


def _digest(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()


def fingerprint(workers: Workers) -> dict[str, Any]:
    """Everything that a study's result depends on, by the name that a user knows it by."""
    loop, key, runs = workers.arguments
    return {
        "number of runs": int(runs),
        "number of steps": loop.steps,
        "precision": str(loop.limit.dtype),
        "seed": _digest(jax.random.key_data(key)),
        "plant": _digest(loop.plant),
        "controller": _digest((loop.controller, loop.start, loop.y_limits)),
        "reference": _digest(loop.reference),
        "limit": float(loop.limit),
        "score_from": None if loop.score_from is None else int(loop.score_from),
        "JAX version": jax.__version__,
        "algorithm, functions, recording or devices": _digest(workers.program()),
    }


class Checkpoint:
    """A file that holds a study's tally so far. Only the first process writes it."""

    def __init__(self, path: Path, settings: dict[str, Any], tally: Tally) -> None:
        self.path, self.settings, self.tally = path, settings, tally
        self.due, self.saved = 0.0, -1

    def restore(self) -> None:
        """Go on from the file, if there is one."""
        if self.path.exists():
            header, arrays = storage.read_archive(self.path, "study")
            for name, value in self.settings.items():
                if header["settings"].get(name) != value:
                    raise ValueError(f"cannot resume from {self.path}: its settings differ in the {name}")
            self.tally.restore(arrays)
            self.saved = self.tally.done

    def save(self, *, now: bool = False) -> None:
        """Write the file, unless that was done so lately that saving would take over 5% of the time."""
        started = time.monotonic()
        if jax.process_index() == 0 and self.tally.done != self.saved and (now or started >= self.due):
            storage.write_archive(self.path, "study", {"settings": self.settings}, self.tally.arrays())
            self.due, self.saved = started + max(1, 20 * (time.monotonic() - started)), self.tally.done
