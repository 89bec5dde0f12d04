"""Rates from the times of beats or breaths."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dqpp.errors import InputError
from dqpp.io.names import time_unit_s, words
from dqpp.io.sidecars.traces import Origin, check_rising, in_seconds
from dqpp.io.table import Column, Table
from dqpp.io.time.timing import stamps
from dqpp.recording import Floats, Recording
from dqpp.validation import notices

_BEAT_WORDS = {"beat", "beats", "breaths", "peak", "peaks", "rpeaks", "qrs"}
_SAMPLE_WORDS = {"sample", "samples"}
_OTHER_WORDS = {"r", "time", "times", "timestamp", "t", *_SAMPLE_WORDS}
_NEIGHBOURS = 9
# Of the usual interval. A missed beat doubles one, and a false beat makes one of half or less.
_LONGEST, _SHORTEST = 1.75, 0.55


def rate_of_beats(path: Path, source: str, beats_s: Floats) -> tuple[Floats, Floats]:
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


def beat_times(
    table: Table,
    chosen: Mapping[str, str] | None,
    expected: Sequence[str],
    recording: Recording | None,
    fs: float | None,
) -> dict[str, Floats]:
    """Each source's beats in seconds, if the table lists beats. ``fs`` is for those given as sample numbers."""
    if (labels := _labels(table)) and (time := table.clock()):
        return _by_label(table, time, labels, chosen, recording)
    numeric = [column for column in table.columns if not column.is_label]
    numeric = [column for column in numeric if column.unit_s() or not column.count_step()]
    listed = [column for column in numeric if _lists_beats(column, alone=len(numeric) == 1)]
    if chosen is not None:
        found = {source: [c for c in listed if c is table.find(name, table.columns)] for source, name in chosen.items()}
        picked = {source: beats[0] for source, beats in found.items()} if all(found.values()) else {}
    else:
        picked = _by_name(table, listed, expected) if listed and len(listed) == len(numeric) else {}
    return {source: _seconds(table, column, recording, fs) for source, column in picked.items()}


def _labels(table: Table) -> Column | None:
    named = (column for column in table.columns if column.is_label and words(column.name) in (["source"], ["sources"]))
    return next(named, None)


def _by_label(
    table: Table, time: Column, labels: Column, chosen: Mapping[str, str] | None, recording: Recording | None
) -> dict[str, Floats]:
    """Rows of a time and a source, as ``beats.csv`` has them."""
    texts = np.array([text.lower() for text in labels.texts])
    rows = np.flatnonzero(texts != "")
    if (bare := np.isfinite(time.values) & (texts == "")).any():
        raise InputError(f"{table.path} has a beat without a source on {table.place(bare.argmax())}. Name its source.")
    times_s = in_seconds(table, time, stamps(table, time, rows), Origin.of(recording))
    present = list(dict.fromkeys(texts[rows]))
    found = {}
    for source, label in (chosen or {str(label): label for label in present}).items():
        if label.lower() not in present:
            raise InputError(f"{table.path} has no beats of {label!r}. {notices.choices(label, present)}")
        check_rising(table, time, rows[own := texts[rows] == label.lower()])
        found[source] = times_s[own]
    return found


def _lists_beats(column: Column, alone: bool) -> bool:
    heading = column.heading
    if re.search(r"bpm|/\s*min|per.min", heading, re.IGNORECASE):
        return False
    values = column.values[np.isfinite(column.values)]
    in_time = (time_unit_s(heading) or 2) <= 1 or column.is_time()
    says_so = in_time or bool((_BEAT_WORDS | _SAMPLE_WORDS).intersection(words(heading)))
    return (says_so or alone) and len(values) > 1 and bool(np.mean(values[1:] > values[:-1]) > 0.9)


def _by_name(table: Table, listed: Sequence[Column], expected: Sequence[str]) -> dict[str, Column]:
    found = {}
    for column in listed:
        own = [word for word in words(column.name) if word not in _BEAT_WORDS | _OTHER_WORDS and not time_unit_s(word)]
        source = "_".join(own) if own and not column.name.isdecimal() else "".join(expected[: len(expected) == 1])
        if not source or source in found or len(own) > 2:
            raise InputError(
                f"{table.path} seems to list beats, but column {column.name} does not say whose. Call it "
                f"<source>_beats_s, or add rate_columns='{{SOURCE:{column.name}}}'."
            )
        found[source] = column
    return found


def _seconds(table: Table, column: Column, recording: Recording | None, fs: float | None) -> Floats:
    rows = np.flatnonzero(np.isfinite(column.numbers()))
    check_rising(table, column, rows)
    counted = _SAMPLE_WORDS.intersection(words(column.heading))
    if not counted and not (fs and not column.unit_s()):
        return in_seconds(table, column, column.values[rows], Origin.of(recording))
    if not (fs := fs or table.fs or (recording.fs if recording else None)):
        raise InputError(f"{table.path}: column {column.name} counts samples. Give their rate as rates_fs=HZ.")
    return Origin.of(recording).start_s + column.values[rows] / fs
