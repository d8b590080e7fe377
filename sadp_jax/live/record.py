"""The folder of a live run: its log, its agent and its status. A thread of its own writes them, so a slow or full disk
does not hold up the loop.
"""

import copy
import csv
import io
import json
import math
import os
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sadp_jax import storage
from sadp_jax.agent.agent import Agent
from sadp_jax.files import output
from sadp_jax.live.loop import Loop, Sample
from sadp_jax.live.orders import Orders
from sadp_jax.live.rig import Rig

LOG, AGENT, STATUS = "log.csv", "agent.npz", "status.json"
VERSION = 1  # of the status
BACKLOG = 10_000  # rows
STATUS_EVERY = 0.5  # seconds


def _line(cells: list[Any]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(cells)
    return text.getvalue().encode()


def _row(sample: Sample, applied: list[float]) -> bytes:
    """An actuator's column has what it held from this row to the next, which is what `identify` expects."""
    numbers = (*sample.readings, *applied, *sample.setpoints, *sample.advice)
    flags = dict.fromkeys([*sample.flags, *(key.partition(" ")[0] for key in sample.alarms)])
    cells = (f"{sample.time:.4f}", *("" if math.isnan(x) else f"{x:.10g}" for x in numbers), sample.mode, sample.driver)
    return f"{','.join(cells)},{' '.join(flags)}\n".encode()


def earlier(folder: Path, rig: Rig) -> dict[str, Any]:
    """The status of the last run in this folder, if it was of the same loop."""
    advice = "choose another --out"
    if (folder / LOG).is_file():
        with (folder / LOG).open("rb") as file:
            header = file.readline(2**20)
        if not _line(rig.columns).startswith(header.rstrip(b"\0")):
            raise ValueError(f"{folder / LOG} has other columns than this file gives: {advice}")
    if not (folder / STATUS).exists():
        return {}
    try:
        status = json.loads((folder / STATUS).read_bytes())
        version, dt = status["version"], float(status["dt"])
        kept = {"elapsed": float(status["elapsed"]), "time": float(status["time"])}
        kept["orders"] = Orders(dict(status["orders"]), dict(status["orders_seen"]))  # type: ignore[assignment]
    except (ValueError, LookupError, TypeError):
        raise ValueError(f"{folder / STATUS} is damaged, or is not from sadp live: delete it, or {advice}") from None
    if version != VERSION:
        raise ValueError(f"{folder / STATUS} has format version {version}, which this release does not read")
    if dt != rig.file.dt:
        raise ValueError(f"what {folder} has learnt is for dt = {dt:g}, and not {rig.file.dt:g}: {advice}")
    return kept


def _plan(agent: Agent) -> dict[str, Any] | None:
    with suppress(ValueError):  # only the practical controller has one
        return agent.plan._asdict()
    return None


class Record:
    """Failures become alarms of the loop."""

    def __init__(self, folder: Path, loop: Loop) -> None:
        self.folder, self.loop, self.header = folder, loop, _line(loop.rig.columns)
        self._jobs: queue.Queue[Callable[[], None] | None] = queue.Queue(BACKLOG)
        self._last: Sample | None = None
        self._rows: list[bytes] = []
        self._orders: dict[str, Any] = {}
        self._status_due, self._saved, self._torn = 0.0, time.monotonic(), True
        self.events: list[dict[str, Any]] = []  # the latest alarms
        _plan(loop.agent)  # these compile
        self._attempt("agent", lambda: loop.agent.save(folder / AGENT))
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        while job := self._jobs.get():
            job()

    def _attempt(self, part: str, write: Callable[[], None]) -> None:
        try:
            write()
            self.loop.faults.pop(f"unrecorded {part}", None)
        except Exception as error:
            cause = getattr(error, "strerror", None) or error
            self.loop.faults[f"unrecorded {part}"] = f"the {part} cannot be written ({cause}), but control goes on"

    def _submit(self, part: str, write: Callable[[], None]) -> None:
        try:
            self._jobs.put(lambda: self._attempt(part, write), block=self.loop.clock.speed != 1)
        except queue.Full:
            self.loop.faults[f"unrecorded {part}"] = f"the disk is too slow for the {part}, but control goes on"

    def _append(self, rows: bytes) -> None:
        with (self.folder / LOG).open("a+b", buffering=0) as file:
            end, torn, self._torn = file.seek(0, os.SEEK_END), self._torn, True
            while torn and end:  # a power cut or a full disk may have left part of a row
                start = file.seek(max(end - 2**16, 0))
                whole = file.read(end - start).rfind(b"\n") + 1
                end, torn = start + whole, not whole
                file.truncate(end)
            rest = memoryview(rows if end else self.header + rows)
            while rest:
                rest = rest[file.write(rest) :]
            self._torn = False

    def add(self, sample: Sample, *, last: bool = False) -> None:
        """A row waits for the next sample, which tells what the actuators really did."""
        before, self._last, now = self._last, sample, time.monotonic()
        if before is not None:
            self._rows.append(_row(before, before.u if last else sample.applied))
        for key, text in sample.alarms.items():
            if before is None or key not in before.alarms:
                self.events = [*self.events[-19:], {"time": sample.time, "text": text}]
        if last or now >= self._status_due or self._orders != self.loop.orders.values:
            self._status_due, self._orders = now + STATUS_EVERY, dict(self.loop.orders.values)
            rows, self._rows, agent, status = (
                b"".join(self._rows),
                [],
                copy.copy(self.loop.agent),
                self._status(sample, last),
            )
            self._submit("log", lambda: self._append(rows))
            self._submit("status", lambda: self._write_status(status, agent))
            if last or now - self._saved >= self.loop.file.save_every:
                self._saved = now
                self._submit("agent", lambda: agent.save(self.folder / AGENT))

    def _status(self, sample: Sample, stopped: bool) -> dict[str, Any]:
        loop, spec = self.loop, self.loop.rig.controller.spec
        limits = {key: getattr(spec, key, None) for key in ("y_min", "y_max")}
        return sample._asdict() | {
            "version": VERSION,
            "written": time.time(),
            "stopped": stopped,
            "dt": loop.file.dt,
            "elapsed": loop.elapsed + loop.clock.time + loop.file.dt,
            "orders": dict(loop.orders.values),
            "orders_seen": dict(loop.orders.seen),
            "names": {
                key: [s.name for s in getattr(loop.file, key)] for key in ("measurements", "disturbances", "actuators")
            },
            "limits": {
                key: np.broadcast_to(np.nan if v is None else v, len(sample.setpoints)) for key, v in limits.items()
            },
            "events": self.events,
        }

    def _write_status(self, status: dict[str, Any], agent: Agent) -> None:
        planning = (
            status["driver"] in ("learner", "nobody") and "blind" not in status["alarms"] and not status["stopped"]
        )
        with storage.atomic(self.folder / STATUS) as file:
            file.write(output.to_json(status | {"plan": _plan(agent) if planning else None}).encode())

    def close(self) -> None:
        """Write what is left."""
        if self._last is not None:
            self.add(self._last, last=True)
        with suppress(queue.Full):
            self._jobs.put(None, timeout=5)
        self._thread.join(30)
