"""The times of a table whose rows may have any spacing, as those of rates and saturations do."""

import numpy as np
from numpy.typing import NDArray

from dqpp import notices
from dqpp.errors import InputError
from dqpp.io.columns import clock, unit_s
from dqpp.io.table import Column, Table
from dqpp.io.timing import filled_rows, stamps
from dqpp.recording import Floats

# Further apart than this, stamps without a unit are as likely to be milliseconds.
_LONGEST_BARE_STEP = 2.0


def trace_times(table: Table, example: str, start_s: float | None) -> tuple[list[Column], NDArray[np.int64], Floats]:
    """The columns beside the clock, the rows that are not blank, and their times in seconds."""
    path, time = table.path, clock(table)
    if time is None:
        raise InputError(f"{path} has no time column. Start it with a header such as {example}.")
    rows = filled_rows(table)
    times = stamps(table, time, rows)
    if (backwards := np.diff(times) < 0).any():
        place = table.place(rows[backwards.argmax() + 1])
        raise InputError(f"{path}: the times in column {time.name} run backwards on {place}. Sort the rows by time.")
    times = times - times[0] if time.is_clock else times * (unit_s(time) or _assume_seconds(table, time, times))
    return [column for column in table.columns if column is not time], rows, times


def _assume_seconds(table: Table, time: Column, times: Floats) -> float:
    if len(times) > 1 and np.median(np.diff(times)) > _LONGEST_BARE_STEP:
        raise InputError(f"{table.path}: column {time.name} states no unit. Call it time_s, time_ms or time_min.")
    notices.warn(f"{table.path}: column {time.name} states no unit, and was taken as seconds.")
    return 1.0
