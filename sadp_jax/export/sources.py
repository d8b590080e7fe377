"""The text of the exported files."""

import re
import zlib
from importlib import resources
from string import Template

import jax
import numpy as np

import sadp_jax
from sadp_jax.compiler.c import scalars
from sadp_jax.compiler.c.memory import Buffer, initialiser
from sadp_jax.compiler.c.writer import Code, write
from sadp_jax.export.step import FLAGS, Step

MARK = "Written by sadp_jax"  # in the first line of each file that a later export may replace
EXAMPLE = "main.c"
_BYTES = {name: np.dtype(dtype).itemsize for dtype, name in scalars.TYPES.items()}


def render(step: Step, prefix: str) -> dict[str, str]:
    """Each file's text, by its name."""
    paths, leaves = zip(*jax.tree.leaves_with_path(step.state), strict=True)
    names = _identifiers([jax.tree_util.keystr(path) for path in paths])
    code = _code(step, names)
    learnt = {name: leaf for name, leaf in zip(names, leaves, strict=True) if leaf.size}
    members = [(scalars.TYPES[leaf.dtype.name], name, leaf.size) for name, leaf in learnt.items()]
    real = step.signals.y.dtype
    fields = {
        "mark": f"{MARK} {sadp_jax.__version__}",
        "prefix": prefix,
        "PREFIX": prefix.upper(),
        "real": scalars.TYPES[real.name],
        "outputs": step.signals.y.size,
        "inputs": step.signals.applied.size,
        "preview": step.signals.reference.shape[0] - 1,
        "disturbances": step.signals.disturbance.size,
        "flags": "\n".join(f"#define {prefix.upper()}_{name.upper()} {1 << bit}u" for bit, name in enumerate(FLAGS)),
        "flag_rows": "\n".join(f"| `{prefix.upper()}_{name.upper()}` | {1 << bit} |" for bit, name in enumerate(FLAGS)),
        "fingerprint": f"0x{zlib.crc32(repr((members, code)).encode()):08x}u",
        "learnt": _struct(members),
        "workspace": _struct(code.members or [("bool", "unused", 1)]),
        "initial": "\n".join(f"  .{name} = {initialiser(leaf)}," for name, leaf in learnt.items()),
        "tables": "\n".join(code.tables),
        "body": code.body,
        "learnt_bytes": f"{_bytes(members) + real.itemsize:,}",
        "workspace_bytes": f"{_bytes(code.members):,}",
        "ram_bytes": _bytes(members) + real.itemsize + _bytes(code.members),
    }
    files = {f"{prefix}{suffix}": f"sadp{suffix}" for suffix in (".h", ".c", ".md")} | {EXAMPLE: EXAMPLE}
    folder = resources.files("sadp_jax.export") / "templates"
    return {name: Template((folder / file).read_text("utf-8")).substitute(fields) for name, file in files.items()}


def _identifiers(paths: list[str]) -> list[str]:
    """A name in C for each path. Those below `actor` may come from a user's optimiser, and hold any text."""
    names = ["_".join(re.findall(r"[A-Za-z0-9]+", path))[:48] for path in paths]
    return [f"{name}__{i}" if names.count(name) > 1 else name for i, name in enumerate(names)]


def _code(step: Step, names: list[str]) -> Code:
    arrays = [*step.program.arguments, step.program.results[-1]]
    places = [*(f"learnt->{name}" for name in names), *step.signals._fields, "flags"]
    return write(step.program, {array: Buffer(place, array.dtype) for array, place in zip(arrays, places, strict=True)})


def _struct(members: list[tuple[str, str, int]]) -> str:
    widest_first = sorted(members, key=lambda member: -_BYTES[member[0]])  # which leaves no gaps
    return "\n".join(f"  {kind} {name}[{length}];" for kind, name, length in widest_first)


def _bytes(members: list[tuple[str, str, int]]) -> int:
    return sum(_BYTES[kind] * length for kind, _, length in members)
