"""The times of a table whose rows may have any spacing, as those of rates and saturations do."""

from pathlib import Path

import numpy as np

from dqpp.errors import InputError
from dqpp.io import formats, names
from dqpp.io.table import Column, Table, main_sheets
from dqpp.io.text.layout import FOUND, Layout
from dqpp.io.time import clocks
from dqpp.io.time.grid import Ints
from dqpp.io.time.timing import filled_rows, settled_rate, stamps
from dqpp.recording import Floats
from dqpp.validation import notices

# Further apart than this, stamps without a unit are as likely to be milliseconds.
_LONGEST_BARE_STEP = 2.0


Trace = tuple[Floats, Floats]
Origin = tuple[float, float | None]
"""A recording's ``start_s`` and ``clock_s``."""


def trace_times(table: Table, example: str, origin: Origin, fs: float | None) -> tuple[list[Column], Ints, Floats]:
    """The columns beside the clock, the rows that are not blank, and their times on the recording's clock.

    With ``fs``, or without a clock if the file states its rate, the rows are evenly spaced from 0.
    """
    time, rows = table.clock(), np.flatnonzero(filled_rows(table.columns))
    others = [column for column in table.columns if column is not time]
    if not len(rows):
        raise InputError(f"{table.path} holds no numbers. Give rows below a header such as {example}.")
    if fs or (time is None and table.fs):
        if len(blank := np.setdiff1d(np.arange(rows[-1]), rows)):
            notices.warn(
                f"{table.path} has no value on {table.place(blank[0])}. It and any like it count as a loss, and so "
                "delay the rows below. If it is only spacing, remove it."
            )
        return others, rows, rows / settled_rate(table.path, table.fs, fs)
    if time is None:
        raise InputError(f"{table.path} has no time column. Start it with a header such as {example}.")
    times = stamps(table, time, rows)
    check_rising(table, time, rows)
    if len(names.words(time.name)) == 1 and time.unit_s() == 1 and not time.unit and time.count_step():
        notices.warn(
            f"{table.path}: column {time.name} goes up by 1 a row, and was taken as seconds. If it is, call it time_s. "
            "If it counts samples, give their rate as rates_fs=HZ."
        )
    return others, rows, in_seconds(table, time, times, origin)


def check_rising(table: Table, time: Column, rows: Ints) -> None:
    if (backwards := time.values[rows][1:] < time.values[rows][:-1]).any():
        place = table.place(rows[backwards.argmax() + 1])
        raise InputError(f"{table.path}: the times in column {time.name} run backwards on {place}. Sort the rows.")


def in_seconds(table: Table, time: Column, times: Floats, origin: Origin) -> Floats:
    """Some values of a time column, as seconds on the recording's clock."""
    if not (unit_s := time.unit_s()):
        if len(times) > 1 and np.median(np.diff(times)) > _LONGEST_BARE_STEP:
            raise InputError(f"{table.path}: column {time.name} states no unit. Call it time_s, time_ms or time_min.")
        notices.warn(f"{table.path}: column {time.name} states no unit, and was taken as seconds.")
    times = times * (unit_s or 1.0)
    if not time.is_clock and not clocks.has_date(times[0]):
        return times
    start_s, clock_s = origin
    if clock_s is not None or clocks.has_date(start_s):
        clock_s = clock_s or 0.0
        # Without both dates only the times of day can be compared, and midnight may lie between the two starts.
        if not (clocks.has_date(times[0]) and clocks.has_date(clock_s + start_s)):
            # The day is the first on which the rows do not end over an hour before the recording starts.
            reach_s = min(times[-1], times[0] + clocks.DAY_S / 2) + 3600
            clock_s += clocks.DAY_S * ((reach_s - clock_s - start_s) // clocks.DAY_S)
        return times - clock_s
    if not time.is_clock:
        return times
    if times[0] % clocks.DAY_S:
        notices.warn(f"{table.path} has clock times. Its first row was taken to be at the start of the recording.")
    return start_s + times - times[0]


def read_table(path: Path, layout: Layout = FOUND) -> Table:
    """Read the one table of a text file, a workbook or a file of arrays."""
    with formats.open_sheets(path, layout) as sheets:
        if not sheets or sheets[0].is_described:
            raise InputError(f"{path} is a recording, not a table. Give a CSV file or a workbook with a time column.")
        if len(found := main_sheets(sheets)) > 1:
            listed = "; ".join(", ".join(c.prefix + c.name for c in sheet.columns) for sheet in found)
            raise InputError(f"{path} holds several tables: {listed}. Save the one that is meant in a file of its own.")
        return found[0].read(found[0].columns)
