"""Close a loop around the exported controller on an emulated Cortex-M4F.

Needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm. The plant runs here and talks to the
board over its serial port. Exits with 1 unless the controller fits, and controls as well as the agent does.
"""

import shutil
import struct
import subprocess
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import sadp_jax as sadp

BOARD = Path(__file__).parent / "board"
FLASH, RAM = 128_000, 32_000
STEPS, PATIENCE = 600, 300  # and the seconds after which the emulator is taken to hang
COMPILE = (
    "arm-none-eabi-gcc -std=c99 -Wall -Wextra -Wdouble-promotion -Werror -Os -fno-math-errno "
    "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -nostartfiles --specs=nano.specs"
)
# With -icount, the emulated clock counts instructions.
EMULATE = "qemu-system-arm -machine mps2-an386 -icount shift=0 -display none -monitor none -serial stdio"


def errors_under(act: Callable[[float, float], float]) -> np.ndarray:
    """The errors of two lags and a dead time, with sensor noise, lost samples, a new reference and then a load."""
    rng, x, on_the_way, errors = np.random.default_rng(0), np.zeros(2), deque([0.0, 0.0]), []
    for k in range(STEPS):
        reference, load = (1.0 if k < 200 else -0.5), 0.3 * (k >= 400)
        on_the_way.append(act(np.nan if k % 50 == 49 else x[1] + 0.01 * rng.normal(), reference))
        errors.append(x[1] - reference)
        x += [0.3 * (on_the_way.popleft() + load - x[0]), 0.2 * (x[0] - x[1])]
    return np.array(errors)


def build(agent: sadp.Agent, folder: Path) -> tuple[Path, int, int]:
    """The firmware, and its bytes of flash and of static RAM."""
    agent.export(folder, precision=32)
    firmware, sources = folder / "firmware.elf", (BOARD / "firmware.c", folder / "sadp.c")
    subprocess.run(
        [*COMPILE.split(), "-T", BOARD / "link.ld", "-I", folder, *sources, "-lm", "-o", firmware], check=True
    )
    text, data, bss = map(int, subprocess.check_output(["arm-none-eabi-size", firmware]).splitlines()[1].split()[:3])
    return firmware, text + data, data + bss


def emulate(firmware: Path) -> tuple[np.ndarray, np.ndarray, int]:
    """The loop's errors, the instructions of each step, and the most stack used."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*EMULATE.split(), "-kernel", firmware], **pipes) as board:
        watchdog, answers = threading.Timer(PATIENCE, board.kill), []

        def read(layout: str) -> tuple:
            message = board.stdout.read(struct.calcsize(layout))
            return struct.unpack(layout, message) if message else sys.exit("the board has stopped answering")

        def act(y: float, reference: float) -> float:
            board.stdin.write(struct.pack("<2f", y, reference))
            board.stdin.flush()
            answers.append(read("<f3I"))
            return answers[-1][0]

        watchdog.start()
        try:
            (ticks_of_a_million,), errors = read("<I"), errors_under(act)
        finally:
            watchdog.cancel()
            board.kill()
    _, _, ticks, stack = np.transpose(answers)
    return errors, ticks * 1e6 / ticks_of_a_million, int(stack.max())


def closed_loop() -> None:
    if missing := [tool for tool in (COMPILE.split()[0], EMULATE.split()[0]) if not shutil.which(tool)]:
        sys.exit(f"{missing[0]} is missing: apt-get install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm")
    with jax.enable_x64(False):
        agent = sadp.Agent(sadp.controller(sadp.quadratic_cost(1, 0.1), u_min=-2, u_max=2, lags=8))
    with tempfile.TemporaryDirectory() as folder:
        firmware, flash, static = build(agent, Path(folder))
        errors, instructions, stack = emulate(firmware)
    expected = errors_under(lambda y, reference: agent.act([y], [reference])[0])
    squares, agents, settled = (errors**2).sum(), (expected**2).sum(), np.abs(errors[-50:]).mean()
    checks = {
        f"flash: {flash:,} of {FLASH:,} bytes": flash <= FLASH,
        f"RAM: {static + stack:,} of {RAM:,} bytes, with {stack:,} of stack": static + stack < RAM,
        f"sum of squared errors: {squares:.2f}, and {agents:.2f} for the agent": abs(squares / agents - 1) < 0.05,
        f"mean error in the last 50 steps: {settled:.4f}": settled < 0.02,
    }
    for line, holds in checks.items():
        print(line if holds else f"{line}  FAILED")
    quantiles = zip(
        ("median", "mean", "most"), (np.median(instructions), instructions.mean(), instructions.max()), strict=True
    )
    print("instructions in a step:", ", ".join(f"{name} {round(count, -3):,.0f}" for name, count in quantiles))
    if not all(checks.values()):
        sys.exit("the export does not meet its targets")
