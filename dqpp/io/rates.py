"""``dqpp.read_rates``: a file to a rate trace for each source."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from dqpp.errors import InputError
from dqpp.io.table import Column, Table, read_table
from dqpp.io.traces import trace_times
from dqpp.recording import Floats

Traces = dict[str, tuple[Floats, Floats]]
"""For each source, times in seconds and rates in bpm, both of shape ``(rows,)``."""

_RATE_NAME = re.compile(r"(.+?)[\s_-]+[\[(]?bpm[\])]?", re.IGNORECASE)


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
    others, rows, times = trace_times(table, "time_s,fetal_bpm", None)
    if columns is None:
        chosen = _by_name(table, others, expected)
    else:
        chosen = {source: table.find(name, others) for source, name in columns.items()}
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
