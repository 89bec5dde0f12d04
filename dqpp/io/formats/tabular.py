"""The channels of tables: which columns they are, and their samples in their places in time."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dqpp.errors import InputError
from dqpp.io import names
from dqpp.io.contents import Channel, Contents, Samples, check_length
from dqpp.io.formats import sensors
from dqpp.io.table import Column, Sheet, Table, main_sheets
from dqpp.io.time import columns
from dqpp.io.time.timing import find_timing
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
    values = sheet.read([clock]).columns[0].values
    values = values[np.isfinite(values)]
    # A clock that was set back once or twice is still no signal.
    return clock if np.sum(values[1:] < values[:-1]) <= 2 else None


def _signals(sheet: Sheet, clock: Column | None) -> list[Column]:
    """The columns that can be channels. Markers that never change, and columns left blank, are read only by name."""
    found = [c for c in sheet.head.columns if not (c is clock or columns.named_as_time(c) or columns.is_counter(c))]
    blank = [column for column in found if not column.fault and np.isnan(column.values).all()]
    labels = {column for column in found if column.is_label}
    # A column of remarks may be blank for long.
    for column, whole in zip(list(blank), sheet.read(blank).columns if blank else (), strict=True):
        if whole.fault or not np.isnan(whole.values).all():
            blank.remove(column)
            labels |= {column} if whole.is_label else set()
    # A dead channel among its like is a fault to report.
    kinds = {names.kind(column.name) for column in found if column not in blank}
    idle = [column for column in blank if names.kind(column.name) not in kinds]
    idle += [column for column in found if _MARKER.match(column.name) and not varies(column.values)]
    return [replace(c, is_signal=False) if c in idle else c for c in found if c not in labels]


def load_columns(sheet: Sheet, clock: Column | None, chosen: Sequence[Column], fs: float | None) -> Samples:
    """Some columns' samples, at the times of the clock."""
    _check_length(sheet.head, len(chosen), sheet.rows)
    timing = find_timing(sheet, clock, fs)
    table = sheet.read(chosen)
    _check_length(table, len(chosen), len(table.lines) if timing.used is None else timing.used.sum())
    return timing.samples(table)


def _check_length(table: Table, channels: int, rows: int) -> None:
    """Text that is wider than it is long has a row for each channel. Other formats tell which axis is time."""
    check_length(table.path, channels, rows, least=2 if table.line_word == "sample" else channels + 1)
