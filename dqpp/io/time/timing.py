"""Decide a sheet's sampling rate and where its rows lie in time. Nothing is guessed without a word."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.io.table import Column, Sheet, Table
from dqpp.io.time.clocks import has_date
from dqpp.io.time.grid import Grid, Ints, Mask, UnevenError, fit_grid, resampled, roundest, steps_of, unwrap, with_gaps
from dqpp.recording import Floats
from dqpp.validation import notices

AGREEMENT = 1e-3
"""Two sampling rates that differ by a smaller share are the same."""

# Stamps without a unit are given one only where that gives a rate that physiological signals are sampled at.
_PLAUSIBLE_HZ = (10.0, 20_000.0)
_POSSIBLE_HZ = (0.5, 50_000.0)
_BARE_UNITS = {"seconds": 1.0, "milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
_TICKS = {"tic", "tics", "tick", "ticks", "count", "counts"}
_VAGUE = 0.005
# How far a computer's clock, read as packets arrive, may be from the device's own.
_LOOSE_AGREEMENT = 0.02


@dataclass(frozen=True, eq=False)
class Timing:
    """The rows marked in ``used`` are the samples marked in ``present``, at ``fs`` Hz. None marks all.

    With ``uneven``, the arguments of `resampled`, they lie between samples instead.
    """

    fs: float
    start_s: float = 0.0
    clock_s: float | None = None
    used: Mask | None = None
    present: Mask | None = None
    uneven: tuple[Floats, float] | None = None

    def placed(self, table: Table) -> Floats:
        """The columns' values at their places in time. Without gaps they are there already, which halves the memory."""
        rows = [column.numbers() for column in table.columns]
        length = len(table.lines) if self.present is None else len(self.present)
        if self.uneven:
            length = int(self.uneven[0][-1] + 1e-6) + 1
        elif table.data is not None and self.used is None and length == len(table.lines):
            return np.ascontiguousarray(table.data)
        limits.check_values(table.path, len(rows), length)
        data = np.full((len(rows), length), np.nan)
        for row, values in zip(data, rows, strict=True):
            values = values if self.used is None else values[self.used]
            row[... if self.present is None else self.present] = (
                resampled(values, *self.uneven) if self.uneven else values
            )
        return data


def find_timing(sheet: Sheet, clock: Column | None, fs: float | None) -> Timing:
    """Time the rows by their stamps. A given ``fs`` wins over them, but their gaps are kept."""
    path, stated, is_nominal = sheet.path, sheet.fs, sheet.chunk_rows > 0
    counters = [c for c in sheet.columns if c is not clock and not c.is_time() and c.count_step()]
    # A device that states its rate and counts its samples knows them better than the computer that stamped them.
    if clock is None or (stated and not is_nominal and counters):
        timing = _by_order(sheet, counters, settled_rate(path, stated, fs))
        return _compared_with(clock, sheet, timing) if clock else timing
    try:
        used, first, grid = _grid(sheet, clock, may_resample=not fs and (is_nominal or not stated))
    except InputError as error:
        if not (fs or stated):
            raise InputError(f"{error} To ignore the time column, add the sampling rate, for example fs=100.") from None
        fs = settled_rate(path, stated, fs)
        notices.warn(f"{error} It is not a usable clock, so rows were taken in order at {fs:g} Hz.")
        return _by_order(sheet, counters, fs)

    if grid.doubt:
        notices.warn(f"{path}: the times in column {clock.name} {grid.doubt}.")
    unit_s = clock.unit_s()
    present: Mask | None = grid.present
    if fs is None and stated and unit_s and grid.rate_hz(1.0) != 1:
        off = abs(grid.rate_hz(unit_s) / stated - 1)
        if off > (_LOOSE_AGREEMENT if is_nominal else AGREEMENT):
            notices.warn(
                f"{path} states {stated:g} Hz, but column {clock.name} gives {grid.rate_hz(unit_s):g} Hz, which is "
                "used. Choose with fs=HZ."
            )
        stated = None if is_nominal or off > AGREEMENT else stated
    if fs or stated:
        present, unit_s = _at_rate(sheet, clock, grid, fs := fs or stated or 0.0)
    else:
        fs = grid.rate_hz(unit_s := _unit_without_fs(sheet, clock, grid))
        _warn_of_doubtful_rate(sheet, clock, grid, fs)
    uneven = None
    if grid.uneven is not None:
        fs = roundest(fs, 0.02)
        present, uneven = None, ((grid.uneven - grid.start) * unit_s * fs, grid.pause * unit_s * fs)
        notices.warn(
            f"{path}: the times in column {clock.name} are not evenly spaced, so the rows were resampled to {fs:g} Hz. "
            "If only the stamps are uneven, add the true rate as fs=HZ."
        )
    start_s, clock_s = (0.0, first) if clock.is_clock else (first * unit_s, sheet.clock_s)
    if is_nominal:  # the line through all stamps, turned about its middle where its rate was rounded
        start_s = round(grid.start + (len(grid.present) - 1) / 2 * (grid.step - 1 / grid.rate_hz(1.0)), 6)
    return Timing(fs, start_s, None if has_date(start_s) else clock_s, used, present, uneven)


