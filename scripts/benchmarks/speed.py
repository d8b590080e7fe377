"""Speed, beside peers and, if asked, beside the code of an earlier commit.

Each contender has a process of its own, pinned to its cores, and those that are compared take turns, so that a busy
spell of the machine slows them all.
"""

import compileall
import importlib.util
import multiprocessing
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import options
from benchmarks import workloads as work
from benchmarks.options import size
from benchmarks.peers import literal

ROOT = Path(__file__).resolve().parents[2]


class Contender(NamedTuple):
    name: str
    make: Callable[[int, int], work.Work]
    runs: int = 1
    steps: int = 1
    cores: int = 1
    released: bool = False
    compiler: bool = True
    needs: str = "numpy"


class Group(NamedTuple):
    """The first contender is the one that the others are measured against."""

    contenders: list[Contender]
    repeats: int = 5
    same_optimum: bool = False  # without noise, their costs must agree
    same_algorithm: bool = False  # with noise too
    warms_up: bool = True


class Turn(NamedTuple):
    seconds: float
    result: Any
    megabytes: float


def since_release(contender: Contender, without_c: bool = True) -> list[Contender]:
    """The code of --against, the present code, and that on a machine with no C compiler."""
    bare = contender._replace(name=f"{contender.name}, no C compiler", compiler=False)
    return [contender._replace(name=f"{contender.name}, at {options.against}", released=True), contender] + [
        bare
    ] * without_c


def new_process(name: str, *arguments: str, cached: bool = False) -> Contender:
    return Contender(name, partial(work.new_process, arguments, cached))


