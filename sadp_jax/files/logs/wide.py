"""Tables with a column for each signal."""

from array import array
from contextlib import suppress
from itertools import islice

import numpy as np

from sadp_jax.files.logs.clock import ClockColumn, Unit, find_clock
from sadp_jax.files.logs.columns import choose_columns, columns_named
from sadp_jax.files.logs.grid import PlainRows
from sadp_jax.files.logs.numbers import find_decimal_mark
from sadp_jax.files.logs.request import Request, Samples, Signal, blocks, present
from sadp_jax.files.logs.selection import Selection
from sadp_jax.files.logs.times import is_stamp
from sadp_jax.files.logs.units import words_of


def read_wide(
    selection: Selection, request: Request, hint: str, notes: list[str]
) -> Samples | tuple[list[Signal], Unit]:
    """The chosen columns, or separate signals if each has a column of times beside it."""
    table, wanted = selection.table, [*request.signals, *([] if request.time is None else [request.time])]
    twins = columns_named(request.time, table.names) if isinstance(request.time, str) else []
    if len(twins) > 1 and len({table.names[column] for column in twins}) == 1:
        wanted[-1] = twins[0] + 1
    chosen = choose_columns(wanted, table.names, hint)
    signals, time_column = chosen[: len(request.signals)], None if request.time is None else chosen[-1]
    head = [row.cells for row in islice(table.rows(time_column, []), 20)] or [[""] * len(table.names)]
    numeric = [column for column in chosen if not any(is_stamp(cells[column]) for cells in head)]
    mark = request.decimal or find_decimal_mark(table.rows(time_column, []), numeric, table.delimiter, notes)

    # A clock that was not chosen still shows the order of the rows, but must never be a reason to refuse them.
    spare = [column for column in range(len(table.names)) if column not in chosen]
    clock_column = find_clock(table.names, head[0], spare) if time_column is None else time_column
    told = [] if time_column is None else notes
    clock = None if clock_column is None else request.clock(table, clock_column, mark, told)
    selection.require_one_source(signals, clock_column)
    selection.leave_out_marked(signals, time_column, notes)
    collectors = [request.numbers(table.names[column], mark, notes) for column in signals]
    all_lines = array("q")
    for block in blocks(selection.rows(time_column, notes), len(table.names)):
        all_lines.extend(lines := [row.line for row in block])
        for column, collector in zip(signals, collectors, strict=True):
            collector.extend(lines, [row.cells[column] for row in block])
        try:
            if clock and clock_column is not None:
                clock.extend(lines, [row.cells[clock_column] for row in block])
        except ValueError:
            if time_column is not None:
                raise
            clock = None

    names = [table.names[column] for column in signals]
    values = [present(name, collector.values()) for name, collector in zip(names, collectors, strict=True)]
    samples = Samples(names, np.column_stack(values), np.array(all_lines), None, Unit.UNKNOWN)
    if clock is None or clock_column is None:
        return samples
    if time_column is None:
        with suppress(ValueError):
            return samples._replace(time=clock.values(), unit=clock.unit, unchosen_clock=table.names[clock_column])
        return samples
    samples = samples._replace(time=present(table.names[time_column], clock.values()), unit=clock.unit)
    if _has_own_clocks(table, signals, time_column):
        return _with_own_clocks(selection, signals, request.clock(table, time_column, mark, []), samples)
    return samples


def _has_own_clocks(table: PlainRows, signals: list[int], time_column: int) -> bool:
    """Whether the columns come in pairs, as in `time,y,time,u` or `y_time,y,u_time,u`."""

    def kind(clock: int) -> frozenset[str]:
        return frozenset(words_of(table.names[clock])) - set(words_of(table.names[clock + 1]))

    clocks = [column - 1 for column in signals]
    if len(clocks) < 2 or min(clocks) < 0 or set(clocks) & set(signals) or time_column + 1 == len(table.names):
        return False
    return bool(kind(time_column) - {"column"}) and {kind(clock) for clock in clocks} == {kind(time_column)}


def _with_own_clocks(
    table: Selection, signals: list[int], clock: ClockColumn, samples: Samples
) -> Samples | tuple[list[Signal], Unit]:
    for column in signals:  # One collector reads them all, so that they count from the same moment.
        for block in blocks(table.rows(None, []), len(table.names)):
            clock.extend([row.line for row in block], [row.cells[column - 1] for row in block])
    times = clock.values().reshape(len(signals), -1)
    steps = np.diff(times)
    is_monotonic = (~(steps < 0).any(1) | ~(steps > 0).any(1)).all()  # or t2 is a temperature rather than a time
    if not is_monotonic or all(np.array_equal(time, times[0], equal_nan=True) for time in times):
        return samples
    own = zip(samples.names, times, samples.values.T, strict=True)
    return [Signal(name, time, values, samples.lines) for name, time, values in own], samples.unit
