"""Plain rows: what every form of log is turned into before its columns are read."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

from sadp_jax.files.logs.rows import Row, shown


@dataclass
class Interruptions:
    """The lines amid the data that hold no sample."""

    messages: list[int] = field(default_factory=list)
    restarts: list[int] = field(default_factory=list)  # where the header comes again
    first_text: str = ""

    def add(self, line: int, text: str, *, restart: bool = False) -> None:
        (self.restarts if restart else self.messages).append(line)
        self.first_text = self.first_text or text

    def notes(self) -> list[str]:
        lines = sorted(self.messages + self.restarts)
        return [skipped(len(lines), lines[0], "amid the data", self.first_text)] if lines else []


def skipped(count: int, line: int, where: str, text: str) -> str:
    return f"skipped {f'line {line}' if count == 1 else f'{count} lines from line {line}'} {where}: {shown(text)}"


def as_cell(value: float, digits: int = 15) -> str:
    """A computed number, written without a decimal mark so that it suits a file with either."""
    mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    return f"{mantissa.replace('.', '')}e{int(exponent) - digits + 1}" if exponent else mantissa


class PlainRows(Protocol):
    names: list[str]
    units: dict[int, str]
    delimiter: str
    origin_of_names: str  # ends the message about an unknown name
    interruptions: Interruptions  # complete once the rows have been read

    def rows(self, time_column: int | None, notes: list[str]) -> Iterator[Row]:
        """Yield the data afresh, each row with a cell for every name."""


@dataclass
class Grid:
    """The rows of a form that declares its layout, so that nothing needs guessing."""

    names: list[str]
    read: Callable[[], Iterator[Row]]
    units: dict[int, str] = field(default_factory=dict)
    delimiter: str = ","
    origin_of_names: str = ""
    interruptions: Interruptions = field(default_factory=Interruptions)

    def rows(self, time_column: int | None, notes: list[str]) -> Iterator[Row]:
        width = len(self.names)
        for line, cells in self.read():
            yield Row(line, cells + [""] * (width - len(cells)))
