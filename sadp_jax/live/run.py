"""Start a live run, and end it safely whatever ends it."""

import gc
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from sadp_jax.files import lock
from sadp_jax.live import record, signals
from sadp_jax.live import rig as rig_file
from sadp_jax.live.clock import Clock
from sadp_jax.live.connection import Connection
from sadp_jax.live.display import Display
from sadp_jax.live.edits import Edits
from sadp_jax.live.links import Status
from sadp_jax.live.loop import Loop, prepared
from sadp_jax.live.orders import Orders
from sadp_jax.live.schema import Actuator

CONNECTING = 10.0  # seconds
STOPPED = 3  # in the place of a mode's number


class Summary(NamedTuple):
    """How a run ended."""

    samples: int
    missed: int
    left_safe: bool  # whether there were actuators to leave at their safe values


class Checked(NamedTuple):
    """A signal as `--check` finds it."""

    name: str
    address: str
    value: signals.Value
    is_needed: bool


def check(path: Path) -> list[Checked]:
    """Connect and read each signal. Nothing is written."""
    rig = rig_file.load(path)
    file, clock = rig.file, Clock(rig.file.dt)
    points = [(place, point) for place, point, _ in rig.points() if place not in ("heartbeat", "status")]
    with closing(Connection(rig.link(clock, writes=False))) as connection:
        # An actuator's own address need not be readable, and an order need not have been sent.
        needed = [
            not isinstance(point, Actuator) and not (place.endswith("_from") and connection.link.pushed)
            for place, point in points
        ]
        if not connection.connect(CONNECTING):
            raise ValueError(f"cannot connect: {connection.fault}")
        ages = [signal.max_age or 0 for signal in (*file.measurements, *file.disturbances)]
        deadline = time.monotonic() + connection.link.pushed * min(max(*ages, 3), 60)
        while True:
            found = zip(points, connection.read([point for _, point in points], CONNECTING), strict=True)
            values = [signals.Inspector().value(point, reading, 0) for (_, point), reading in found]
            if time.monotonic() >= deadline or not any(
                v.fault for v, is_needed in zip(values, needed, strict=True) if is_needed
            ):
                break
            time.sleep(0.1)
        if connection.fault:
            raise ValueError(f"the link was lost: {connection.fault}")
    return [
        Checked(getattr(point, "name", place), " ".join(filter(None, (point.address, point.field))), value, is_needed)
        for (place, point), value, is_needed in zip(points, values, needed, strict=True)
    ]


@contextmanager
def _real_time(clock: Clock) -> Iterator[None]:
    """A signal only asks the loop to stop, so that none can cut the safe values short."""
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT") if hasattr(signal, name)]
    numbers = [
        number
        for number in numbers
        if number in (signal.SIGINT, signal.SIGTERM) or signal.getsignal(number) != signal.SIG_IGN
    ]
    before = {number: signal.signal(number, lambda *_: setattr(clock, "stopped", True)) for number in numbers}
    interval = sys.getswitchinterval()
    sys.setswitchinterval(min(interval, clock.dt / 50))  # or another thread would hold the loop up for 5 ms at a time
    gc.freeze()  # and a collection would go through all that JAX has traced
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the model is too short|an input no longer")  # these are alarms here
            yield
    finally:
        gc.unfreeze()
        sys.setswitchinterval(interval)
        for number, handler in before.items():
            signal.signal(number, handler)


def run(path: Path, folder: Path, steps: int | None, say: Callable[[str], None]) -> Summary:
    """Run until a signal comes, or for that many samples."""
    contents = path.read_bytes() if path.is_file() and path.stat().st_size < 2**24 else b""
    rig = rig_file.load(path)
    clock = Clock(rig.file.dt, rig.file.link.speed or 1.0)
    link = rig.link(clock, writes=True)
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        stack.enter_context(lock.locked(folder))
        earlier = record.earlier(folder, rig)
        say("Compiling the controller …")
        agent = prepared(rig)
        if (folder / record.AGENT).exists():
            try:
                agent.adopt(folder / record.AGENT)
            except ValueError as error:
                raise ValueError(f"{error}. To learn afresh, delete that file or choose another --out") from None
            say(f"Going on with what {folder / record.AGENT} has learnt.")
        connection = stack.enter_context(closing(Connection(link)))
        loop = Loop(rig, agent, connection, clock, earlier.get("orders") or Orders())
        loop.elapsed = earlier.get("elapsed", 0.0)
        recorder = stack.enter_context(closing(record.Record(folder, loop)))
        edits = stack.enter_context(closing(Edits(loop, contents)))
        display = stack.enter_context(closing(Display(say)))
        _wait_for_readings(loop)
        stack.enter_context(_real_time(clock))
        clock.start(earlier.get("time", 0.0) + clock.dt if rig.plant else 0.0)
        samples = 0
        try:
            while samples != steps and (skipped := clock.advance()) is not None:
                if edits.apply():
                    display.tell(f"the edit of {path.name} has taken effect", clock.epoch + clock.time)
                recorder.add(sample := loop.step(skipped))
                display.show(loop.file, sample)
                loop.outputs.switch_relays()
                samples += 1
        finally:
            _leave(loop)
    return Summary(samples, clock.missed, loop.outputs.driven)


def _wait_for_readings(loop: Loop) -> None:
    """A loop that began before its first reading would write the safe values to a plant that is running well."""
    connection, points = loop.connection, loop.file.measurements
    deadline = time.monotonic() + min(max(*(point.max_age or 0 for point in points), 3), 60)
    while connection.connect(CONNECTING) and connection.link.pushed and time.monotonic() < deadline:
        if not any(
            signals.Inspector().value(p, r, 0).fault for p, r in zip(points, connection.read(points, 1), strict=True)
        ):
            return
        time.sleep(0.05)


def _leave(loop: Loop) -> None:
    unsafe = loop.outputs.leave()
    if loop.file.status:
        stopped = Status(STOPPED)
        stopped.text = '{"mode": "stopped"}'
        loop.connection.write([(loop.file.status, stopped)], loop.connection.link.timeout)
    if unsafe:
        cause = f" ({loop.connection.fault})" if loop.connection.fault else ""
        raise ValueError(f"THE SAFE VALUES MAY NOT HAVE ARRIVED: {', '.join(unsafe)}{cause}. Check the equipment")
