"""Measure the figures of the manual: python scripts/benchmark.py [PART ...]. Needs Linux and the extras test and bench.

A part is a name from --list, or a group such as "speed". With none, all of them run, which takes hours.
"""

import argparse
import difflib
import importlib
import importlib.util
import os
import tempfile
import warnings
from pathlib import Path

from benchmarks import options

# Each group is a module of benchmarks/, and each of its parts a function there.
PARTS = {
    "speed": {
        "recommended": 'One call with lags="auto", with limits and a backup and without, beside TinyMPC and do-mpc',
        "study": 'Monte Carlo runs with lags="auto"',
        "act": "One call with no lags, of an agent and of its export, beside TinyMPC and do-mpc",
        "start": "A new process, up to its first action",
        "boeing": "Monte Carlo runs of the practical controller, beside NumPy and SciPy",
        "published": "Monte Carlo runs of sADP-Q, beside Numba, literal JAX and NumPy",
        "single": "One long run",
        "cores": "One core and two, by the wall clock",
        "published_sizes": "The published controller from 2 to 32 states",
        "practical_sizes": "The practical controller from 2 to 32 states",
        "scale": "A million runs",
        "gradient": "The gradient of a study",
        "gradcheck": "sadp gradcheck",
        "identify": "Reading and fitting a long log",
    },
    "processes": {
        "batch": "133 process plants beside a robust PI",
        "classics": "Dead time, inverse response, resonance and coupling",
        "valve": "A valve's travel by move weight",
        "aircraft": "COMPleib's ac1 and he1 beside LQG",
    },
    "rigs": {
        "beside_pi": "Loops with real valves, sensors and loads, beside a PI",
        "nonlinear": "A pH tank and an equal-percentage valve, under the linear and the nonlinear controller",
        "faults": "A fallen sensor, a false reading, and a motor's first moves",
    },
    "identification": {
        "intervals": "How often the intervals from a step test hold the truth",
        "as_prior": "The process batch, controlled from a step test's model",
    },
    "regret": {
        "standard_plants": "Five plants of the adaptive-LQR literature, beside certainty equivalence",
        "random_plants": "350 random plants",
        "other_plants": "MuJoCo's pendulum, TCLab and the paper's plant",
        "recovery": "An oven with faults",
        "sensor_noise": "The bias that lags remove",
    },
    "limited": {"beside_do_mpc": "Three plants with limits, beside do-mpc with the true model"},
    "ablation": {"table": "Each mechanism taken out in turn"},
    "nonlinear": {
        "speed": "A cart-pole step beside do-mpc's, and time and memory as the samples grow",
        "oracle": "Gymnasium's pendulum, beside the true model",
        "mountain_car": "Gymnasium's mountain car",
        "double_pendulum": "MuJoCo's double pendulum",
        "reactor": "An unstable reactor, with a limit and without",
        "plants": "Ten further plants",
        "scale": "8 and 12 states",
    },
    "reward": {
        "curves": "Five tasks learnt from their reward, beside SAC, with a figure",
        "harder": "Reacher and acrobot",
        "stacks": "One action, a stack with a value, the sum of Q, and a long stack with no critic",
    },
    "swing_up": {"study": "PILCO's cart-pole by noise level, with a figure", "animation": "The README's swing-up"},
    "study": {
        "stack_length": "sADP-Q by the stack's length, with a figure",
        "stack_or_gradient": "Whether the stack or the gradient helps",
        "against_mpc": "sADP-Q and MPC at their best gains, with a figure",
        "objectives": "The three objectives, with a figure",
    },
    "tuning": {"beside_random_search": "Tuning by gradient, beside a random search with the same time"},
    "live": {
        "clock": "Ten minutes at 50 Hz over Modbus, with the page open",
        "memory": "A million simulated steps",
    },
    "pictures": {
        "starter": "The README's first picture",
        "paper": "The paper's case study",
        "heater": "The heater of the guide to a rig",
    },
    "cortex_m4": {"closed_loop": "The export on an emulated Cortex-M4F; it fails unless that fits and controls well"},
}
NAMES = {f"{group}.{part}": text for group, parts in PARTS.items() for part, text in parts.items()}
NEEDS = {"processes.aircraft": ("controlgym", "pip install --no-deps controlgym")}  # beyond the extras


def chosen(words: list[str]) -> list[str]:
    """The parts that the words name, or a ValueError."""
    for word in words:
        if word not in NAMES and word not in PARTS:
            likely = difflib.get_close_matches(word, [*NAMES, *PARTS], n=1, cutoff=0)[0]
            raise ValueError(f"there is no part {word!r}; did you mean {likely!r}? --list shows them all")
    return [name for name in NAMES if not words or name in words or name.partition(".")[0] in words]


def run(name: str) -> None:
    print(f"\n### {name}\n", flush=True)
    if name in NEEDS and not importlib.util.find_spec(NEEDS[name][0]):
        print(f"Left out, as it needs: {NEEDS[name][1]}")
        return
    group, _, part = name.partition(".")
    getattr(importlib.import_module(f"benchmarks.{group}"), part)()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--list", action="store_true", help="show the parts, and run none")
    parser.add_argument("--quick", action="store_true", help="only check that the parts run; the figures mean nothing")
    parser.add_argument("--figures", type=Path, default=options.figures, metavar="DIR", help="where pictures go")
    parser.add_argument("--against", metavar="COMMIT", help="also time the code of this commit")
    parser.add_argument("--repeats", type=int, help="timed turns of each contender")
    parser.add_argument("--cpu-time", action="store_true", help="count processor time, which suits a busy machine")
    arguments = vars(parser.parse_args())
    try:
        names = chosen(arguments.pop("parts"))
    except ValueError as error:
        parser.error(str(error))
    if arguments.pop("list"):
        print("\n".join(f"{name:30}{NAMES[name]}" for name in names))
        return
    vars(options).update(arguments)
    os.environ |= {"JAX_ENABLE_X64": "1", "OPENBLAS_NUM_THREADS": "1"}  # its threads only slow tiny matrices
    warnings.filterwarnings("ignore", "the model is too short|an input no longer")  # as some are meant to be
    with tempfile.TemporaryDirectory() as scratch:
        options.figures = Path(scratch) if options.quick else options.figures
        options.figures.mkdir(parents=True, exist_ok=True)
        for name in names:
            run(name)


if __name__ == "__main__":
    main()
