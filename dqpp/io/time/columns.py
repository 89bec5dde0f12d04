"""Tell a table's clock and counters from its data."""

import numpy as np

from dqpp.io import names
from dqpp.io.table import Column, Table
from dqpp.io.units import time_unit_s, words

_TIME_WORDS = {"time", "times", "timestamp", "timestamps", "datetime", "elapsed"}
_BARE_TIMES = {"t", "ms", "sec", "secs", "seconds", "millis", "milliseconds", "micros", "microseconds", "minutes"}
_COUNTER_WORDS = {"sample", "samples", "index", "idx", "counter", "n", "no", "number", "row", "frame", "packet", "seq"}
_COUNTER_WORDS |= {"nr", "num", "interval", "sequence"}
_ENOUGH_ROWS = 20
# From 2001 to 2096, in seconds since 1970.
_UNIX_TIMES = (1e9, 4e9)


def unit_s(column: Column) -> float | None:
    """The length in seconds of the unit that a time column states, or that its size shows for a Unix time."""
    if stated := time_unit_s(f"{column.name} {column.unit}"):
        return stated
    first = column.values[np.isfinite(column.values).argmax()] if len(column.values) else 0
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if _UNIX_TIMES[0] < first * unit < _UNIX_TIMES[1]), None)


def clock(table: Table) -> Column | None:
    """The column of time stamps: by its name or its clock times, or else a first column that rises throughout."""
    if named := [column for column in table.columns if named_as_time(column)]:
        return min(named, key=lambda c: (c.fault is not None, not _steps(c).any(), unit_s(c) is None, c.is_clock))
    for column in table.columns:
        has_unit = time_unit_s(f"{column.name} {column.unit}")
        if not column.is_label and (has_unit or not is_counter(column)):
            steps = _steps(column)
            rises = len(steps) and (steps >= 0).all() and steps.any()
            return column if rises and (has_unit or len(steps) >= _ENOUGH_ROWS) else None
    return None


def is_counter(column: Column) -> bool:
    """Whether a column numbers the rows, perhaps skipping some or starting again."""
    steps, named = _steps(column), named_as_counter(column.name)
    if len(steps) < (1 if named else _ENOUGH_ROWS):
        return False
    # Under a counter's name it may go up by 2 or more, where a device sends only some of its samples.
    return bool(np.mean(steps == count_step(column)) >= 0.5 if named else np.mean(steps == 1) >= 0.9)


def count_step(column: Column) -> float:
    """By how much a counter usually goes up."""
    return max(1.0, float(np.round(np.quantile(_steps(column), 0.5, method="lower"))))


def named_as_time(column: Column) -> bool:
    """Whether a column's name, or its clock times, say that it holds times."""
    found = words(column.name)
    if column.is_clock or _TIME_WORDS.intersection(found):
        return True
    if len(found) == 2 and found[0] == "t" and time_unit_s(found[1]):
        return True
    # `T` may as well be a temperature, which also falls.
    return len(found) == 1 and found[0] in _BARE_TIMES and (found[0] != "t" or int(np.sum(_steps(column) < 0)) <= 1)


def named_as_signal(name: str) -> bool:
    """Whether a device's channel is named as anything but a time, a counter, a trigger or a dummy."""
    return not (named_as_time(Column.called(name)) or named_as_counter(name) or names.is_dummy(name))


def named_as_counter(name: str) -> bool:
    """Whether a name is made of words such as Sample and index."""
    return bool(words(name)) and _COUNTER_WORDS.issuperset(words(name))


def _steps(column: Column) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.diff(column.values[np.isfinite(column.values)])
