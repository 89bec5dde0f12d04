"""``dqpp.read_rates``: a file of rates, or of the times of beats or breaths, to a rate trace for each source."""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dqpp.errors import InputError
from dqpp.io.formats import wfdb
from dqpp.io.names import time_unit_s, words
from dqpp.io.sidecars.traces import Origin, check_rising, in_seconds, read_table, trace_times
from dqpp.io.table import Column, Table
from dqpp.io.text.layout import FOUND, Layout
from dqpp.io.time.timing import stamps
from dqpp.recording import Floats, Recording
from dqpp.validation import checks, notices
from dqpp.validation.rates import TrackedRates

Traces = dict[str, tuple[Floats, Floats]]
"""For each source, times in seconds and rates in bpm, both of shape ``(rows,)``."""

_RATE_NAME = re.compile(r"(.+?)(?:[\s_-]+[\[(]?|[\[(])(?:bpm|(?:1|beats|breaths)?/min)[\])]?", re.IGNORECASE)
_HZ_NAME = re.compile(r"(.+?)(?:[\s_-]+[\[(]?|[\[(])hz[\])]?", re.IGNORECASE)
_BEAT_WORDS = {"beat", "beats", "breaths", "peak", "peaks", "rpeaks", "qrs"}
_SAMPLE_WORDS = {"sample", "samples"}
_OTHER_WORDS = {"r", "time", "times", "timestamp", "t", *_SAMPLE_WORDS}
_NEIGHBOURS = 9
# Of the usual interval. A missed beat doubles one, and a false beat makes one of half or less.
_LONGEST, _SHORTEST = 1.75, 0.55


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
    origin = (recording.start_s, recording.clock_s) if recording else (0.0, None)
    if path.suffix.lower() in wfdb.ANNOTATED:
        if len(sources := list(columns or filter(None, [wfdb.ANNOTATED[path.suffix.lower()]]))) != 1:
            raise InputError(f"{path} holds the beats of one source. Say whose, as rate_columns='{{fetal:beats}}'.")
        return {sources[0]: _rate_of_beats(path, sources[0], origin[0] + wfdb.annotated_beats_s(path, fs))}
    table, beats = read_table(path, layout), {}
    if not any(_source(column) or _source(column, _HZ_NAME) for column in table.columns):
        beats = _labelled_beats(table, columns, origin) or {
            source: _beats_s(table, column, origin, fs, recording.fs if recording else None)
            for source, column in _beat_columns(table, columns, expected).items()
        }
    if beats:
        return {source: _rate_of_beats(path, source, times_s) for source, times_s in beats.items()}
    others, rows, times = trace_times(table, "time_s,fetal_bpm", origin, fs)
    if columns is None:
        chosen = _by_name(table, others, expected)
    else:
        chosen = {source: table.find(name, others) for source, name in columns.items()}
    traces, confidence, by_name = {}, {}, {column.name: column for column in others}
    for source, column in chosen.items():
        if time_unit_s(column.heading) == 1e-3:
            raise InputError(f"{path}: column {column.name} holds durations. Give rates in bpm, or the times of beats.")
        traces[source] = times, column.numbers()[rows] * (60 if _source(column, _HZ_NAME) else 1)
        if sure := by_name.get(f"{_source(column) or ''}_confidence"):
            confidence[source] = sure.numbers()[rows]
    return TrackedRates(traces, confidence)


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


