"""Call a link on a thread of its own, so that the loop waits only as long as it can afford."""

import os
import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any

from sadp_jax.live.links import Link, Reading
from sadp_jax.live.schema import Point

RETRY = (0.1, 2.0)  # seconds between attempts to connect: at first, and at most


class Connection:
    """One call is under way at a time. Nothing waits behind it, so no command can arrive when it is old."""

    def __init__(self, link: Link) -> None:
        self.link, self.fault = link, "not connected yet"  # the fault is empty while the link is open
        self._calls: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]]] = queue.SimpleQueue()
        self._pending: Future[Any] | None = None
        self._pause, self._next_attempt, self._used = RETRY[0], 0.0, False
        self._is_writing, self._starved = False, False  # the pending call is a command; the last command found it busy
        if link.blocks:
            threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        while True:
            result, call = self._calls.get()
            result.set_result(self._guarded(call))

    def _guarded(self, call: Callable[[], Any]) -> Any:
        try:
            return call()
        except Exception as error:
            text, secret = (
                f"{error}".strip() or type(error).__name__,
                os.environ.get(self.link.table.password_env or ""),
            )
            self.fault = text.replace(secret, "…") if secret else text
            self._next_attempt, self._pause = time.monotonic() + self._pause, min(2 * self._pause, RETRY[1])
            self._close()
        return None

    def _close(self) -> None:
        if self._used:
            self._used = False
            with suppress(Exception):
                self.link.close()

    def _call(self, call: Callable[[], Any], seconds: float, *, writes: bool = False) -> Any:
        """The result, or None if the link is busy, late or lost."""
        if not self.link.blocks:
            return call()
        if self._is_busy():
            return None
        self._pending, self._is_writing = Future(), writes
        self._calls.put((self._pending, call))
        return self._wait(seconds)

    def _is_busy(self) -> bool:
        return self._pending is not None and not self._pending.done()

    def _afresh_if_closed(self, call: Callable[[], Any], deadline: float) -> Any:
        """Some servers close a connection that has been idle, which shows only at the next call."""
        try:
            return call()
        except Exception:
            if time.monotonic() >= deadline:
                raise
        self.fault = "reconnecting"
        self._close()
        self._open()
        return call() if time.monotonic() < deadline else None

    def _wait(self, seconds: float) -> Any:
        with suppress(TimeoutError):
            return self._pending and self._pending.result(max(seconds, 0))
        return None

    def _open(self) -> None:
        self._used = True
        self.link.open()
        self.fault = ""

    def connect(self, seconds: float) -> bool:
        """Whether the link is open. If it is not and an attempt is due, make one."""
        if self.fault and time.monotonic() >= self._next_attempt:
            self._call(self._open, seconds)
        return not self.fault

    def read(self, points: Sequence[Point], seconds: float) -> list[Reading]:
        """Readings that come within that time. Later ones are dropped."""
        deadline = time.monotonic() + seconds
        if self._starved:  # slow readings must not keep every command out
            self._wait(seconds)
        call = partial(self._afresh_if_closed, partial(self.link.read, points), deadline)
        found = self.connect(seconds) and not self._starved and self._call(call, deadline - time.monotonic())
        self._starved = False
        if found:
            self._pause = RETRY[0]
        return found or [Reading(fault="cannot be read" if self.fault else "is late")] * len(points)

    def write(self, commands: Sequence[tuple[Point, Any]], seconds: float) -> list[str]:
        """For each command, why it is not known to have arrived within that time, or nothing."""
        deadline = time.monotonic() + seconds
        self._wait(seconds / 2)
        self._starved, call = (
            self._is_busy(),
            partial(self._afresh_if_closed, partial(self.link.write, commands), deadline),
        )
        found = not self.fault and self._call(call, deadline - time.monotonic(), writes=True)
        return found or ["cannot be written" if self.fault else "is not confirmed in time"] * len(commands)

    def insist(self, commands: Sequence[tuple[Point, Any]], seconds: float) -> list[str]:
        """`write`, again and again until it works or the time is up."""
        deadline, faults = time.monotonic() + seconds, ["cannot be written"] * len(commands)
        while any(faults) and (left := deadline - time.monotonic()) > 0:
            self._wait(left / 2)
            if self._is_busy() and self._is_writing:  # it could land after the safe values, so they must wait for it
                faults = ["is behind a command that has not returned"] * len(commands)
                continue
            if self._is_busy():  # a reading may never return
                self._pending = None
                threading.Thread(target=self._serve, daemon=True).start()
            self._next_attempt = 0
            faults = self.write(commands, left) if self.connect(left) else faults
            time.sleep(RETRY[0] * any(faults))
        return faults

    def close(self) -> None:
        self._call(self._close, self.link.timeout)
