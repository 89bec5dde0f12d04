"""National Instruments' TDMS, through ``nptdms``, which reads a part of a channel at a time."""

import io
import math
import shutil
import struct
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import cache
from itertools import groupby, pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from dqpp.errors import InputError, needs_extra
from dqpp.io import limits, names
from dqpp.io.formats import logged
from dqpp.io.table import Column, Sheet, array_sheet
from dqpp.io.time import clocks
from dqpp.io.time.grid import CHUNK_S, roundest
from dqpp.recording import Floats
from dqpp.validation import notices

_LEAD_IN_BYTES, _BIG_ENDIAN = 28, 0x40
_JITTER_S = 0.1  # by which a computer's clock may misplace a segment's start


class _Run(NamedTuple):
    """How a waveform is timed from its sample ``first`` on: its rate, that sample's time, and the clock at time 0."""

    first: int
    fs: float | None
    start_s: float
    clock_s: float | None

    def time_s(self, sample: Any, origin: "_Run") -> Any:
        """When a sample was taken, on another run's clock."""
        late_s = self.clock_s - origin.clock_s if self.clock_s and origin.clock_s else 0.0
        return late_s + self.start_s + (sample - self.first) / (self.fs or np.nan)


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
            sheets += (sheet.titled(title) if len(groups) > 1 else sheet for sheet in _sheets(path, channels, runs))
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


def _runs(name: str, timed: Sequence[int], known: Callable[[int], dict[str, Any]]) -> tuple[_Run, ...]:
    """A channel's timing, and each change of it, by bisection among the segments that state any."""

    def run_at(segment: int) -> _Run:
        first = len(known(segment).get(name, ())) if segment else 0
        return _Run(first, *_timing(getattr(known(segment + 1).get(name), "properties", {})))

    def changes(low: int, high: int) -> list[_Run]:
        earlier, later = run_at(timed[low]), run_at(timed[high])
        # A start that this segment does not state anew is that of an earlier sample.
        is_stated = high > 0 and later[1:] != run_at(timed[high - 1])[1:]
        is_in_step = abs(later.time_s(later.first, earlier) - earlier.time_s(later.first, earlier)) <= _JITTER_S
        if earlier[1:] == later[1:] or (is_stated and is_in_step and later.fs == earlier.fs):
            return []
        return [later] if high == low + 1 else changes(low, (low + high) // 2) + changes((low + high) // 2, high)

    runs = [run_at(timed[0])._replace(first=0), *changes(0, len(timed) - 1)] if timed else [_Run(0, None, 0.0, None)]
    # Timing may be stated before the samples that it is for, or only after them.
    runs = list({run.first: run for run in runs}.values())
    return (runs[1]._replace(first=0), *runs[2:]) if len(runs) > 1 and not runs[0].fs else tuple(runs)


def _sheets(path: Path, channels: Sequence[Any], runs: Sequence[tuple[_Run, ...]]) -> Iterator[Sheet]:
    """Channels with the same runs share a sheet for each of their rates, and a time channel if they have no rate."""
    sets: dict[tuple[int, tuple[_Run, ...]] | None, dict[Column, Any]] = {None: {}}
    for channel, name, timing in zip(
        channels, names.distinct([channel.name for channel in channels]), runs, strict=True
    ):
        limits.check_values(path, 1, len(channel))
        # The library puts U+FFFD for a byte that is not UTF-8. In a unit, that is Windows' µ or degree sign.
        unit, dated = str(channel.properties.get("unit_string", "")), channel.dtype.kind == "M"
        unit = unit.replace("\ufffd", "°" if unit.endswith(("\ufffdC", "\ufffdF", "\ufffd")) else "µ")
        column = Column(name, "s" if dated else unit, is_clock=dated)
        sets.setdefault(None if column.is_time() else (len(channel), timing), {})[column] = channel
    for (rows, timing), signals in ((key, signals) for key, signals in sets.items() if key):
        parts = [list(part) for _, part in groupby((run for run in timing if run.first < rows), lambda run: run.fs)]
        for number, (part, end) in enumerate(zip(parts, [*(p[0].first for p in parts[1:]), rows], strict=True), 1):
            timed = {column: times for column, times in sets[None].items() if len(times) == rows and not part[0].fs}
            sheet = _sheet(path, timed | signals, part, end)
            yield sheet.titled(f"run{number}") if len(parts) > 1 else sheet


def _sheet(path: Path, channels: dict[Column, Any], runs: Sequence[_Run], end: int) -> Sheet:
    """Runs at one rate. Several get stamps, as a recorder's chunks have, which show the pauses between them."""
    first, fs, start_s, clock_s = runs[0]
    stamps = [Column("time_stamps", "s")] if len(runs) > 1 and fs else []
    sources = [None] * len(stamps) + list(channels.values())

    def fill(places: Sequence[int], data: Floats) -> None:
        stop = first + data.shape[1]
        for row, source in zip(data, (sources[place] for place in places), strict=True):
            if source is None:
                spans = pairwise(min(at, stop) for at in [*(run.first for run in runs), end])
                row[:] = np.concatenate([r.time_s(np.arange(*at), runs[0]) for r, at in zip(runs, spans, strict=True)])
            else:
                row[:] = _seconds(source[first:stop]) if source.dtype.kind == "M" else source[first:stop]

    known = {"start_s": start_s, "clock_s": clock_s, "chunk_rows": len(stamps) and math.ceil(CHUNK_S * (fs or 0))}
    return array_sheet(path, [*stamps, *channels], end - first, fill, fs, **known)


def _timing(properties: Any) -> tuple[float | None, float, float | None]:
    step, start = properties.get("wf_increment", 0), properties.get("wf_start_time")
    unit_s = names.time_unit_s(str(properties.get("wf_xunit_string") or "s"))
    # LabVIEW gives a plain array the step 1 and a start in 1904.
    clock_s = float(_seconds(start)) if isinstance(start, np.datetime64) else 0.0
    if not unit_s or not step > 0 or (step == 1 and not clocks.has_date(clock_s)):
        return None, 0.0, None
    start_s = float(properties.get("wf_start_offset", 0)) * unit_s
    return roundest(1 / (step * unit_s), 1e-9), start_s, clock_s if clocks.has_date(clock_s) else None


def _seconds(dates: Any) -> Any:
    return (dates - np.datetime64(0, "s")) / np.timedelta64(1, "s")