def settled_rate(path: Path, stated: float | None, given: float | None) -> float:
    """The rate that was given, with a warning if the file states another, or else the file's."""
    stated = stated if stated and 0 < stated < np.inf else None
    if stated and given and abs(stated / given - 1) > AGREEMENT:
        notices.warn(f"{path} states {stated:g} Hz, but fs={given:g} was given and is used.")
    if not (fs := given or stated):
        raise InputError(f"{path} has no time column and states no sampling rate. Add one, for example fs=100.")
    return fs


def filled_rows(columns: Sequence[Column]) -> Mask:
    return np.asarray(np.any([~np.isnan(column.values) for column in columns], axis=0))


def stamps(table: Table, clock: Column, rows: Ints) -> Floats:
    """The stamps of those rows, if each has one."""
    values = clock.numbers()[rows]
    if (blank := ~np.isfinite(values)).any():
        place = table.place(rows[blank.argmax()])
        raise InputError(f"{table.path} has no time in column {clock.name} on {place}. Add it or remove the line.")
    return values


def _marks(sheet: Sheet, column: Column) -> tuple[Table, Mask | None, Floats]:
    """A clock or a counter, the rows in which it has a value, unless it has in all, and those values."""
    table = sheet.read([column])
    if (used := np.isfinite(values := table.columns[0].numbers())).all():
        return table, None, values
    whole = sheet.read([column, *(other for other in sheet.columns if other is not column and not other.is_label)])
    stamps(whole, whole.columns[0], np.flatnonzero(filled_rows(whole.columns)))
    return table, used, values[used]


def _grid(sheet: Sheet, clock: Column, may_resample: bool) -> tuple[Mask | None, float, Grid]:
    """The rows that are used, the first stamp, and the grid."""
    table, used, values = _marks(sheet, clock)
    try:
        grid = fit_grid(unwrap(values), sheet.chunk_rows, may_resample)
    except UnevenError as error:
        place = table.place(error.row if used is None or not len(values) else np.flatnonzero(used)[error.row])
        raise InputError(f"{table.path}: the times in column {clock.name} {error} (see {place}).") from None
    return used, float(values[0]), grid


def _at_rate(table: Table, clock: Column, grid: Grid, fs: float) -> tuple[Mask, float]:
    """The samples that are present under a rate that is not the stamps', and their unit, or 0 if none fits."""
    unit_s = clock.unit_s()
    for unit in [unit_s] if unit_s else names.UNITS_S.values():
        if abs(grid.rate_hz(unit) / fs - 1) <= AGREEMENT:
            return grid.present, unit
    if unit_s or grid.rate_hz(1.0) != 1:  # a counter under the name `time` disagrees with nothing
        says = f"{grid.rate_hz(unit_s or 1.0):g} Hz{'' if unit_s else ' if it is in seconds'}"
        notices.warn(f"{table.path}: column {clock.name} gives {says}, but fs={fs:g} is used.")
    # Frequent gaps on a grid that the user has overruled come from that grid, not from lost samples.
    return grid.present[grid.present] if grid.is_patchy else grid.present, unit_s or 0.0


