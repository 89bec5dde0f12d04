"""Recordings and rates that come as pandas tables."""

import re
from typing import Any

import numpy as np

from dqpp.errors import InputError
from dqpp.recording import Floats, Recording, is_table
from dqpp.result import Result
from dqpp.validation import notices

_TIME = re.compile(r"(?:t|time|timestamps?|(?=sec|min))[\s_\[(]*(s|secs?|seconds|ms|us|min|minutes)?[\])]?", re.I)
_UNITS_S = {"ms": 1e-3, "us": 1e-6, "min": 60.0, "minutes": 60.0}
_ON_GRID = 0.2  # of a sampling period
_MOST_MISSING = 100  # times the rows that are there


def as_recording(frame: Any, fs: float | None) -> Recording:
    """A channel for each column of numbers. A time column or index gives the start and, without ``fs``, the rate."""
    time_s, columns = _split(frame)
    if not columns:
        raise InputError("The DataFrame has no column of numbers beside its times. Give one for each channel.")
    samples, start_s = np.stack(list(columns.values())), 0.0 if time_s is None else float(time_s[0])
    if fs is None:
        if time_s is None:
            raise InputError("The DataFrame has no time_s column or time index. Add its rate, for example fs=100.")
        places, fs = _grid(time_s)
        rows, samples = samples, np.full((len(samples), places[-1] + 1), np.nan)
        samples[:, places] = rows
    return Recording(samples, fs, list(columns), start_s=start_s, copy=False)


def as_rates(rates: Any) -> Any:
    """A `Track`, or a DataFrame of times and ``<source>_bpm`` columns, as pairs by source. All else stays as it is."""
    if isinstance(rates, Result):
        rates = rates.to_dataframe()
    if not is_table(rates):
        return rates
    time_s, columns = _split(rates)
    traces = {name.removesuffix("_bpm"): (time_s, bpm) for name, bpm in columns.items() if name.endswith("_bpm")}
    if time_s is None or not traces:
        raise InputError("The table of rates cannot be used. Give it the columns time_s and <source>_bpm.")
    return traces


def _split(frame: Any) -> tuple[Floats | None, dict[str, Floats]]:
    """The times in seconds if there are any, and the other columns of numbers."""
    if not len(frame) or len({str(name).strip() for name in frame.columns}) < frame.shape[1]:
        raise InputError("The DataFrame is empty, or has a column's name twice. Give rows, and different names.")
    clocks = [own for own in (*(frame[name] for name in frame), frame.index.to_series()) if _is_clock(own)]
    numbers = {str(name).strip(): own for name, own in frame.items() if own.dtype.kind in "fiu" and not _is_clock(own)}
    columns = {name: own.to_numpy(dtype=float, na_value=np.nan) for name, own in numbers.items()}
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
