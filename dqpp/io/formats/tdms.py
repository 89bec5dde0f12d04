"""National Instruments' TDMS, through ``nptdms``, which reads a part of a channel at a time."""

import io
import shutil
import struct
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from dqpp.errors import InputError, needs_extra
from dqpp.io import limits, names
from dqpp.io.faults import logged
from dqpp.io.formats.variables import Array, described_sheet
from dqpp.io.table import Column, Sheet
from dqpp.io.time import clocks, columns
from dqpp.io.time.grid import MAX_STRETCH, roundest
from dqpp.io.units import time_unit_s
from dqpp.validation import notices

_LEAD_IN_BYTES, _BIG_ENDIAN = 28, 0x40
_JITTER_S = 0.1  # by which a computer's clock may misplace a segment's start


class _Run(NamedTuple):
    """How a waveform is timed from its sample ``first`` on: its rate, that sample's time, and the clock at time 0."""

    first: int
    fs: float | None
    start_s: float
    clock_s: float | None

    def lost_before(self, later: "_Run") -> int | None:
        """The samples that are missing before a later run, or None if that does not follow at this rate."""
        if not self.fs or later.fs != self.fs or (self.clock_s is None) != (later.clock_s is None):
            return 0 if self[1:] == later[1:] else None
        apart_s = later.start_s - self.start_s + (later.clock_s or 0) - (self.clock_s or 0)
        lost = round(apart_s * self.fs) - (later.first - self.first)
        return 0 if not apart_s or abs(lost) <= 1 + _JITTER_S * self.fs else lost if lost > 0 else None


@dataclass(frozen=True)
class _Values:
    """Parts of a channel, each a place, a first sample and a length, which are sliced like one array with gaps."""

    channel: Any
    parts: Sequence[tuple[int, int, int]]

    def opened(self) -> "_Values":
        return self

    def __getitem__(self, where: tuple[slice]) -> Any:
        start, stop, _ = where[0].indices(self.parts[-1][0] + self.parts[-1][2])
        values = np.full(stop - start, np.nan)
        for place, first, length in self.parts:
            if (low := max(start, place)) < (high := min(stop, place + length)):
                part = self.channel[first + low - place : first + high - place]
                values[low - start : high - start] = _seconds(part) if part.dtype.kind == "M" else part
        return values


@contextmanager
def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    """A sheet for each set of a group's channels that are sampled together. Several groups give their names first."""
    with needs_extra("formats", f"{path}, a TDMS file,"):
        from nptdms import TdmsFile

    with ExitStack() as stack:
        stack.enter_context(logged("nptdms"))
        # Given a name, the library would trust an index file beside it.
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        index, end = _index(file)
        if has_tail := end < path.stat().st_size:  # at which the library would give up
            shutil.copyfileobj(file, file := stack.enter_context(tempfile.TemporaryFile()))
            file.truncate(end)
            file.seek(0)
        tdms = TdmsFile.open(file) if index else None
        groups = {group.name: _numeric(group) for group in (tdms.groups() if tdms else ()) if _numeric(group)}
        if not tdms or not groups:
            raise InputError(f"{path} holds no channel of numbers, or is cut short. Copy or export it again.")
        if has_tail or tdms.file_status.incomplete_final_segment:
            notices.warn(f"{path} is cut short or damaged after {len(index)} segment(s). Its whole samples were read.")
        limits.check_channels(path, sum(map(len, groups.values())))

        @cache
        def known(segments: int) -> dict[str, Any]:
            """The channels as the first segments leave them. The library keeps only a property's last value."""
            part = tdms if segments == len(index) else TdmsFile.read_metadata(io.BytesIO(b"".join(index[:segments])))
            return {channel.path: channel for group in part.groups() for channel in group.channels()}

        timed, sheets = [number for number, entry in enumerate(index) if b"wf_" in entry], list[Sheet]()
        for title, channels in zip(names.distinct(list(groups)), groups.values(), strict=True):
            runs = [_runs(channel.path, timed, known) for channel in channels]
            sheets += _sheets(path, channels, runs, f"{title}." * (len(groups) > 1))
        if not sheets:
            raise InputError(f"{path} holds only times. Give a file with a signal.")
        yield sheets


