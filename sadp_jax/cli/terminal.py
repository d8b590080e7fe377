"""Tables, notes and progress bars. Whatever a user named stays plain text."""

import io
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text


def tolerate_any_encoding() -> None:
    """Print a replacement where the terminal has no σ."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")


def _printable(text: str) -> str:
    return "".join(
        c if c.isprintable() or (c.isspace() and c not in "\r\n\x0b\x0c\x1c\x1d\x1e\x1f\x85") else repr(c)[1:-1]
        for c in text
    )


def note(text: str) -> None:
    """One line on standard error, so that it stays out of a script's data."""
    print(_printable(text), file=sys.stderr)


def say(text: str = "") -> None:
    """One line on standard output."""
    print(_printable(text))


def number(value: Any) -> str:
    """A value as a table shows it: four digits for a float, and brackets for an interval."""
    if hasattr(value, "low"):
        return _interval(value.value, value.low, value.high)
    if isinstance(value, list):
        return f"[{', '.join(map(number, value))}]"
    return _rounded(value) if isinstance(value, float) else str(value)


def _rounded(value: float, digits: int = 4) -> str:
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:.{digits}g}"


def _interval(value: float, low: float, high: float) -> str:
    """With as many more digits as it takes to tell the ends apart."""
    if not (math.isfinite(low) or math.isfinite(high)):
        return _rounded(value)
    size, half, digits = max(abs(low), abs(high)), (high - low) / 2, 4
    if math.isfinite(half):
        if half <= 1e-12 * size:  # the runs agree, up to rounding
            return f"{_rounded(value)} [±0]"
        digits = max(digits, 1 + math.floor(math.log10(size)) - math.floor(math.log10(half)))
    return f"{_rounded(value, digits)} [{_rounded(low, digits)}, {_rounded(high, digits)}]"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table."""
    drawn = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in header:
        drawn.add_column(Text(_printable(name)), overflow="fold")
    for row in rows:
        drawn.add_row(*(Text(_printable(number(cell))) for cell in row))
    say(title)
    Console(width=None if sys.stdout.isatty() else 200).print(drawn)
    say()


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar, which shows only on a terminal."""
    columns = (SpinnerColumn("line"), *Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.advance(task, done)