def _rate_of_beats(path: Path, source: str, beats_s: Floats) -> tuple[Floats, Floats]:
    """Times and rates in bpm: one midway between each two beats, NaN where a beat seems missed or false."""
    beats_s = np.unique(beats_s)
    if len(beats_s) < 2:
        raise InputError(f"{path} has {len(beats_s)} {source} beat(s), too few for a rate. Give more, or none.")
    intervals = np.diff(beats_s)
    usual = np.median(sliding_window_view(np.pad(intervals, _NEIGHBOURS // 2, "reflect"), _NEIGHBOURS), axis=1)
    short = intervals < _SHORTEST * usual
    # A false beat cuts an interval in two, of which the longer part may look right.
    halves = (short[1:] | short[:-1]) & (intervals[1:] + intervals[:-1] < 1.15 * usual[1:])
    wrong = short | (intervals > _LONGEST * usual) | np.r_[halves, False] | np.r_[False, halves]
    bpm = np.where(wrong, np.nan, 60 / intervals)
    return np.r_[beats_s[0], beats_s[:-1] + intervals / 2, beats_s[-1]], np.r_[bpm[0], bpm, bpm[-1]]


def _labelled_beats(table: Table, chosen: Mapping[str, str] | None, origin: Origin) -> dict[str, Floats]:
    """Each source's beats in seconds, if the rows are a time and a source, as ``beats.csv`` has them."""
    labels = next((c for c in table.columns if c.is_label and words(c.name) in (["source"], ["sources"])), None)
    if not labels or not (time := table.clock()):
        return {}
    texts = np.array([text.lower() for text in labels.texts])
    rows = np.flatnonzero(texts != "")
    if (bare := np.isfinite(time.values) & (texts == "")).any():
        raise InputError(f"{table.path} has a beat without a source on {table.place(bare.argmax())}. Name its source.")
    times_s = in_seconds(table, time, stamps(table, time, rows), origin)
    present = list(dict.fromkeys(texts[rows]))
    found = {}
    for source, label in (chosen or {str(label): label for label in present}).items():
        if label.lower() not in present:
            raise InputError(f"{table.path} has no beats of {label!r}. {notices.choices(label, present)}")
        check_rising(table, time, rows[is_its := texts[rows] == label.lower()])
        found[source] = times_s[is_its]
    return found


def _lists_beats(column: Column, alone: bool) -> bool:
    if re.search(r"bpm|/\s*min|per.min", column.heading, re.IGNORECASE):
        return False
    steps = column.steps()
    in_time = (time_unit_s(column.heading) or 2) <= 1 or column.is_time()
    says_so = in_time or bool((_BEAT_WORDS | _SAMPLE_WORDS).intersection(words(column.heading)))
    return (says_so or alone) and bool(np.sum(steps > 0) > 0.9 * len(steps))


def _beat_columns(table: Table, chosen: Mapping[str, str] | None, expected: Sequence[str]) -> dict[str, Column]:
    """Each source's column, if the table has columns of beats."""
    numeric = [c for c in table.columns if not c.is_label and (c.unit_s() or not c.count_step())]
    listed = [column for column in numeric if _lists_beats(column, alone=len(numeric) == 1)]
    found = {source: table.find(name, table.columns) for source, name in (chosen or {}).items() if listed}
    for column in listed if chosen is None and listed == numeric else ():
        whose = [
            word for word in words(column.name) if word not in _BEAT_WORDS | _OTHER_WORDS and not time_unit_s(word)
        ]
        source = "_".join(whose) if whose and not column.name.isdecimal() else "".join(expected[: len(expected) == 1])
        if not source or source in found or len(whose) > 2:
            raise InputError(
                f"{table.path} seems to list beats, but column {column.name} does not say whose. Call it "
                f"<source>_beats_s, or add rate_columns='{{SOURCE:{column.name}}}'."
            )
        found[source] = column
    return found if set(found.values()) <= set(listed) else {}


def _beats_s(table: Table, column: Column, origin: Origin, fs: float | None, recorded_fs: float | None) -> Floats:
    rows = np.flatnonzero(np.isfinite(column.numbers()))
    check_rising(table, column, rows)
    if _SAMPLE_WORDS.isdisjoint(words(column.heading)) and (column.unit_s() or not fs):
        return in_seconds(table, column, column.values[rows], origin)
    if not (fs := fs or table.fs or recorded_fs):
        raise InputError(f"{table.path}: column {column.name} counts samples. Give their rate as rates_fs=HZ.")
    return origin[0] + column.values[rows] / fs
