"""Where arrays live. Those that are never needed at the same time share a member of the workspace."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from sadp_jax.compiler.c import scalars

WORKSPACE = "work"
SIDE_BY_SIDE = 256  # entries. Smaller arrays keep to members of their own, which a compiler can tell apart


@dataclass(eq=False)
class Buffer:
    """An array in C, or a plain variable."""

    name: str
    dtype: np.dtype
    varying: bool = False  # whether each entry is a vector of lanes
    indexed: bool = True


@dataclass
class _Lease:
    """A temporary array, from the loop that first writes it to the one that last reads it."""

    type: str
    size: int
    first: int
    last: int
    offset: int = 0


@dataclass
class Memory:
    """The constant tables and the temporary arrays of one function."""

    tables: dict[tuple[str, bytes], tuple[Buffer, np.ndarray]] = field(default_factory=dict)
    leases: dict[str, _Lease] = field(default_factory=dict)
    now: int = 0

    def table(self, values: np.ndarray) -> Buffer:
        made = Buffer(f"table{len(self.tables)}", values.dtype)
        return self.tables.setdefault((values.dtype.name, values.tobytes()), (made, values))[0]

    def lease(self, type: str, size: int) -> str:
        """A name that stands for a new array until `place` gives it a home."""
        self.now += 1
        self.leases[name := f"@{len(self.leases)}@"] = _Lease(type, size, self.now, self.now)
        return name

    def touch(self, buffer: Buffer) -> None:
        if lease := self.leases.get(buffer.name):
            lease.last = self.now

    @contextmanager
    def repeating(self) -> Iterator[None]:
        """What a loop takes from outside must outlast all that the loop makes."""
        start = self.now = self.now + 1
        yield
        for lease in self.leases.values():
            if lease.first < start <= lease.last:
                lease.last = self.now

    def place(self, code: str) -> tuple[str, list[tuple[str, str, int]]]:
        """The code with real names, and the type, name and length of each member of the workspace."""
        slots: list[list[_Lease]] = []
        homes = {}
        for name, lease in sorted(self.leases.items(), key=lambda item: -item[1].size):
            gaps = ((i, gap) for i, slot in enumerate(slots) if (gap := _gap(slot, lease)) is not None)
            home, lease.offset = next(gaps, (len(slots), 0))
            if home == len(slots):
                slots.append([])
            slots[home].append(lease)
            homes[name] = f"({WORKSPACE}->a{home} + {lease.offset})" if lease.offset else f"{WORKSPACE}->a{home}"
        members = [(slot[0].type, f"a{i}", slot[0].size) for i, slot in enumerate(slots)]
        return re.sub(r"@\d+@", lambda name: homes[name[0]], code), members

    def declarations(self, code: str) -> list[str]:
        """The tables that `code` reads."""
        return [
            f"static const {scalars.TYPES[values.dtype.name]} {buffer.name}[{values.size}] = {initialiser(values)};"
            for buffer, values in self.tables.values()
            if f"{buffer.name}[" in code
        ]


def _gap(slot: list[_Lease], lease: _Lease) -> int | None:
    """Where in a member there is room for as long as the lease lasts."""
    if slot[0].type != lease.type:
        return None
    offset = max((o.offset + o.size for o in slot if o.first <= lease.last and lease.first <= o.last), default=0)
    return offset if offset + lease.size <= slot[0].size and (not offset or lease.size >= SIDE_BY_SIDE) else None


def initialiser(values: np.ndarray) -> str:
    """The entries between braces, a few to a line. C fills in the zeros at the end."""
    entries = values.ravel()[: max(np.flatnonzero(values), default=0) + 1]
    texts = [scalars.literal(entry, values.dtype) for entry in entries]
    return "{" + ",\n        ".join(", ".join(texts[i : i + 8]) for i in range(0, len(texts), 8)) + "}"
