"""Which columns of a file's sheets are channels, and the `Recording` of those that are chosen."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits, names, sensors
from dqpp.io.table import Column, Sheet, main_sheets
from dqpp.io.time import columns
from dqpp.io.time.timing import find_timing
from dqpp.io.units import is_unit
from dqpp.recording import Recording, varies
from dqpp.validation import notices

_MARKER = re.compile(r"tag|status|flag|marker|trigger|event", re.IGNORECASE)


class MixedChannelsError(InputError):
    """The chosen channels are not sampled together. ``groups`` names those that are."""

    def __init__(self, message: str, groups: Sequence[Sequence[str]] = ()) -> None:
        super().__init__(message)
        self.groups = groups


class Channel(NamedTuple):
    """A column that can be read as a signal. Those of one ``group`` are sampled together."""

    sheet: Sheet
    clock: Column | None
    column: Column
    group: Column
    samples: int

    @property
    def name(self) -> str:
        return self.column.prefix + self.column.name

    @property
    def alias(self) -> str:
        return self.column.prefix + (self.column.alias or self.column.name)

    @property
    def fs(self) -> float | None:
        """The rate that the file states, if it does."""
        return self.sheet.head.fs


class Contents(NamedTuple):
    """A file's channels."""

    path: Path
    channels: Sequence[Channel]


def contents_of(path: Path, sheets: Sequence[Sheet]) -> Contents:
    """Where the format does not tell, every column is a channel, except times, counters and labels."""
    if not sheets:
        raise InputError(f"{path} holds no signal. Check the export.")
    sheets = [part for sheet in sheets for part in sensors.by_name(sheet)]
    main, channels = main_sheets(sheets), []
    for sheet in sheets:
        if sheet.is_described:
            clock, signals = sheet.head.columns[0] if sheet.is_stamped else None, sheet.head.columns[sheet.is_stamped :]
            channels += [Channel(sheet, clock, column, signals[0], sheet.rows) for column in signals]
            continue
        firsts = sensors.turns(signals := _signals(sheet, clock := _clock(sheet)))
        # Sensors that take turns share the rows.
        shares = {first: np.mean(~np.isnan(first.values)) if len(set(firsts)) > 1 else 1 for first in set(firsts)}
        for column, first in zip(signals, firsts, strict=True):
            unit = column.unit or "".join(filter(is_unit, [names.bracketed(column.name)]))
            is_signal = column.is_signal and sheet in main and bool(shares[first] > max(shares.values()) / 10)
            column = replace(column, unit=unit, is_signal=is_signal)
            channels.append(Channel(sheet, clock, column, first, round(sheet.rows * shares[first])))
    if not channels:
        everything = [column for sheet in sheets for column in sheet.head.columns]
        for column in everything:
            column.numbers()  # a cell that could not be read is the likelier cause
        listed = ", ".join(column.prefix + column.name for column in everything)
        raise InputError(f"{path} holds only times or counters ({listed}). Give a file with a signal.")
    return Contents(path, channels)


def places_of(contents: Contents, wanted: Sequence[str] | None, key: str = "channels") -> list[int]:
    """Where the channels are that a key names, or without names all that hold a signal."""
    if wanted is not None:
        return _named(contents, wanted, key)
    signals = [place for place, channel in enumerate(contents.channels) if channel.column.is_signal]
    return signals or list(range(len(contents.channels)))


def assemble(contents: Contents, places: Sequence[int], fs: float | None) -> Recording:
    """Read some channels at their own rate. A given ``fs`` wins over it."""
    path, channels = contents.path, [contents.channels[place] for place in places]
    _check_together(path, channels)
    for name, count in Counter(channel.name for channel in channels).items():
        if count > 1:
            raise names.shared_name(path, name, [(c.name, c.column.number) for c in channels if c.name == name])
    (sheet, clock, *_), chosen = channels[0], [channel.column for channel in channels]
    _check_length(sheet, len(chosen), sheet.rows)
    sheet = sensors.own_rows(sheet, clock, chosen)
    timing = find_timing(sheet, next((c for c in sheet.head.columns if clock and c.number == clock.number), None), fs)
    table = sheet.read(chosen)
    _check_length(sheet, len(chosen), len(table.lines) if timing.used is None else timing.used.sum())
    units, wavelengths_nm = [column.unit for column in chosen], [column.wavelength_nm for column in chosen]
    return Recording(
        timing.placed(table),
        timing.fs,
        [channel.name for channel in channels],
        start_s=timing.start_s,
        clock_s=timing.clock_s,
        units=units if any(units) else None,
        wavelengths_nm=None if np.isnan(wavelengths_nm).all() else wavelengths_nm,
        copy=False,
    )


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


def _named(contents: Contents, wanted: Sequence[str], key: str) -> list[int]:
    listed, places = [channel.name for channel in contents.channels], []
    wanted = [wanted] if isinstance(wanted, str) else [str(name) for name in wanted]
    for name in wanted:
        if len(found := names.matching(name, listed)) > 1:
            raise names.shared_name(
                contents.path, name, [(listed[n], contents.channels[n].column.number) for n in found]
            )
        # The name of a matrix or a structure stands for all that it holds, and a field's own name for it.
        inner = [n for n, full in enumerate(listed) if names.folded(full).startswith(f"{names.folded(name)}.")]
        fields = names.matching(name, [full.rpartition(".")[2] for full in listed])
        fields = fields or names.matching(name, [channel.alias for channel in contents.channels])
        if not (found := found or inner or fields * (len(fields) == 1)):
            raise InputError(f"{contents.path} has no channel called {name!r}. {notices.choices(name, listed)}")
        places += found
    if not places or len(set(places)) < len(places):
        raise InputError(f"{key} is {wanted}. Name at least one channel, and each once, from: {', '.join(listed)}.")
    return places


def _check_length(sheet: Sheet, channels: int, rows: int) -> None:
    """A table that is wider than it is long has a row for each channel, unless its format tells which axis is time."""
    if rows <= (1 if sheet.is_described else channels):
        raise InputError(
            f"{sheet.head.path} is too short, with {rows} sample(s) of {channels} channel(s). "
            "Give one row for each sample."
        )
    limits.check_values(sheet.head.path, channels, rows)


def _check_together(path: Path, chosen: Sequence[Channel]) -> None:
    firsts = {channel.group: channel for channel in chosen}
    groups = [[channel.name for channel in chosen if channel.group is group] for group in firsts]
    if len(groups) > 1:
        listed = "; ".join(
            f"channels=[{','.join(group)}] ({own.samples:,} samples{f' at {own.fs:g} Hz' if own.fs else ''})"
            for group, own in zip(groups, firsts.values(), strict=True)
        )
        message = f"{path} has channels with several rates, lengths or clocks. Choose from one group: {listed}."
        raise MixedChannelsError(message, groups)
