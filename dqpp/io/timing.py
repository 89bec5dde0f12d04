"""Decide a table's sampling rate and where its rows lie in time. Nothing is guessed without a word."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dqpp import notices
from dqpp.errors import InputError
from dqpp.io import columns
from dqpp.io.grid import Grid, UnevenError, fit_grid
from dqpp.io.table import Column, Table

_AGREEMENT = 1e-3
# Stamps without a unit are taken as seconds only where that gives a rate that physiological signals are sampled at.
_PLAUSIBLE_HZ = (10.0, 20_000.0)


@dataclass(frozen=True, eq=False)
class Timing:
    """Row ``rows[n]`` of the table is sample ``index[n]`` of a recording at ``fs`` Hz that starts at ``start_s``."""

    rows: NDArray[np.int64]
    index: NDArray[np.int64]
    fs: float
    start_s: float = 0.0


def find_timing(table: Table, fs: float | None) -> Timing:
    """Time the rows by their stamps. A given ``fs`` wins over them, but their gaps are kept."""
    clock = columns.clock(table)
    if clock is None:
        if fs is None:
            raise InputError(f"{table.path} has no time column. Add its sampling rate, for example fs=100.")
        return _by_order(table, fs)
    rows = filled_rows(table)
    try:
        grid = _grid(table, clock, rows)
    except InputError as error:
        if fs is None:
            raise InputError(f"{error} To ignore the time column, add the sampling rate, for example fs=100.") from None
        notices.warn(f"{table.path}: column {clock.name} is not a usable clock. Rows were taken in order at {fs:g} Hz.")
        return _by_order(table, fs)

    first, unit_s = clock.values[rows[0]], columns.unit_s(clock)
    if fs is None:
        unit_s = _unit_without_fs(table, clock, grid)
        fs = grid.rate_hz(unit_s)
        if grid.is_patchy:
            notices.warn(
                f"{table.path}: column {clock.name} gives {fs:g} Hz with many short gaps. "
                "If its stamps are only rounded, add the true sampling rate as fs=HZ."
            )
        return Timing(rows, grid.index, fs, first * unit_s)
    for unit in [unit_s] if unit_s else columns.UNITS_S.values():
        if abs(grid.rate_hz(unit) / fs - 1) <= _AGREEMENT:
            return Timing(rows, grid.index, fs, first * unit)
    if unit_s or grid.rate_hz(1.0) != 1:  # a counter under the name `time` disagrees with nothing
        says = f"{grid.rate_hz(unit_s or 1.0):g} Hz{'' if unit_s else ' if it is in seconds'}"
        notices.warn(f"{table.path}: column {clock.name} gives {says}, but fs={fs:g} was given and is used.")
    # Frequent gaps on a grid that the user has overruled come from that grid, not from lost samples.
    return Timing(rows, np.arange(len(rows)) if grid.is_patchy else grid.index, fs, first * (unit_s or 0.0))


def filled_rows(table: Table) -> NDArray[np.int64]:
    """The rows that are not blank."""
    return np.flatnonzero(np.any([~np.isnan(column.values) for column in table.columns], axis=0))


def stamps(table: Table, clock: Column, rows: NDArray[np.int64]) -> NDArray[np.float64]:
    """The stamps of those rows, if each has one."""
    values = clock.numbers()[rows]
    if (blank := ~np.isfinite(values)).any():
        line = table.first_line + rows[blank.argmax()]
        raise InputError(f"{table.path} has no time in column {clock.name} on line {line}. Add it or remove the line.")
    return values


def _grid(table: Table, clock: Column, rows: NDArray[np.int64]) -> Grid:
    try:
        return fit_grid(stamps(table, clock, rows))
    except UnevenError as error:
        line = table.first_line + rows[error.row]
        raise InputError(f"{table.path}: the times in column {clock.name} {error} (see line {line}).") from None


def _unit_without_fs(table: Table, clock: Column, grid: Grid) -> float:
    unit_s, as_seconds = columns.unit_s(clock), grid.rate_hz(1.0)
    if as_seconds == 1 and unit_s in (None, 1.0):
        raise InputError(
            f"{table.path}: column {clock.name} goes up by 1 a row, so it may count samples rather than time. "
            "Add the sampling rate, for example fs=100."
        )
    if unit_s:
        return unit_s
    if _PLAUSIBLE_HZ[0] <= as_seconds <= _PLAUSIBLE_HZ[1]:
        notices.warn(
            f"{table.path}: column {clock.name} states no unit. As seconds it gives {as_seconds:g} Hz, used here."
        )
        return 1.0
    raise InputError(
        f"{table.path}: column {clock.name} states no unit. In seconds it gives {as_seconds:g} Hz, in milliseconds "
        f"{grid.rate_hz(1e-3):g} Hz. Add the right rate as fs=HZ, or call the column time_s or time_ms."
    )


def _by_order(table: Table, fs: float) -> Timing:
    """One sample a row, blank rows included, unless a counter shows which samples are there."""
    rows = filled_rows(table)
    for counter in filter(columns.is_counter, table.columns):
        counts = counter.values[rows]
        steps = np.diff(counts)
        # A counter that starts again is followed round, taking its highest value for its last.
        steps[steps < 0] += np.ptp(counts) + 1
        if (steps >= 1).all() and (steps == steps.round()).all() and steps.sum() <= 10 * len(rows):
            return Timing(rows, np.r_[0, np.cumsum(steps)].astype(np.int64), fs)
    every = np.arange(len(table.columns[0].values))
    return Timing(every, every, fs)
