"""Which columns of a file's sheets are channels, and the `Recording` of those that are chosen.

In some tables several sensors take turns, each on rows of its own.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.io.table import Column, Sheet, main_sheets
from dqpp.io.time.grid import Mask
from dqpp.io.time.timing import filled_rows, find_timing
from dqpp.recording import Recording, runs, varies
from dqpp.validation import notices

_MARKER = re.compile(r"tag|status|flag|marker|trigger|event", re.IGNORECASE)
_SENSOR = re.compile(r"((data|sensor|signal|channel|stream)[ _]?)?(type|name|id|tag|kind|source)?|1|2", re.IGNORECASE)
_MOST_SENSORS = 16
_TURNS = 5
_SHARED = 0.6


class MixedChannelsError(InputError):
    """The chosen channels are not sampled together. ``groups`` names those that are."""

    def __init__(self, message: str, groups: Sequence[Sequence[str]] = ()) -> None:
        super().__init__(message)
        self.groups = groups


class Channel(NamedTuple):
    """A column that can be read as a signal. Those of one sheet are sampled together."""

    sheet: Sheet
    clock: Column | None
    column: Column

    @property
    def name(self) -> str:
        return self.column.prefix + self.column.name


def channels_of(path: Path, sheets: Sequence[Sheet]) -> list[Channel]:
    """Where the format does not tell, every column is a channel, except times, counters and labels."""
    if not sheets:
        raise InputError(f"{path} holds no signal. Check the export.")
    sheets = [part for sheet in sheets for part in _by_sensor(sheet)]
    main, channels = main_sheets(sheets), list[Channel]()
    for sheet in sheets:
        if sheet.is_described:
            clock = sheet.columns[0] if sheet.is_stamped else None
            channels += [Channel(sheet, clock, column) for column in sheet.columns if column is not clock]
        else:
            channels += _found_channels(sheet, sheet in main)
    if not channels:
        everything = [column for sheet in sheets for column in sheet.columns]
        for column in everything:
            column.numbers()  # a cell that could not be read is the likelier cause
        listed = ", ".join(column.prefix + column.name for column in everything)
        raise InputError(f"{path} holds only times or counters ({listed}). Give a file with a signal.")
    return channels


def choose(channels: list[Channel], wanted: Sequence[str] | None, key: str = "channels") -> list[Channel]:
    """The channels that a key names, or without names all that hold a signal."""
    if wanted is None:
        return [channel for channel in channels if channel.column.is_signal] or channels
    sheet, listed, places = channels[0].sheet, [channel.name for channel in channels], []
    wanted = [wanted] if isinstance(wanted, str) else [str(name) for name in wanted]
    for name in wanted:
        if found := names.matching(name, listed):
            sheet.only(name, [channels[place].column for place in found])
        # The name of a matrix or a structure stands for all that it holds, and a field's own name for it.
        inner = [n for n, full in enumerate(listed) if names.folded(full).startswith(f"{names.folded(name)}.")]
        fields = names.matching(name, [full.rpartition(".")[2] for full in listed])
        fields = fields or names.matching(name, [c.prefix + (c.alias or c.name) for _, _, c in channels])
        if not (found or inner or len(fields) == 1):
            raise InputError(f"{sheet.path} has no channel called {name!r}. {notices.choices(name, listed)}")
        places += found or inner or fields
    if not places or len(set(places)) < len(places):
        raise InputError(f"{key} is {wanted}. Name at least one channel, and each once, from: {', '.join(listed)}.")
    return [channels[place] for place in places]


def assemble(channels: Sequence[Channel], fs: float | None) -> Recording:
    """Read some channels at their own rate. A given ``fs`` wins over it."""
    (sheet, clock, _), listed, chosen = channels[0], [c.name for c in channels], [c.column for c in channels]
    groups = {
        other: [c.name for c in channels if c.sheet is other] for other in dict.fromkeys(c.sheet for c in channels)
    }
    if len(groups) > 1:
        offered = "; ".join(
            f"channels=[{','.join(group)}] ({other.rows:,} samples{f' at {other.fs:g} Hz' if other.fs else ''})"
            for other, group in groups.items()
        )
        message = f"{sheet.path} has channels with several rates, lengths or clocks. Choose from one group: {offered}."
        raise MixedChannelsError(message, list(groups.values()))
    for name in (name for name, count in Counter(listed).items() if count > 1):
        sheet.only(name, [channel.column for channel in channels if channel.name == name])
    _check_length(sheet, len(chosen), sheet.rows)
    sheet = _own_rows(sheet, clock, chosen)
    timing = find_timing(sheet, next((c for c in sheet.columns if clock and c.number == clock.number), None), fs)
    table = sheet.read(chosen)
    _check_length(sheet, len(chosen), len(table.lines) if timing.used is None else timing.used.sum())
    units, wavelengths_nm = [column.unit for column in chosen], [column.wavelength_nm for column in chosen]
    return Recording(
        timing.placed(table),
        timing.fs,
        listed,
        start_s=timing.start_s,
        clock_s=timing.clock_s,
        units=units if any(units) else None,
        wavelengths_nm=None if np.isnan(wavelengths_nm).all() else wavelengths_nm,
        copy=False,
    )


def _found_channels(sheet: Sheet, is_main: bool) -> Iterator[Channel]:
    """Columns that are filled on the same rows share a sheet, with their share of its rows."""
    signals, firsts = _signals(sheet, clock := _clock(sheet)), dict[Column, Column]()
    for column in signals:
        firsts[column] = next((first for first in firsts.values() if not _alternate(column, first)), column)
    shares = {first: float(np.mean(~np.isnan(first.values))) for first in firsts.values()}
    shares = shares if len(shares) > 1 else dict.fromkeys(shares, 1.0)
    parts = {first: replace(sheet, rows=round(sheet.rows * share)) for first, share in shares.items()}
    for column, first in firsts.items():
        unit = column.unit or "".join(filter(names.is_unit, [names.bracketed(column.name)]))
        is_signal = column.is_signal and is_main and bool(shares[first] > max(shares.values()) / 10)
        yield Channel(parts[first], clock, replace(column, unit=unit, is_signal=is_signal))


def _clock(sheet: Sheet) -> Column | None:
    """One that is known only by its rising must do so to the end, or it is a slow signal."""
    if (clock := sheet.clock()) is None or clock.is_time() or clock.unit_s():
        return clock
    # A clock that was set back once or twice is still no signal.
    return clock if np.sum(sheet.read([clock]).columns[0].steps() < 0) <= 2 else None


def _signals(sheet: Sheet, clock: Column | None) -> list[Column]:
    """The columns that can be channels. Markers that never change, and columns left blank, are read only by name."""
    found = [c for c in sheet.columns if not (c is clock or c.is_time() or c.count_step())]
    blank = [column for column in found if not column.fault and np.isnan(column.values).all()]
    # A column of remarks may be blank for long.
    whole = dict(zip(blank, sheet.read(blank).columns, strict=True)) if blank else {}
    blank = [column for column in blank if not whole[column].fault and np.isnan(whole[column].values).all()]
    # A dead channel among its like is a fault to report.
    kinds = {names.kind(column.name) for column in found if column not in blank}
    idle = [column for column in blank if names.kind(column.name) not in kinds]
    idle += [column for column in found if _MARKER.match(column.name) and not varies(column.values)]
    return [replace(c, is_signal=False) if c in idle else c for c in found if not whole.get(c, c).is_label]


def _check_length(sheet: Sheet, channels: int, rows: int) -> None:
    """A table that is wider than it is long has a row for each channel, unless its format tells which axis is time."""
    if rows <= (1 if sheet.is_described else channels):
        raise InputError(
            f"{sheet.path} is too short, with {rows} sample(s) of {channels} channel(s). Give one row for each sample."
        )
    limits.check_values(sheet.path, channels, rows)


def _by_sensor(sheet: Sheet) -> list[Sheet]:
    """A sheet for each sensor, if a column says whose each row is."""
    for label in (column for column in sheet.columns if column.is_label and _SENSOR.fullmatch(column.name)):
        texts, sensors = np.array(label.texts), dict.fromkeys(label.texts)
        takes_turns = np.sum(texts[1:] != texts[:-1]) >= 2 * _TURNS and len(sensors) <= _MOST_SENSORS
        # A word after the numbers is a remark, unless its column is called otherwise.
        is_last = label.name.isdecimal() and label is sheet.columns[-1]
        is_named = re.search("sensor|channel", label.name, re.IGNORECASE)
        if takes_turns and "" not in sensors and not is_last and (is_named or not _runs_on(sheet.columns[-1], texts)):
            whose = np.array(sheet.read([label]).columns[0].texts, dtype=object)
            parts = [_rows_where(sheet, whose == name).titled(name) for name in sensors]
            return [replace(p, columns=[c for c in p.columns if c.is_label or filled_rows([c]).any()]) for p in parts]
    return [sheet]


def _runs_on(column: Column, labels: np.ndarray) -> bool:
    """Whether the values run on where the label changes, as they do where it only marks beats or states."""
    across = np.abs(np.diff(column.values))[labels[1:] != labels[:-1]].mean()
    parts = (column.values[labels == label] for label in set(labels))
    return any(across < 0.6 * np.abs(np.diff(part)).mean() for part in parts if len(part) > _TURNS)


def _own_rows(sheet: Sheet, clock: Column | None, chosen: Sequence[Column]) -> Sheet:
    """The sheet without the rows that belong to other sensors than the chosen, or to faster ones."""
    if (filled := filled_rows(chosen)).all():
        return sheet
    is_slower = clock is not None and filled.sum() == len(runs(filled)) >= 2 * _TURNS
    if not is_slower and not any(_alternate(chosen[0], other) for other in sheet.columns if other is not clock):
        return sheet
    part = _rows_where(sheet, filled_rows(sheet.read(chosen).columns))
    # A counter of all rows would show the others' as losses.
    numbers = {column.number for column in [*chosen, clock] if column}
    return replace(part, columns=[column for column in part.columns if column.number in numbers])


def _alternate(one: Column, other: Column) -> bool:
    first, second = ~np.isnan(one.values), ~np.isnan(other.values)
    apart = np.sum(first & second) <= _SHARED * min(first.sum(), second.sum())
    return bool(apart) and min(len(runs(first)), len(runs(second))) >= _TURNS


def _rows_where(sheet: Sheet, mask: Mask) -> Sheet:
    """The rate that the file states is that of all rows, and so not of these."""

    def kept(table: Any) -> Any:
        rows = mask[: len(table.lines)]
        columns = [replace(column, values=column.values[rows], texts=[]) for column in table.columns]
        return replace(table, columns=columns, lines=np.asarray(table.lines)[rows], fs=None, data=None)

    return replace(kept(sheet), rows=int(mask.sum()), read=lambda columns: kept(sheet.read(columns)))