CALLS = 1000
GROUPS = {
    "boeing": Group(
        [
            *since_release(Contender("monte_carlo", partial(work.boeing, False), 128, 500)),
            Contender("NumPy and SciPy", partial(work.boeing, True), 2, 500),
        ],
        same_optimum=True,
    ),
    "start": Group(
        [
            *since_release(new_process("first act", "-c", work.FIRST_ACT)),
            new_process("first act, cached", "-c", work.FIRST_ACT, cached=True),
        ],
        repeats=3,
        warms_up=False,
    ),
    "act": Group(
        [
            *since_release(Contender("Agent.act", partial(work.bounded, "agent"), 1, CALLS)),
            Contender("exported C", partial(work.bounded, "exported"), 1, CALLS),
            Contender("TinyMPC", partial(work.bounded, "tinympc"), 1, CALLS, needs="tinympc"),
            Contender("do-mpc", partial(work.bounded, "do_mpc"), 1, CALLS, needs="do_mpc"),
        ]
    ),
    "recommended": Group(
        [
            *since_release(Contender("limits and a backup", partial(work.lagged, "guarded"), 1, CALLS)),
            *since_release(Contender("bounds alone", partial(work.lagged, "bounded"), 1, CALLS), False),
            Contender("TinyMPC", partial(work.lagged, "tinympc"), 1, CALLS, needs="tinympc"),
            Contender("do-mpc", partial(work.lagged, "do_mpc"), 1, CALLS // 5, needs="do_mpc"),
        ]
    ),
    "study": Group(since_release(Contender("monte_carlo", work.lagged_study, 64, 1000), False), repeats=3),
    "gradcheck": Group(
        since_release(new_process("sadp gradcheck", "-m", "sadp_jax", "gradcheck"), False), repeats=1, warms_up=False
    ),
    "published": Group(
        [
            *since_release(Contender("monte_carlo", work.ours, 1024, 3000), False),
            Contender("Numba", work.numba, 1024, 3000, needs="numba"),
            Contender("literal JAX", literal.jax_vmap, 64, 3000),
            Contender("NumPy loop", literal.numpy_loop, 1, 3000),
        ],
        repeats=9,
        same_optimum=True,
        same_algorithm=True,
    ),
    "single": Group(since_release(Contender("simulate", work.ours, 1, 100_000), False), 25, True, True),
    "cores": Group([Contender("monte_carlo", work.ours, 4096, 3000, cores) for cores in (1, 2)]),  # by the wall clock
    **{
        f"{name}_sizes": Group(
            [
                Contender(f"{kind}, n={n} m={n // 2}", partial(work.sized, kind, n), runs // n, 200)
                for n in size((2, 8, 32), (2,))
            ],
            repeats=3,
        )
        for name, kind, runs in (("published", "paper_controller", 4096), ("practical", "controller", 256))
    },
    "scale": Group([Contender("monte_carlo", work.ours, runs, 300) for runs in (10_000, 1_000_000)], repeats=1),
    "gradient": Group(
        [
            Contender("∂cost/∂beta of sADP-Q", partial(work.gradient, "paper_controller", "beta", 1e-4), 64, 400),
            Contender("∂cost/∂probe of controller", partial(work.gradient, "controller", "probe", 0.3), 64, 400),
        ],
        repeats=2,
    ),
    "identify": Group([Contender("read_log and identify", work.identify, 1, rows) for rows in (10**5, 10**6)], 2),
}


def unpack(commit: str, folder: str) -> None:
    archive = subprocess.run(["git", "archive", commit, "sadp_jax"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"cannot read commit {commit}: this needs a clone with its whole history")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)


def processor_time() -> float:
    """Of this process and of those that it has waited for, such as a compiler."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def serve(contender: Contender, source: str, clock: Callable[[], float], pipe: Any) -> None:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: contender.cores])
    os.environ |= {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "0", "PYTHONPATH": source}
    os.environ |= {"NUMBA_NUM_THREADS": str(contender.cores)} | ({} if contender.compiler else {"SADP_CC": "0"})
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # TinyMPC prints at every solve
    sys.path.insert(0, source)
    compileall.compile_dir(Path(source, "sadp_jax"), quiet=1)  # as an installation does
    call = contender.make(contender.runs, contender.steps)
    pipe.send(None)
    while (level := pipe.recv()) is not None:
        started = clock()
        result = call(level)
        seconds = clock() - started
        users = resource.RUSAGE_CHILDREN if result is None else resource.RUSAGE_SELF
        pipe.send(Turn(seconds, result, resource.getrusage(users).ru_maxrss / 1024))


def measure(group: Group, release: str, clock: Callable[[], float]) -> list[list[Turn]]:
    """Each contender's turns. If the group warms up, the first is without noise, and compiles."""
    context, pipes = multiprocessing.get_context("spawn"), []
    for contender in group.contenders:
        pipe, far_end = context.Pipe()
        source = release if contender.released else str(ROOT)
        context.Process(target=serve, args=(contender, source, clock, far_end), daemon=True).start()
        far_end.close()
        pipe.recv()
        pipes.append(pipe)
    levels = [0.0] * group.warms_up + [work.NOISE] * group.repeats
    rounds = [[(pipe.send(level), pipe.recv())[1] for pipe in pipes] for level in levels]
    for pipe in pipes:
        pipe.send(None)
    if group.same_optimum:
        np.testing.assert_allclose([turn.result[0] for turn in rounds[0]], rounds[0][0].result[0], rtol=1e-6)
    if group.same_algorithm:
        np.testing.assert_allclose([turn.result.mean() for turn in rounds[1]], rounds[1][0].result.mean(), rtol=0.02)
    return [list(turns) for turns in zip(*rounds, strict=True)]


def report(group: Group, results: list[list[Turn]]) -> None:
    print("| contender | cores | runs × steps | a step | against the first | first call, s | peak MB | |")
    print("|---" * 8 + "|")
    medians = []
    for contender, turns in zip(group.contenders, results, strict=True):
        timed, note = turns[group.warms_up :], ""
        steps = np.array([turn.seconds for turn in timed]) / contender.runs / contender.steps * 1e6
        if isinstance(timed[0].result, work.Calls):
            calls = np.array([turn.result.seconds for turn in timed]) * 1e6
            steps, cost = np.median(calls, 1), np.mean([turn.result.cost for turn in timed])
            note = f"mean {calls.mean():,.0f}, 99% {np.quantile(calls, 0.99):,.0f}; cost {cost:.4g}"
        medians.append(np.median(steps))
        unit, size = ("s", 1e6) if medians[-1] >= 1e6 else ("ms", 1e3) if medians[-1] >= 1e3 else ("µs", 1)
        print(
            f"| {contender.name} | {contender.cores} | {contender.runs:,} × {contender.steps:,} "
            f"| {medians[-1] / size:.3g} {unit} ({steps.min() / size:.3g}–{steps.max() / size:.3g}) "
            f"| {medians[-1] / medians[0]:.3g} | {turns[0].seconds:.1f} | {turns[-1].megabytes:.0f} | {note} |",
            flush=True,
        )


def compare(group: Group) -> None:
    print(f"Python {platform.python_version()}, JAX {metadata.version('jax')}, float64. The median (and the range).\n")
    if missing := [one.needs for one in group.contenders if not importlib.util.find_spec(one.needs)]:
        print(f"Not installed, and left out: {', '.join(missing)}\n")
    present = [one for one in group.contenders if one.needs not in missing and (options.against or not one.released)]
    group = group._replace(contenders=present, repeats=options.repeats or size(group.repeats, 1))
    with tempfile.TemporaryDirectory() as release:
        if options.quick:  # a few runs have too much noise for their costs to be compared
            present = [one for one in present if one.compiler and not one.released]
            small = [one._replace(runs=min(one.runs, 2), steps=min(one.steps, 100)) for one in present]
            group = group._replace(contenders=small, same_algorithm=False)
        elif options.against:
            unpack(options.against, release)
        report(group, measure(group, release, processor_time if options.cpu_time else time.perf_counter))


globals().update({name: partial(compare, group) for name, group in GROUPS.items()})
