"""``dqpp.read_rates``: a file to a rate trace for each source."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from dqpp import notices
from dqpp.errors import InputError
from dqpp.io.columns import clock, unit_s
from dqpp.io.table import Column, Table, read_table
from dqpp.io.timing import filled_rows, stamps
from dqpp.recording import Floats

Traces = dict[str, tuple[Floats, Floats]]
"""For each source, times in seconds and rates in bpm, both of shape ``(rows,)``."""

_RATE_NAME = re.compile(r"(.+?)[\s_-]+[\[(]?bpm[\])]?", re.IGNORECASE)
# Further apart than this, stamps without a unit are as likely to be milliseconds.
_LONGEST_BARE_STEP = 2.0


def read_rates(path: str | os.PathLike[str], columns: Mapping[str, str] | None = None) -> Traces:
    """Read a CSV file with a time column and rates in bpm, in the form that `separate` takes.

    Args:
        path: The file.
        columns: For each source, the name of its column. By default the ``<source>_bpm`` columns.

    Raises:
        InputError: The file cannot be read, or leaves its times or its sources in doubt.
    """
    return read_traces(Path(path), columns, expected=())


def read_traces(path: Path, columns: Mapping[str, str] | None, expected: Sequence[str]) -> Traces:
    """As `read_rates`, but a file without ``_bpm`` columns may instead have one named after each expected source."""
    table = read_table(path)
    time = clock(table)
    if time is None:
        raise InputError(f"{path} has no time column. A rates file starts with a header such as time_s,fetal_bpm.")
    others = [column for column in table.columns if column is not time]
    if columns is None:
        chosen = _by_name(table, others, expected)
    else:
        chosen = {source: table.find(name, others) for source, name in columns.items()}
    rows = filled_rows(table)
    times = stamps(table, time, rows)
    if (backwards := np.diff(times) < 0).any():
        line = table.first_line + rows[backwards.argmax() + 1]
        raise InputError(
            f"{path}: the times in column {time.name} run backwards on line {line}. Sort the rows by time."
        )
    times = times * (unit_s(time) or _assume_seconds(table, time, times))
    return {source: (times, column.numbers()[rows]) for source, column in chosen.items()}


def _by_name(table: Table, others: Sequence[Column], expected: Sequence[str]) -> dict[str, Column]:
    chosen: dict[str, Column] = {}
    for column in others:
        if match := _RATE_NAME.fullmatch(column.name) or _RATE_NAME.fullmatch(f"{column.name} {column.unit}"):
            source = match[1].lower()
            if chosen.setdefault(source, column) is not column:
                raise InputError(f"{table.path} has two columns for the {source} rate. Rename or remove one.")
    if chosen:
        return chosen
    if expected and {column.name.casefold() for column in others}.issuperset(expected):
        return {source: table.find(source, others) for source in expected}
    example = ",".join(f"{source}:COLUMN" for source in expected or ["SOURCE"])
    raise InputError(
        f"{table.path} has no <source>_bpm column. Say which columns hold rates, as rate_columns='{{{example}}}' "
        f"(in Python, dqpp.read_rates(path, columns)). Choose from: {', '.join(column.name for column in others)}."
    )


def _assume_seconds(table: Table, time: Column, times: Floats) -> float:
    if len(times) > 1 and np.median(np.diff(times)) > _LONGEST_BARE_STEP:
        raise InputError(f"{table.path}: column {time.name} states no unit. Call it time_s, time_ms or time_min.")
    notices.warn(f"{table.path}: column {time.name} states no unit, and was taken as seconds.")
    return 1.0
