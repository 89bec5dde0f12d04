"""The channels of tables: which columns they are, and their samples in their places in time."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.io.contents import Channel, Contents, Samples, check_length
from dqpp.io.table import Column, Sheet, main_sheets
from dqpp.io.time import columns
from dqpp.io.time.timing import find_timing
from dqpp.io.units import is_unit


def sheet_contents(path: Path, sheets: Sequence[Sheet]) -> Contents:
    """Every column is a channel, except times, counters and labels."""
    main, clocks = main_sheets(sheets), [_clock(sheet) for sheet in sheets]
    found = [(n, column) for n, sheet in enumerate(sheets) for column in _signals(sheet, clocks[n])]
    if not found:
        everything = [column for sheet in sheets for column in sheet.head.columns]
        for column in everything:
            column.numbers()  # a cell that could not be read is the likelier cause
        listed = ", ".join(column.prefix + column.name for column in everything)
        raise InputError(f"{path} holds only times or counters ({listed}). Give a file with a signal.")
    channels = [
        Channel(
            column.prefix + column.name,
            sheets[n].head.fs,
            sheets[n].rows,
            column.unit or "".join(filter(is_unit, [names.bracketed(column.name)])),
            column.wavelength_nm,
            is_signal=column.is_signal and sheets[n] in main,
            sheet=n,
            column=column.number,
            alias=column.alias and column.prefix + column.alias,
        )
        for n, column in found
    ]

    def load(places: Sequence[int], fs: float | None) -> Samples:
        n = found[places[0]][0]
        return load_columns(sheets[n], clocks[n], [found[place][1] for place in places], fs)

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
    return [
        column
        for column in sheet.head.columns
        if not (column is clock or columns.named_as_time(column) or columns.is_counter(column))
        and not _is_label(sheet, column)
    ]


def _is_label(sheet: Sheet, column: Column) -> bool:
    """Whether the first cells that are filled hold words. A column of remarks may be blank for long."""
    if column.fault or not np.isnan(column.values).all():
        return column.is_label
    parts = (block.columns[0] for block in sheet.blocks([column]))
    return next((part.is_label for part in parts if part.fault or not np.isnan(part.values).all()), False)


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
    return Samples(data, timing.fs, timing.start_s, timing.clock_s)