def _unit_without_fs(table: Table, clock: Column, grid: Grid) -> float:
    unit_s, as_seconds = clock.unit_s(), grid.rate_hz(1.0)
    if as_seconds == 1 and unit_s in (None, 1.0) and not clock.is_clock:
        raise InputError(
            f"{table.path}: column {clock.name} goes up by 1 a row, so it may count samples rather than time. "
            "Add the sampling rate, for example fs=100."
        )
    if unit_s:
        return unit_s
    # The first unit that gives a sample a second or more must give a plausible rate: 4 Hz is as likely as 4 kHz.
    name, unit_s = next((pair for pair in _BARE_UNITS.items() if grid.rate_hz(pair[1]) >= 1), ("seconds", 1.0))
    said = f"{table.path}: column {clock.name} states no unit."
    if _PLAUSIBLE_HZ[0] <= grid.rate_hz(unit_s) <= _PLAUSIBLE_HZ[1] and _TICKS.isdisjoint(names.words(clock.name)):
        notices.warn(f"{said} As {name} it gives {grid.rate_hz(unit_s):g} Hz, used here.")
        return unit_s
    raise InputError(
        f"{said} In seconds it gives {as_seconds:g} Hz, in milliseconds {grid.rate_hz(1e-3):g} Hz. "
        "Add the right rate as fs=HZ, or call the column time_s or time_ms."
    )


def _warn_of_doubtful_rate(table: Table, clock: Column, grid: Grid, fs: float) -> None:
    gives = f"{table.path}: column {clock.name} gives {fs:g} Hz"
    if grid.error > _VAGUE * grid.step:
        notices.warn(f"{gives}, but its stamps are too few and too coarse to be sure. Add the true rate as fs=HZ.")
    if grid.is_patchy:
        notices.warn(f"{gives} with many short gaps. If its stamps are only rounded, add the true rate as fs=HZ.")
    if not _POSSIBLE_HZ[0] <= fs <= _POSSIBLE_HZ[1]:
        notices.warn(f"{gives}, which is unusual. Check its unit, or add the true rate as fs=HZ.")
    times = [c for c in table.columns if c.is_time() and len(c.values) and np.isfinite(c.values).all()]
    spans_s = {column.name: np.ptp(column.values) * (column.unit_s() or 0) for column in times}
    for name, span_s in spans_s.items():
        if min(span_s, used_s := spans_s.get(clock.name, 0)) > 0 and abs(span_s - used_s) > 1 + 0.1 * used_s:
            notices.warn(f"{gives}, which is used, but column {name} runs at another pace. Choose with fs=HZ.")


def _by_order(sheet: Sheet, counters: Sequence[Column], fs: float) -> Timing:
    """One sample a row, blank rows included, unless a counter shows which samples are there."""
    for counter in counters:
        try:
            _, used, counts = _marks(sheet, counter)
            return Timing(fs, sheet.start_s, sheet.clock_s, used, _counted(counts, counter.count_step()))
        except (InputError, UnevenError):
            notices.warn(f"{sheet.path}: column {counter.name} does not count evenly, so it shows no losses.")
    return Timing(fs, sheet.start_s, sheet.clock_s)


def _counted(counts: Floats, step: float) -> Mask:
    with np.errstate(over="ignore", invalid="ignore"):
        breaks = np.flatnonzero(steps_of(counts) != step) + 1
        skips = (counts[breaks] - counts[breaks - 1]) / step
        # A counter that starts again is followed round, taking its highest value for its last.
        skips[skips < 0] += np.ptp(counts) / step + 1
    if (wrong := ~(skips >= 1) | (skips != skips.round())).any():
        raise UnevenError("do not count", breaks[wrong.argmax()])
    return with_gaps(len(counts), breaks, skips - 1)


def _compared_with(clock: Column, sheet: Sheet, timing: Timing) -> Timing:
    """Warn if the stamps span another time than the counted samples, as after a loss that the counter went round in."""
    try:
        times = _marks(sheet, clock)[2]
    except InputError:
        return timing
    if not len(times) or not (unit_s := clock.unit_s()):
        return timing
    span_s = (times[-1] - times[0]) * unit_s
    counted_s = len(times if timing.present is None else timing.present) / timing.fs
    if abs(span_s - counted_s) > 0.5 + _LOOSE_AGREEMENT * counted_s:
        notices.warn(
            f"{sheet.path}: column {clock.name} spans {span_s:.4g} s, but the samples last {counted_s:.4g} s at "
            f"{timing.fs:g} Hz. Samples were lost unseen, or the rate is wrong."
        )
    first_s = float(times[0]) * unit_s
    return replace(timing, clock_s=first_s) if clock.is_clock or has_date(first_s) else replace(timing, start_s=first_s)
