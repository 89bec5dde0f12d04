"""``dqpp.read_rates``: a file to a rate trace for each source."""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

from dqpp.errors import InputError
from dqpp.io.formats import wfdb
from dqpp.io.names import time_unit_s
from dqpp.io.sidecars.beat_rates import beat_times, rate_of_beats
from dqpp.io.sidecars.traces import Origin, read_table, trace_times
from dqpp.io.table import Column, Table
from dqpp.io.text.layout import FOUND, Layout
from dqpp.recording import Floats, Recording
from dqpp.validation import checks
from dqpp.validation.rates import TrackedRates

Traces = dict[str, tuple[Floats, Floats]]
"""For each source, times in seconds and rates in bpm, both of shape ``(rows,)``."""

_RATE_NAME = re.compile(r"(.+?)(?:[\s_-]+[\[(]?|[\[(])(?:bpm|(?:1|beats|breaths)?/min)[\])]?", re.IGNORECASE)
_HZ_NAME = re.compile(r"(.+?)(?:[\s_-]+[\[(]?|[\[(])hz[\])]?", re.IGNORECASE)


def read_rates(
    path: str | os.PathLike[str],
    columns: Mapping[str, str] | None = None,
    *,
    recording: Recording | None = None,
    fs: float | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
) -> Traces:
    """Read a table of times and rates in bpm, or the times of beats, in the form that `separate` takes.

    Args:
        path: The file.
        columns: For each source, the name of its column. By default the ``<source>_bpm`` or ``_hz`` columns.
        recording: What the rates belong to. Clock times and dates are put on its clock if it has one, and otherwise
            count from their first row.
        fs: The rows a second, in place of a time column, or the sampling rate of beats given as sample numbers.
        delimiter: As for `read`.
        decimal: As for `read`.
        header_line: As for `read`.

    Raises:
        InputError: The file cannot be read, or leaves its times or its sources in doubt.
    """
    layout = Layout.checked(delimiter, decimal, header_line)
    return read_traces(Path(path), columns, expected=(), recording=recording, fs=fs, layout=layout)


def read_traces(
    path: Path,
    columns: Mapping[str, str] | None,
    expected: Sequence[str],
    *,
    recording: Recording | None = None,
    fs: float | None = None,
    layout: Layout = FOUND,
) -> Traces:
    """As `read_rates`, but a file without ``_bpm`` columns may instead have one named after each expected source."""
    fs = None if fs is None else checks.positive("rates_fs", fs)
    if path.suffix.lower() in wfdb.ANNOTATED:
        source, start_s = _annotated_source(path, columns), Origin.of(recording).start_s
        return {source: rate_of_beats(path, source, start_s + wfdb.annotated_beats_s(path, fs))}
    table = read_table(path, layout)
    if not any(_source(own) or _source(own, _HZ_NAME) for own in table.columns) and (
        beats := beat_times(table, columns, expected, recording, fs)
    ):
        return {source: rate_of_beats(path, source, times_s) for source, times_s in beats.items()}
    others, rows, times = trace_times(table, "time_s,fetal_bpm", Origin.of(recording), fs)
    if columns is None:
        chosen = _by_name(table, others, expected)
    else:
        chosen = {source: table.find(name, others) for source, name in columns.items()}
    for column in chosen.values():
        if time_unit_s(column.heading) == 1e-3:
            raise InputError(f"{path}: column {column.name} holds durations. Give rates in bpm, or the times of beats.")
    bpm = {source: own.numbers()[rows] * (60 if _source(own, _HZ_NAME) else 1) for source, own in chosen.items()}
    sure = {own.name.removesuffix("_confidence"): own for own in others if own.name.endswith("_confidence")}
    confidence = {
        source: sure[name].numbers()[rows] for source, own in chosen.items() if (name := _source(own) or "") in sure
    }
    return TrackedRates({source: (times, values) for source, values in bpm.items()}, confidence)


def _annotated_source(path: Path, columns: Mapping[str, str] | None) -> str:
    sources = list(columns or filter(None, [wfdb.ANNOTATED[path.suffix.lower()]]))
    if len(sources) != 1:
        raise InputError(f"{path} holds the beats of one source. Say whose, as rate_columns='{{fetal:beats}}'.")
    return sources[0]


def _source(column: Column, pattern: re.Pattern[str] = _RATE_NAME) -> str | None:
    """Whose rate a column holds, if its name or its unit says that it holds one."""
    for heading in (column.name, column.heading):
        if match := pattern.fullmatch(unicodedata.normalize("NFKC", heading)):
            return match[1].lower()
    return None


def _by_name(table: Table, others: Sequence[Column], expected: Sequence[str]) -> dict[str, Column]:
    chosen: dict[str, Column] = {}
    for pattern in (_RATE_NAME, _HZ_NAME):  # beside rates in bpm, a column in Hz may be anything
        for column in others:
            if (source := _source(column, pattern)) and chosen.setdefault(source, column) is not column:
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
