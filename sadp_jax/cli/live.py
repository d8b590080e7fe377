"""`sadp live` and `sadp watch`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sadp_jax.cli import runtime, terminal


def _say(text: str) -> None:
    terminal.say(text)
    sys.stdout.flush()


def live(
    file: Annotated[Path, Argument(metavar="RIG.toml", help="`sadp init --live` writes one to start from.")],
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="The folder for the log and the agent; by default live/ and the file's name."),
    ] = None,
    check: Annotated[bool, Option("--check", help="Connect, print each signal, and write nothing.")] = False,
    steps: Annotated[int | None, Option(min=1, metavar="N", help="Stop after this many samples.")] = None,
) -> None:
    """Run a controller in real time on equipment, or on a simulation of it.

    Ctrl-C stops it, and gives each actuator its safe value. The same command goes on with what was learnt.
    """
    runtime.start()
    from sadp_jax.live import run

    if check:
        found = run.check(file)
        rows = [
            (one.name, one.address, "" if one.value.raw is None else one.value.raw, one.value.fault or one.value.number)
            for one in found
        ]
        terminal.table("Nothing was written. The link reads:", ("signal", "address", "raw", "value"), rows)
        if missing := [one.name for one in found if one.is_needed and one.value.fault]:
            raise ValueError(f"{' and '.join(missing)} cannot be read")
        return
    folder = out or Path("live", file.stem)
    summary = run.run(file, folder, steps, _say)
    ending = "The actuators have their safe values." if summary.left_safe else "No actuator was being driven."
    _say(f"Stopped after {summary.samples} samples, with {summary.missed} missed. {ending} The log is in {folder}")


def watch(
    folder: Annotated[Path, Argument(metavar="DIR", help="The --out of sadp live.")],
    host: Annotated[
        str, Option(help="The address to serve at. Anyone who can reach it can read the page.")
    ] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any that is free.")] = 8765,
) -> None:
    """Serve a read-only page of a live run's trends, plan and alarms."""
    from sadp_jax.live.watch import server

    with server(folder, host, port) as serving:
        place = f"[{host}]" if ":" in host else host
        _say(f"Open http://{place}:{serving.server_address[1]}/ in a browser. Ctrl-C stops this.")
        serving.serve_forever()
