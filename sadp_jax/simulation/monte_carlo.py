"""Many closed-loop runs that differ in their noise."""

import hashlib
import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from sadp_jax import capacity, checks
from sadp_jax.compiler import kernel, ways
from sadp_jax.control.controller import Controller, ControllerState
from sadp_jax.plants import Plant
from sadp_jax.pytree import with_attributes
from sadp_jax.simulation import hosts, resume
from sadp_jax.simulation.chunks import Workers, signal_shapes
from sadp_jax.simulation.derivative import run_differentiable
from sadp_jax.simulation.loop import ATTRIBUTES, Loop, Recorder, as_attributes, close_loop, further, outcome
from sadp_jax.simulation.tally import Band, Tally

SAMPLE_RUNS = 4096
SAMPLE_BYTES = 2**27


@with_attributes(**dict.fromkeys(ATTRIBUTES))
class MonteCarlo(NamedTuple):
    """The result of `monte_carlo`: NumPy arrays, or JAX arrays under a transformation.

    Attributes:
        total_cost: Each run's sum of running costs from `score_from` on, shape (runs,); infinite if it diverged.
        diverged: Whether it did, shape (runs,).
        diverged_at: The step at which it did, or -1; shape (runs,).
        bands: A `Band` for "x", "u", "cost", whatever `record` returns, and "output" if the plant has an output map.
            Empty under a transformation.
        trajectories: With `keep=True`, the same signals and "y", each of shape (runs, steps, ...). Otherwise empty.
        violation_share, violation_peak: As in a `Run`, with shape (runs, n); None without limits.
        learning_cost: Each run's sum of running costs before `score_from`, shape (runs,); None without that.
    """

    total_cost: Any
    diverged: Any
    diverged_at: Any
    bands: dict[str, Band]
    trajectories: dict[str, Any]


@partial(jax.jit, static_argnums=2)
def _traced(loop: Loop, key: Array, runs: int) -> MonteCarlo:
    carry, recorded = run_differentiable(
        loop, jax.vmap(partial(jax.random.fold_in, key))(jnp.arange(runs)), keep_state=False
    )
    total, step, recorded = outcome(loop, carry, recorded)
    return MonteCarlo(total, step >= 0, step, {}, recorded, **as_attributes(loop, further(loop, carry)))


def monte_carlo(
    plant: Plant,
    controller: Controller,
    key: Array | int,
    runs: int = 1024,
    steps: int = 3000,
    *,
    reference: ArrayLike | None = None,
    state: ControllerState | None = None,
    record: Recorder | None = None,
    limit: ArrayLike = 1e9,
    y_min: ArrayLike | None = None,
    y_max: ArrayLike | None = None,
    score_from: int | None = None,
    keep: bool = False,
    points: int = 250,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[int], None] | None = None,
) -> MonteCarlo:
    """Run `simulate` many times: run i has the key `jax.random.fold_in(key, i)`.

    The runs go in chunks to every core, local device and `jax.distributed` process, and each process gets the whole
    result. Under `jit`, `vmap` or `grad` they form one batch instead, and a run that diverged has no gradient.

    Args:
        plant, controller, key, steps, reference, state, record, limit, y_min, y_max, score_from: As for `simulate`.
        runs: The number of runs.
        keep: Keep the whole trajectories of all runs.
        points: The most steps, evenly spaced, at which the bands are recorded.
        chunk_size: The runs that a device takes at once; chosen to suit it by default.
        checkpoint: A file for the finished chunks. If it exists the study goes on from it, provided that the
            settings are the same.
        progress: Called with the number of runs that have finished since its last call.
    """
    runs = checks.count("runs", runs, most=capacity.RUNS)
    key = checks.random_key("key", key)
    keep = checks.switch("keep", keep)
    loop = close_loop(
        plant, controller, steps, reference, state, record, limit, ("x", "y", "u", "cost"), (y_min, y_max), score_from
    )
    if kernel.inside_transformation(loop, key):
        ways.note(ways.TRANSFORMED)
        return _traced(loop if keep else replace(loop, signals=(), record=None), key, runs)

    if not keep:
        points = checks.count("points", points, least=2, most=capacity.STEPS)
        loop = replace(loop, signals=("x", "u", "cost"), stride=max(1, math.ceil((loop.steps - 1) / (points - 1))))
    if chunk_size is not None:
        chunk_size = checks.count("chunk_size", chunk_size, most=capacity.RUNS)
    shapes, dtype = signal_shapes(loop), loop.limit.dtype
    run_bytes = dtype.itemsize * (loop.steps // loop.stride + 1) * sum(map(math.prod, shapes.values()))
    extras: dict[str, tuple[int, ...]] = {} if loop.y_limits is None else {"violations": loop.y_limits.shape}
    extras |= {} if score_from is None else {"learning_cost": ()}
    stored_bytes = capacity.RUN_BYTES + 8 * sum(map(math.prod, extras.values()))
    sampled = capacity.RUNS if keep else min(SAMPLE_RUNS, max(256, SAMPLE_BYTES // run_bytes))
    capacity.require_room_for_runs(
        runs,
        lambda runs: stored_bytes * runs + (min(runs, sampled) + 8 * (chunk_size or 1)) * run_bytes,
        stored=checkpoint is not None,
        otherwise=_other_remedy(keep, chunk_size),
    )

    tally = Tally(runs, min(runs, sampled), loop.recorded_steps, shapes, dtype, extras)
    _complete(tally, Workers(loop, key, runs, chunk_size, run_bytes), checkpoint, progress or (lambda _: None))
    bands = tally.bands()
    trajectories = {name: band.sample for name, band in bands.items()} if keep else {}
    attributes = as_attributes(loop, tally.further)
    return MonteCarlo(tally.total_cost, tally.diverged_at >= 0, tally.diverged_at, bands, trajectories, **attributes)


def _other_remedy(keep: bool, chunk_size: int | None) -> str:
    """Only what the caller has asked for can be left out: the command line has neither argument."""
    asked = [name for name, given in (("keep=True", keep), ("chunk_size", chunk_size)) if given]
    return f"leave out {' or '.join(asked)}" if asked else "share the runs between studies with different seeds"


def _complete(
    tally: Tally, workers: Workers, path: str | os.PathLike[str] | None, progress: Callable[[int], None]
) -> None:
    settings = resume.fingerprint(workers) if path is not None or jax.process_count() > 1 else {}
    checkpoint = None if path is None else resume.Checkpoint(Path(path), settings, tally)
    if checkpoint:
        checkpoint.restore()
    hosts.require_agreement(hashlib.sha256(f"{settings} {tally.done}".encode()).digest())
    progress(tally.done)
    for chunk in hosts.all_chunks(workers, tally.done, len(tally.total_cost), len(tally.sample)):
        before = tally.done
        tally.add(chunk)
        if checkpoint:
            checkpoint.save(now=tally.done == len(tally.total_cost))
        progress(tally.done - before)
