"""The machine's C compiler, if it has one."""

import ctypes
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

from sadp_jax import fallback

SWITCH = "SADP_CC"
# -O2 takes three times as long. What it would gain is in the source's pragmas, and in the two flags after -O1.
# With -fwrapv an index might wrap around, and GCC would gather a row entry by entry.
FLAGS = (
    *("-O1", "-fstrict-aliasing", "-fexpensive-optimizations", "-fopenmp-simd", "-march=native"),
    # Without these, the partial sums of a SIMD reduction stay in memory, which makes it seven times as slow.
    *("-fpeel-loops", "--param=max-completely-peel-times=8", "--param=max-completely-peeled-insns=60"),
    *("--param=max-peel-times=0", "-fno-math-errno", "-fno-trapping-math", "-fPIC", "-w"),
)


class Toolchain(NamedTuple):
    """GCC or Clang."""

    command: str
    flags: tuple[str, ...]
    identity: str  # its flags and macros, which tell its version and every feature of this processor that it uses

    def unoptimised(self) -> "Toolchain":
        """The same compiler, at its quickest."""
        return Toolchain(self.command, (*self.flags, "-O0"), f"-O0\n{self.identity}")

    def build(self, source: str) -> bytes:
        """A shared library."""
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder, "program.so")
            _run([self.command, *self.flags, "-pipe", "-shared", "-x", "c", "-", "-o", str(library), "-lm"], source)
            return library.read_bytes()


def _run(command: list[str], source: str) -> str:
    done = subprocess.run(command, input=source, capture_output=True, text=True, errors="replace")
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        raise OSError(f"{command[0]}: {errors[0] if errors else f'exit status {done.returncode}'}")
    return done.stdout


@cache
def _examine(command: str, flags: tuple[str, ...]) -> Toolchain | None:
    try:
        macros = _run([command, *flags, "-E", "-dM", "-x", "c", "-"], "#include <math.h>")
    except OSError as error:
        fallback.warn_of_c(error)
        return None
    return Toolchain(command, flags, "\n".join([*flags, *sorted(macros.splitlines())]))


def find() -> Toolchain | None:
    """The compiler that `SADP_CC` names, or else on Linux `cc`."""
    command = os.environ.get(SWITCH, shutil.which("cc") if sys.platform == "linux" else None)
    return None if fallback.is_plain() or command in (None, "", "0") else _examine(command, FLAGS)


def load(library: bytes) -> ctypes.PyDLL:
    """Load a private copy, which nothing can change once it has been checked. Calls may raise Python's errors."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        Path(folder, "program.so").write_bytes(library)
        return ctypes.PyDLL(str(Path(folder, "program.so")))
