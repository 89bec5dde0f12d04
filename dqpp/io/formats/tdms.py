"""National Instruments' TDMS, through ``nptdms``, which reads a part of a channel at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dqpp.errors import InputError, needs_extra
from dqpp.io import limits, names
from dqpp.io.faults import logged_faults
from dqpp.io.formats.variables import Array, described_sheet
from dqpp.io.table import Column, Sheet
from dqpp.io.time import clocks, columns
from dqpp.io.time.grid import roundest
from dqpp.io.units import time_unit_s


@dataclass(frozen=True)
class _Values:
    """A channel that is sliced like an array, with dates as seconds since 1970."""

    channel: Any

    def opened(self) -> "_Values":
        return self

    def __getitem__(self, where: tuple[slice]) -> Any:
        values = self.channel[where[0]]
        return _seconds(values) if values.dtype.kind == "M" else values


@contextmanager
def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    """A sheet for each set of a group's channels that are sampled together. Several groups give their names first."""
    with needs_extra("formats", f"{path}, a TDMS file,"):
        from nptdms import TdmsFile

    with path.open("rb") as file, logged_faults(path, "nptdms", "WARNING"):
        # Given a name, the library would trust an index file beside it.
        tdms = TdmsFile.open(file)
        if tdms.file_status.incomplete_final_segment:
            raise InputError(f"{path} is shorter than its header says: its last segment is cut. Copy it again.")
        groups = {g.name: [c for c in g.channels() if len(c) > 1 and c.dtype.kind in "iufM"] for g in tdms.groups()}
        if not (groups := {name: channels for name, channels in groups.items() if channels}):
            raise InputError(f"{path} holds no channel of numbers, or is cut short. Copy or export it again.")
        limits.check_channels(path, sum(map(len, groups.values())))
        prefixes = [f"{name}." * (len(groups) > 1) for name in names.distinct(list(groups))]
        sheets = [sheet for pair in zip(groups.values(), prefixes, strict=True) for sheet in _sheets(path, *pair)]
        if not sheets:
            raise InputError(f"{path} holds only times. Give a file with a signal.")
        yield sheets


def _sheets(path: Path, channels: Sequence[Any], prefix: str) -> Iterator[Sheet]:
    times: list[Array] = []
    sets: dict[tuple[int, float | None, float, float | None], list[Array]] = {}
    for channel, name in zip(channels, names.distinct([channel.name for channel in channels]), strict=True):
        limits.check_values(path, 1, len(channel))
        unit, dated = str(channel.properties.get("unit_string", "")), channel.dtype.kind == "M"
        column = Column.called(name, "s" if dated else unit, prefix=prefix, is_clock=dated)
        array = Array(name, (len(channel),), _Values(channel).opened, limits.BLOCK_VALUES, described=[column])
        if columns.named_as_time(column):
            times.append(array)
        else:
            sets.setdefault((len(channel), *_timing(channel.properties)), []).append(array)
    for (rows, fs, start_s, clock_s), arrays in sets.items():
        clock = [] if fs else [array for array in times if array.rows == rows]
        yield described_sheet(path, clock + arrays, fs, start_s, clock_s)


def _timing(properties: Any) -> tuple[float | None, float, float | None]:
    """A waveform's rate, the time of its first sample, and the clock at time 0."""
    step, start = properties.get("wf_increment", 0), properties.get("wf_start_time")
    unit_s = time_unit_s(str(properties.get("wf_xunit_string") or "s"))
    # LabVIEW gives a plain array the step 1 and a start in 1904.
    clock_s = float(_seconds(start)) if isinstance(start, np.datetime64) else 0.0
    if not unit_s or not step > 0 or (step == 1 and not clocks.has_date(clock_s)):
        return None, 0.0, None
    start_s = float(properties.get("wf_start_offset", 0)) * unit_s
    return roundest(1 / (step * unit_s), 1e-9), start_s, clock_s if clocks.has_date(clock_s) else None


def _seconds(dates: Any) -> Any:
    return (dates - np.datetime64(0, "s")) / np.timedelta64(1, "s")
