"""Recordings and rates that come as pandas tables."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dqpp.errors import InputError
from dqpp.recording import Floats, Recording, is_table
from dqpp.result import Result
from dqpp.validation import checks, notices
from dqpp.validation.rates import TrackedRates, in_bpm

_TIME = re.compile(r"(?:t|time|timestamps?|(?=sec|min))[\s_\[(]*(s|secs?|seconds|ms|us|min|minutes)?[\])]?", re.I)
_UNITS_S = {"ms": 1e-3, "us": 1e-6, "min": 60.0, "minutes": 60.0}
_TO_BPM = {"bpm": 1, "hz": 60}
_ON_GRID = 0.2  # of a sampling period
_LEAST_GAP = 1.5  # usual steps
_PACE_ROWS, _SAME_PACE = 200, 0.25
_MOST_MISSING = 100  # times the rows that are there


def as_recording(frame: Any, fs: float | None) -> Recording:
    """A channel for each column of numbers. Its times give the start, the gaps and, without ``fs``, the rate."""
    time_s, columns = _split(frame)
    if not columns:
        raise InputError("The DataFrame has no column of numbers beside its times. Give one for each channel.")
    samples, start_s = np.stack(list(columns.values())), 0.0 if time_s is None else float(time_s[0])
    if fs is None:
        if time_s is None:
            raise InputError("The DataFrame has no time_s column or time index. Add its rate, for example fs=100.")
        places, fs = _grid(time_s)
    else:
        places = np.arange(len(frame)) if time_s is None else _places_with_gaps(time_s, checks.positive("fs", fs))
    rows, samples = samples, np.full((len(samples), places[-1] + 1), np.nan)
    samples[:, places] = rows
    return Recording(samples, fs, list(columns), start_s=start_s, copy=False)


def as_rates(rates: Any) -> Any:
    """A `Track`, or a DataFrame of times and ``<source>_bpm`` or ``_hz`` columns, as pairs in bpm by source."""
    if isinstance(rates, Result):
        rates = rates.to_dataframe()
    if not is_table(rates):
        return in_bpm(rates) if isinstance(rates, Mapping) else rates
    time_s, columns = _split(rates)
    parts = [(*name.rpartition("_")[::2], values) for name, values in columns.items()]
    bpm = {source: values * _TO_BPM[unit.lower()] for source, unit, values in parts if unit.lower() in _TO_BPM}
    if time_s is None or not bpm:
        raise InputError("The table of rates cannot be used. Give it the columns time_s and <source>_bpm.")
    confidence = {source: values for source, unit, values in parts if unit == "confidence"}
    return TrackedRates({source: (time_s, values) for source, values in bpm.items()}, confidence)


def _split(frame: Any) -> tuple[Floats | None, dict[str, Floats]]:
    """The times in seconds if there are any, and the other columns of numbers."""
    if not len(frame) or len({str(name).strip() for name in frame.columns}) < frame.shape[1]:
        raise InputError("The DataFrame is empty, or has a column's name twice. Give rows, and different names.")
    clocks = list(filter(_is_clock, [*(frame[name] for name in frame), frame.index.to_series()]))
    numbers = [column for _, column in frame.items() if column.dtype.kind in "fiu" and not _is_clock(column)]
    columns = {str(column.name).strip(): column.to_numpy(dtype=float, na_value=np.nan) for column in numbers}
    return _seconds(clocks[0]) if clocks else None, columns


def _is_clock(column: Any) -> bool:
    if column.dtype.kind in "mM":
        return True
    named = column.dtype.kind in "fiu" and _TIME.fullmatch(str(column.name).strip())
    return bool(named and (str(column.name) != "T" or column.is_monotonic_increasing))  # T may be a temperature


def _seconds(column: Any) -> Floats:
    if column.dtype.kind in "mM":
        time_s = (column - column.iloc[0] if column.dtype.kind == "M" else column).dt.total_seconds().to_numpy()
    else:
        named = _TIME.fullmatch(str(column.name).strip())
        if not (unit := (named and named[1]) or ""):
            notices.warn(f"Column {column.name} states no unit, and was taken as seconds. If it is, call it time_s.")
        time_s = column.to_numpy(dtype=float, na_value=np.nan) * _UNITS_S.get(unit.lower(), 1.0)
    if not np.isfinite(time_s).all() or (np.diff(time_s) < 0).any():
        raise InputError("The DataFrame's times are missing or run backwards. Drop those rows, or sort them.")
    return np.asarray(time_s)


def _places_with_gaps(time_s: Floats, fs: float) -> np.ndarray:
    """Each row's sample number. Times may be rounded or come in bursts, so a gap is a delay that lasts."""
    rows, lag = np.arange(len(time_s)), min(_PACE_ROWS, len(time_s) // 10 + 1)
    if lag >= len(rows) or not (pace_s := np.median(time_s[lag:] - time_s[:-lag]) / lag):
        return rows
    # If the times run at another rate than fs, or are in another unit, their own pace tells how many rows are missing.
    late = time_s * (fs if abs(pace_s * fs - 1) < _SAME_PACE else 1 / pace_s) - rows
    least, steps = np.minimum.accumulate(late[::-1])[::-1], np.diff(time_s)
    after = 1 + np.flatnonzero(steps > _LEAST_GAP * np.median(steps[steps > 0]))
    missing = np.zeros(len(rows), int)
    missing[after] = np.round(least[after] - least[np.maximum(after - lag, np.r_[0, after][:-1])])
    if missing.sum() > _MOST_MISSING * len(rows):
        raise InputError("The DataFrame's times are nearly all gaps. Check them, or drop that column.")
    return np.asarray(rows + np.cumsum(missing))


def _grid(time_s: Floats) -> tuple[np.ndarray, float]:
    """Each row's sample number, and the rate. The times may have gaps, or else be rounded."""
    steps, span_s = np.diff(time_s), time_s[-1] - time_s[0]
    if span_s > 0:
        usual_s = np.median(steps[steps > 0])
        counts, places = np.round(steps / usual_s), np.arange(len(time_s))
        exact = counts.min() > 0 and np.abs(steps / usual_s - counts).max() < _ON_GRID and np.mean(counts == 1) > 0.9
        if exact and counts.sum() < _MOST_MISSING * len(time_s):
            places = np.r_[0, np.cumsum(counts)].astype(int)
        fs = float(places[-1] / span_s)
        if np.abs(time_s - time_s[0] - places / fs).max() <= 1.01 * usual_s:
            return places, round(fs) if abs(round(fs) / fs - 1) * span_s < 0.6 * usual_s else fs
    raise InputError(
        "The DataFrame's times are not evenly spaced. Give its rate as fs=, or save it as CSV for dqpp.read, "
        "which mends jitter and gaps."
    )
