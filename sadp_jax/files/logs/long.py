"""Tables with a row for each signal and time, as historians and Home Assistant export them."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from sadp_jax.files.logs.clock import Unit, find_clock
from sadp_jax.files.logs.columns import choose_columns, columns_named
from sadp_jax.files.logs.grid import PlainRows
from sadp_jax.files.logs.numbers import find_decimal_mark, is_missing
from sadp_jax.files.logs.request import Request, Signal, blocks, present
from sadp_jax.files.logs.rows import shown
from sadp_jax.files.logs.selection import Selection
from sadp_jax.files.logs.shape import is_value
from sadp_jax.files.logs.units import words_of

_MOST_LABELS = 10_000
_VALUE_WORDS = {"value", "state", "val", "reading", "wert", "valor", "valeur"}
_LABEL_WORDS = {"id", "tag", "tagname", "name", "signal", "sensor", "channel", "field", "variable", "topic", "metric"}


def find_labels(table: PlainRows, request: Request) -> tuple[int, list[str]] | None:
    """If a wanted signal is no column: the column that may name it instead, and the labels in it."""
    named = [name for name in request.signals if isinstance(name, str)]
    if all(_is_column(name, table.names) for name in named):
        return None
    head = [row.cells for row in islice(table.rows(None, []), 20)]
    found: dict[int, dict[str, None]] = {
        column: {}
        for column, name in enumerate(table.names)
        if _LABEL_WORDS & set(words_of(name)) or not any(is_value(cells[column]) for cells in head)
    }
    count = 0
    for row in table.rows(None, []) if found else ():
        count += 1
        for column, labels in found.items():
            if len(labels) < _MOST_LABELS and not is_missing(row.cells[column]):
                labels[row.cells[column].strip()] = None

    def merit(column: int) -> tuple[int, bool]:
        labels = list(found[column])
        matches = sum(any(columns_named(label, labels) for label in (name, name.rpartition(":")[0])) for name in named)
        return matches, bool(_LABEL_WORDS & set(words_of(table.names[column])))

    best = max((column for column in found if 0 < len(found[column]) <= count / 2), key=merit, default=None)
    return None if best is None or not any(merit(best)) else (best, list(found[best]))


def names_any(labels: Sequence[str], request: Request) -> bool:
    named = (str(name) for name in request.signals)
    return any(columns_named(label, labels) for name in named for label in (name, name.rpartition(":")[0]))


def read_long(
    selection: Selection, request: Request, label_column: int, labels: list[str], notes: list[str]
) -> tuple[list[Signal], Unit]:
    """A signal is a label, or `label:column` where a row has several values."""
    table = selection.table
    head = [row.cells for row in islice(table.rows(None, []), 20)]
    others = [column for column in range(len(table.names)) if column != label_column]
    if request.time is not None:
        (time_column,) = choose_columns([request.time], table.names, table.origin_of_names)
    elif (guess := find_clock(table.names, head[0], others)) is not None:
        time_column = guess
    else:
        raise ValueError(f"the signals are named in {shown(table.names[label_column])}, so choose a column with --time")
    others = [column for column in others if column != time_column]
    sources = [_source(str(name), labels, table, label_column, others, head) for name in request.signals]
    if len(set(sources)) < len(sources):
        raise ValueError(f"{shown(max(sources, key=sources.count)[0])} is chosen twice")
    selection.where[label_column], columns = {label for label, _ in sources}, [column for _, column in sources]
    selection.require_one_source(columns, time_column, label_column)
    selection.leave_out_marked(columns, None, notes)
    mark = request.decimal or find_decimal_mark(selection.rows(None, []), columns, table.delimiter, notes)
    names = [label if len(set(columns)) == 1 else f"{label}:{table.names[column]}" for label, column in sources]
    clock = request.clock(table, time_column, mark, notes)
    collectors = [request.numbers(name, mark, notes) for name in names]
    lines: list[int] = []
    places: list[list[int]] = [[] for _ in sources]
    for block in blocks(selection.rows(None, notes), len(table.names)):
        for (label, column), collector, own in zip(sources, collectors, places, strict=True):
            mine = [index for index, row in enumerate(block) if row.cells[label_column].strip() == label]
            collector.extend([block[i].line for i in mine], [block[i].cells[column] for i in mine])
            own += [len(lines) + index for index in mine]
        clock.extend([row.line for row in block], [row.cells[time_column] for row in block])
        lines += [row.line for row in block]
    time, all_lines = present(table.names[time_column], clock.values()), np.array(lines)
    return [
        Signal(name, time[own], present(name, collector.values()), all_lines[own])
        for name, collector, own in zip(names, collectors, places, strict=True)
    ], clock.unit


def _is_column(name: str, names: Sequence[str]) -> bool:
    number = name.lower().removeprefix("column").strip()
    return bool(columns_named(name, names)) or (number.isdecimal() and int(number) <= len(names))


def _source(
    name: str, labels: list[str], table: PlainRows, label_column: int, others: list[int], head: list[list[str]]
) -> tuple[str, int]:
    """A signal's label, and the column of its values."""
    label, _, field = name.rpartition(":")
    if columns_named(name, labels) or not columns_named(field, table.names) or not label:
        label, field = name, ""
    matches = columns_named(label, labels)
    if len(matches) != 1:
        problem = "more than one signal fits" if matches else "no signal is named"
        options = [labels[index] for index in matches] or labels
        listed = ", ".join(map(shown, options[:12])) + f" and {len(options) - 12} more" * (len(options) > 12)
        raise ValueError(f"{problem} {label!r}; {shown(table.names[label_column])} has {listed}")
    label = labels[matches[0]]
    if field:
        return label, choose_columns([field], table.names, "")[0]
    by_name = [column for column in others if _VALUE_WORDS & set(words_of(table.names[column]))]
    by_name = [column for column in by_name if "value" in words_of(table.names[column])] or by_name
    columns = by_name or [column for column in others if any(is_value(cells[column]) for cells in head)] or others
    if len(columns) != 1:
        options = [f"{label}:{table.names[column]}" for column in columns[:5]]
        raise ValueError(
            f"{label!r} has {len(columns)} columns of values" + f"; write one of {options}" * bool(options)
        )
    return label, columns[0]
