"""The command `sadp`. Each command imports JAX only when it runs, so that `--help` is quick."""

import os
import re
import sys
import warnings
from typing import Annotated, Any

import typer

import sadp_jax
from sadp_jax.cli import (
    cache,
    export,
    gradcheck,
    gym,
    identify,
    init,
    live,
    paper,
    plants,
    run,
    runtime,
    sweep,
    terminal,
    tune,
)

app = typer.Typer(
    help="Stacked adaptive dynamic programming: control a plant whose model nobody knows.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    paper.paper,
    init.init,
    run.run,
    plants.plants,
    identify.identify,
    live.live,
    live.watch,
    gym.gym,
    sweep.sweep,
    tune.tune,
    export.export,
    gradcheck.gradcheck,
):
    app.command(cls=identify.ManyValues if _command is identify.identify else None)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"sadp_jax {sadp_jax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    """Holds the options that come before a command."""


def _describe(error: Exception) -> tuple[str, int]:
    if hasattr(error, "format_message"):  # a usage error
        return f"{error.format_message()} (see --help)", 2
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}", 1
    # Gymnasium's error for a missing package says how to install it.
    if isinstance(error, ValueError | OSError | ImportError) or type(error).__name__ == "DependencyNotInstalled":
        return str(error), 1
    return f"{type(error).__name__}: {error} (SADP_TRACEBACK=1 shows where)", 1


def main(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit status. Errors and warnings take one line."""
    terminal.tolerate_any_encoding()
    words = sys.argv[1:] if arguments is None else arguments
    said: set[str] = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := cache.repair(re.sub(r"\x1b\[[\d;]*m(WARN: )?", "", str(message)))) not in said:
            said.add(text)
            terminal.note(f"warning: {text}")

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_once
            status = app(words or ["--help"], prog_name="sadp", standalone_mode=False) or 0
            if not status:
                runtime.await_job()
    except (KeyboardInterrupt, typer.Abort):
        status = 130
    except Exception as error:
        if os.environ.get("SADP_TRACEBACK"):
            raise
        message, status = _describe(error)
        terminal.note(f"error: {' '.join(message.split())}")
        runtime.leave_job(status, error, message)
    if status == 130:
        terminal.note("interrupted")
    runtime.leave_job(status)
    return status
