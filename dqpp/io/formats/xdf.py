"""XDF, which Lab Streaming Layer's recorder writes, through ``pyxdf``. Only the chosen stream is loaded."""

import gzip
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, cast
from xml.etree import ElementTree

from dqpp.errors import InputError, needs_extra
from dqpp.io import limits, names
from dqpp.io.contents import Channel, Contents, Samples, check_length
from dqpp.io.faults import logged_faults
from dqpp.io.formats.tabular import load_columns
from dqpp.io.formats.variables import Array, described_sheet
from dqpp.io.table import Column
from dqpp.io.time.grid import UnevenError, fit_grid
from dqpp.recording import Floats
from dqpp.validation import notices

_HEADER, _SAMPLES, _OFFSET, _FOOTER = 2, 3, 4, 6
_VALUE_BYTES = {"int8": 1, "int16": 2, "int32": 4, "int64": 8, "float32": 4, "double64": 8, "string": 0}
_LONGEST_XML = 1 << 24
_DRIFT = 0.02


@dataclass
class _Stream:
    """What the chunks' frames tell of a stream. One of text has a ``sample_bytes`` of 0."""

    name: str
    fs: float
    columns: list[Column]
    sample_bytes: int
    samples: int = 0
    closed: bool = False


@contextmanager
def open_contents(path: Path) -> Iterator[Contents]:
    """The streams of numbers. If there are several, their names come before those of their channels."""
    with needs_extra("formats", f"{path}, an XDF file,"):
        import pyxdf

    with _opened(path) as file:
        streams = {
            key: stream for key, stream in _streams(path, file).items() if stream.sample_bytes and stream.samples
        }
    channels, regular = [], any(stream.fs for stream in streams.values())
    for (key, stream), title in zip(streams.items(), names.distinct([s.name for s in streams.values()]), strict=True):
        # Beside regular streams, those without a rate hold events.
        shared = Channel("", stream.fs or None, stream.samples, is_signal=stream.fs > 0 or not regular, sheet=key)
        for number, column in enumerate(stream.columns, 1):
            name = f"{title}." * (len(streams) > 1) + column.name
            channels.append(replace(shared, name=name, unit=column.unit, column=number))
    limits.check_channels(path, len(channels))

    def load(places: Sequence[int], fs: float | None) -> Samples:
        stream = streams[key := channels[places[0]].sheet]
        check_length(path, len(places), stream.samples)
        limits.check_values(path, len(stream.columns), stream.samples)
        # The library's removal of jitter would close every gap of under 500 samples.
        with _opened(path) as file, logged_faults(path, "pyxdf", "ERROR"):
            (loaded,), _ = pyxdf.load_xdf(file, key, dejitter_timestamps=False)
        if not stream.closed:
            notices.warn(f"{path}: stream {stream.name} has no footer, so its recording may have been cut short.")
        stamps, values = loaded["time_stamps"], loaded["time_series"]
        arrays = [
            Array("time", stamps.shape, stamps.view, described=[Column.called("time", "s")]),
            Array("data", values.shape, values.view, time_axis=0, described=stream.columns),
        ]
        sheet = described_sheet(path, arrays, _rate(stream.fs, stamps))
        clock, *columns = sheet.head.columns
        return load_columns(sheet, clock, [columns[channels[place].column - 1] for place in places], fs)

    yield Contents(path, channels, load)


def _opened(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if packed else path.open("rb")


def _rate(nominal: float, stamps: Floats) -> float | None:
    """The stated rate, or the stamps' own where the device's clock drifts by over a sample from the other streams'."""
    with suppress(UnevenError):
        if nominal and 1 / len(stamps) < abs((measured := fit_grid(stamps).rate_hz(1.0)) / nominal - 1) < _DRIFT:
            return measured
    return nominal or None


def _streams(path: Path, file: IO[bytes]) -> dict[int, _Stream]:
    """Go through the chunks. The library would pass over damaged ones, and take memory for whatever they claim."""
    streams: dict[int, _Stream] = {}

    def require(holds: bool) -> None:
        if not holds:
            raise InputError(f"{path} is cut short or damaged, in the XDF chunk at byte {start:,}. Copy it again.")

    def take(count: int) -> bytes:
        require(count >= 0 and len(raw := file.read(count)) == count)
        return raw

    def number(width: bytes) -> int:
        require(width in (b"\x01", b"\x04", b"\x08"))
        return int.from_bytes(take(width[0]), "little")

    if file.read(4) != b"XDF:":
        raise InputError(f"{path} does not start as an XDF file does. Copy or record it again.")
    while (start := file.tell()) and (width := file.read(1)):
        end = number(width) + file.tell()
        limits.check_size(path, end, limits.MAX_BYTES, "bytes, unpacked")
        if (kind := struct.unpack("<H", take(2))[0]) in (_HEADER, _SAMPLES, _OFFSET, _FOOTER):
            require(((key := struct.unpack("<I", take(4))[0]) in streams) != (kind == _HEADER))
        if kind == _SAMPLES:
            count, size = number(take(1)), streams[key].sample_bytes
            # Each sample has a byte that says whether a stamp of 8 follows.
            require(not size or count * (size + 1) <= end - file.tell() <= count * (size + 9))
            streams[key].samples += count
        else:
            require(end - start < _LONGEST_XML)
        if kind == _HEADER:
            streams[key] = _stream(path, ElementTree.fromstring(take(end - file.tell()).decode(errors="replace")))
            limits.check_channels(path, len(streams))
        elif kind == _FOOTER:
            streams[key].closed = True
        require(file.tell() <= end)
        if file.tell() < end:
            file.seek(end - 1)
            take(1)
    return streams


def _stream(path: Path, info: Any) -> _Stream:
    limits.check_channels(path, count := int(info.findtext("channel_count")))
    nodes = [*info.findall("desc/channels/channel"), *[ElementTree.Element("channel")] * count][:count]
    labels = names.distinct([node.findtext("label", "") for node in nodes])
    columns = [Column.called(label, node.findtext("unit", "")) for label, node in zip(labels, nodes, strict=True)]
    size = count * _VALUE_BYTES[info.findtext("channel_format")]
    return _Stream(info.findtext("name", ""), max(0.0, float(info.findtext("nominal_srate"))), columns, size)
