"""Watch the rig file, and prepare an edit beside the running loop."""

import copy
import threading
from contextlib import suppress
from typing import Any

from sadp_jax.agent.agent import Agent
from sadp_jax.live import rig as rig_file
from sadp_jax.live.loop import Loop, prepared

POLL = 0.2  # seconds


class Edits:
    """A new limit or weight takes effect at once. One that the controller did not have must first be compiled."""

    def __init__(self, loop: Loop, contents: bytes) -> None:
        self.loop, self._contents, self._done = loop, contents, threading.Event()
        self._ready: list[tuple[rig_file.Rig, Agent]] = []
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def _watch(self) -> None:
        before: Any = self._contents
        while not self._done.wait(POLL):
            now = None
            with suppress(OSError):  # an editor may take it away for a moment
                now = self.loop.rig.path.read_bytes()
            if now is not None and now == before != self._contents:  # an editor may also be half-way through it
                self._contents = now
                self._prepare()
            before = now

    def _prepare(self) -> None:
        loop = self.loop
        try:
            rig = rig_file.load(loop.rig.path, loop.rig)
            agent = prepared(rig)
            agent.adopt(copy.copy(loop.agent))
        except Exception as error:
            cause = str(error).replace("the other agent", "the running controller")
            loop.faults["edit"] = f"the edit is refused, and changes nothing: {cause}"
        else:
            self._ready.append((rig, agent))

    def apply(self) -> bool:
        """Between two samples, let the loop go on with an edit that is ready."""
        if not self._ready:
            return False
        rig, agent = self._ready.pop(0)
        agent.adopt(self.loop.agent)
        self.loop.use(rig, agent)
        self.loop.faults.pop("edit", None)
        return True

    def close(self) -> None:
        self._done.set()
        self._thread.join()
