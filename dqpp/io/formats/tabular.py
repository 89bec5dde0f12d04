"""The channels of tables: which columns they are, and their samples in their places in time."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.io.contents import Channel, Contents, Samples, check_length
from dqpp.io.formats import sensors
from dqpp.io.table import Column, Sheet, main_sheets
from dqpp.io.time import columns
from dqpp.io.time.timing import find_timing
from dqpp.io.time.uneven import resampled
from dqpp.io.units import is_unit
from dqpp.recording import varies

_MARKER = re.compile(r"tag|status|flag|marker|trigger|event", re.IGNORECASE)


def sheet_contents(path: Path, sheets: Sequence[Sheet]) -> Contents:
    """Every column is a channel, except times, counters and labels."""
    sheets = [part for sheet in sheets for part in sensors.by_name(sheet)]
    main, channels, found = main_sheets(sheets), [], []
    groups: dict[Column, int] = {}
    for sheet in sheets:
        signals = _signals(sheet, clock := _clock(sheet))
        firsts = sensors.turns(signals)
        # Sensors that take turns share the rows.
        shares = {first: np.mean(~np.isnan(first.values)) if len(set(firsts)) > 1 else 1 for first in set(firsts)}
        for column, first in zip(signals, firsts, strict=True):
            channel = Channel(
                column.prefix + column.name,
                sheet.head.fs,
                round(sheet.rows * shares[first]),
                column.unit or "".join(filter(is_unit, [names.bracketed(column.name)])),
                column.wavelength_nm,
                is_signal=column.is_signal and sheet in main and bool(shares[first] > max(shares.values()) / 10),
                sheet=groups.setdefault(first, len(groups)),
                column=column.number,
                alias=column.alias and column.prefix + column.alias,
            )
            channels.append(channel)
            found.append((sheet, clock, column))
    if not found:
        everything = [column for sheet in sheets for column in sheet.head.columns]
        for column in everything:
            column.numbers()  # a cell that could not be read is the likelier cause
        listed = ", ".join(column.prefix + column.name for column in everything)
        raise InputError(f"{path} holds only times or counters ({listed}). Give a file with a signal.")

    def load(places: Sequence[int], fs: float | None) -> Samples:
        (sheet, clock, _), chosen = found[places[0]], [found[place][2] for place in places]
        own = sensors.own_rows(sheet, clock, chosen)
        clock = next((column for column in own.head.columns if clock and column.number == clock.number), None)
        return load_columns(own, clock, chosen, fs)

    return Contents(path, channels, load)


def _clock(sheet: Sheet) -> Column | None:
    """The head's clock. One that is known only by its rising must do so to the end, or it is a slow signal."""
    clock = columns.clock(sheet.head)
    if clock is None or columns.named_as_time(clock) or columns.unit_s(clock):
        return clock
    last, falls = np.zeros(0), 0
    for block in sheet.blocks([clock]):
        values = np.r_[last, (part := block.columns[0].values)[np.isfinite(part)]]
        last, falls = values[-1:], falls + int(np.sum(values[1:] < values[:-1]))
        # A clock that was set back once or twice is still no signal.
        if falls > 2:
            return None
    return clock


def _signals(sheet: Sheet, clock: Column | None) -> list[Column]:
    """The columns that can be channels. Markers that never change, and columns left blank, are read only by name."""
    found = [c for c in sheet.head.columns if not (c is clock or columns.named_as_time(c) or columns.is_counter(c))]
    blank = [column for column in found if not column.fault and np.isnan(column.values).all()]
    labels = {column for column in found if column.is_label}
    # A column of remarks may be blank for long.
    for block in sheet.blocks(asked := list(blank)) if blank else ():
        for column, part in zip(asked, block.columns, strict=True):
            if column in blank and (part.fault or not np.isnan(part.values).all()):
                blank.remove(column)
                labels |= {column} if part.is_label else set()
        if not blank:
            break
    # A dead channel among its like is a fault to report.
    kinds = {names.kind(column.name) for column in found if column not in blank}
    idle = [column for column in blank if names.kind(column.name) not in kinds]
    idle += [column for column in found if _MARKER.match(column.name) and not varies(column.values)]
    return [replace(c, is_signal=False) if c in idle else c for c in found if c not in labels]


def load_columns(sheet: Sheet, clock: Column | None, chosen: Sequence[Column], fs: float | None) -> Samples:
    """Some columns' samples, at the times of the clock."""
    path = sheet.head.path
    check_length(path, len(chosen), sheet.rows)
    timing = find_timing(sheet, clock, fs)
    limits.check_values(path, len(chosen), timing.placing.samples)
    data = np.empty((len(chosen), timing.placing.samples))
    row = count = end = 0
    for block in sheet.blocks(chosen):
        size = len(block.lines)
        used = np.ones(size, bool) if timing.used is None else timing.used[row : row + size]
        index = timing.placing.index(np.arange(count, count + used.sum()))
        row, count = row + size, count + len(index)
        if len(index):
            span, end = slice(end, index[-1] + 1), index[-1] + 1
            data[:, span] = np.nan
            for samples, column in zip(data, block.columns, strict=True):
                samples[span if end - span.start == len(index) else index] = column.numbers()[used]
    check_length(path, len(chosen), count)
    # Comments and empty lines among the rows were counted as samples before they were seen.
    data = data if end == data.shape[1] else np.ascontiguousarray(data[:, :end])
    if timing.uneven_s is not None:
        data = resampled(path, data, timing.uneven_s, timing.fs)
    return Samples(data, timing.fs, timing.start_s, timing.clock_s)
