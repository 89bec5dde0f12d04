"""Tell a table's clock and counters from its data."""

import re

import numpy as np

from dqpp.io.table import Column, Table

UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}

_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "[uμ]s|[uμ]secs?|micros|microseconds?",
    "ns": "ns|nanoseconds?",
    "min": "mins?|minutes?",
    "h": "h|hours?",
}
_TIME_WORDS = {"time", "times", "timestamp", "timestamps", "datetime", "elapsed"}
_BARE_TIMES = {"t", "ms", "sec", "secs", "seconds", "millis", "milliseconds", "micros", "microseconds", "minutes"}
_COUNTER_WORDS = {"sample", "samples", "index", "idx", "counter", "n", "no", "number", "row", "frame", "packet", "seq"}
_ENOUGH_ROWS = 20


def unit_s(column: Column) -> float | None:
    """The length in seconds of the unit that a time column states, if it states one."""
    words = _words(f"{column.name} {column.unit}")
    stated = [unit for unit, spelling in _SPELLINGS.items() if words and re.fullmatch(spelling, words[-1])]
    return UNITS_S[stated[0]] if stated else None


def clock(table: Table) -> Column | None:
    """The column of time stamps: by its name, or else a first column that rises throughout."""
    named = [column for column in table.columns if named_as_time(column)]
    if named:
        return min(named, key=lambda column: (column.fault is not None, unit_s(column) is None))
    for column in table.columns:
        if unit_s(column) or not is_counter(column):
            steps = _steps(column)
            rises = len(steps) and (steps >= 0).all() and steps.any()
            return column if rises and (unit_s(column) or len(steps) >= _ENOUGH_ROWS) else None
    return None


def is_counter(column: Column) -> bool:
    """Whether a column numbers the rows, perhaps skipping some or starting again."""
    steps, words = _steps(column), _words(column.name)
    named = bool(words) and _COUNTER_WORDS.issuperset(words)
    return len(steps) >= (1 if named else _ENOUGH_ROWS) and bool(np.mean(steps == 1) >= (0.5 if named else 0.9))


def data(table: Table) -> list[Column]:
    """The columns that are neither times, counters nor labels."""
    time = clock(table)
    return [
        column
        for column in table.columns
        if column is not time and not named_as_time(column) and not is_counter(column) and not column.is_label
    ]


def named_as_time(column: Column) -> bool:
    words = _words(column.name)
    if _TIME_WORDS.intersection(words) or (len(words) == 2 and words[0] == "t" and unit_s(column)):
        return True
    # `T` may as well be a temperature, which also falls.
    return len(words) == 1 and words[0] in _BARE_TIMES and (words[0] != "t" or int(np.sum(_steps(column) < 0)) <= 1)


def _steps(column: Column) -> np.ndarray:
    return np.diff(column.values[np.isfinite(column.values)])


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold())