def _numeric(group: Any) -> list[Any]:
    return [channel for channel in group.channels() if len(channel) > 1 and channel.dtype.kind in "iufM"]


def _index(file: IO[bytes]) -> tuple[list[bytes], int]:
    """Each segment without its samples, as an index file has it, and where the last ends."""
    index, start, size = [], 0, file.seek(0, io.SEEK_END)
    while file.seek(start) + _LEAD_IN_BYTES <= size and (lead := file.read(_LEAD_IN_BYTES)).startswith(b"TDSm"):
        length, described = struct.unpack(">QQ" if lead[4] & _BIG_ENDIAN else "<QQ", lead[12:])
        if described > min(length, size - file.tell()):
            break
        index.append(b"TDSh" + lead[4:] + file.read(described))
        start = min(size, start + _LEAD_IN_BYTES + length)
    file.seek(0)
    return index, start


def _runs(name: str, timed: Sequence[int], known: Callable[[int], dict[str, Any]]) -> list[_Run]:
    """A channel's timing, and each change of it, by bisection among the segments that state any."""

    def run_at(segment: int) -> _Run:
        first = len(known(segment).get(name, ())) if segment else 0
        return _Run(first, *_timing(getattr(known(segment + 1).get(name), "properties", {})))

    def changes(low: int, high: int) -> list[_Run]:
        earlier, later = run_at(timed[low]), run_at(timed[high])
        # A start that this segment does not state anew is that of an earlier sample.
        is_stated = high > 0 and later[1:] != run_at(timed[high - 1])[1:]
        if earlier[1:] == later[1:] or (is_stated and earlier.lost_before(later) == 0):
            return []
        return [later] if high == low + 1 else changes(low, (low + high) // 2) + changes((low + high) // 2, high)

    runs = [run_at(timed[0])._replace(first=0), *changes(0, len(timed) - 1)] if timed else [_Run(0, None, 0.0, None)]
    # Timing may be stated before the samples that it is for, or only after them.
    runs = list({run.first: run for run in runs}.values())
    return [runs[1]._replace(first=0), *runs[2:]] if len(runs) > 1 and not runs[0].fs else runs


def _sheets(path: Path, channels: Sequence[Any], runs: Sequence[list[_Run]], prefix: str) -> Iterator[Sheet]:
    times: list[Array] = []
    sets: dict[tuple[int, _Run], list[Array]] = {}
    for channel, name, own in zip(channels, names.distinct([channel.name for channel in channels]), runs, strict=True):
        # The library puts U+FFFD for a byte that is not UTF-8. In a unit, that is Windows' µ or degree sign.
        unit = str(channel.properties.get("unit_string", ""))
        unit = unit.replace("\ufffd", "°" if unit.endswith(("\ufffdC", "\ufffdF", "\ufffd")) else "µ")
        dated, joined = channel.dtype.kind == "M", _joined(own, len(channel))
        for number, (run, parts) in enumerate(joined.items(), 1):
            title = prefix + f"run{number}." * (len(joined) > 1)
            column = Column.called(name, "s" if dated else unit, prefix=title, is_clock=dated)
            rows = parts[-1][0] + parts[-1][2]
            array = Array(name, (rows,), _Values(channel, parts).opened, limits.BLOCK_VALUES, described=[column])
            (times if columns.named_as_time(column) else sets.setdefault((rows, run), [])).append(array)
    for (rows, (_, fs, start_s, clock_s)), arrays in sets.items():
        clock = [] if fs else [array for array in times if array.rows == rows]
        yield described_sheet(path, clock + arrays, fs, start_s, clock_s)


def _joined(runs: Sequence[_Run], length: int) -> dict[_Run, list[tuple[int, int, int]]]:
    """The parts of each recording. A run that was appended after a pause belongs to the one before, with a gap."""
    joined: dict[_Run, list[tuple[int, int, int]]] = {}
    for run, end in zip(runs, [*(run.first for run in runs[1:]), length], strict=True):
        lost = (start := list(joined)[-1]).lost_before(run) if joined else None
        if lost is None or lost > MAX_STRETCH * length:
            start, lost = run, 0
        if end > run.first:
            joined.setdefault(start, []).append((run.first - start.first + lost, run.first, end - run.first))
    return joined


def _timing(properties: Any) -> tuple[float | None, float, float | None]:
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
