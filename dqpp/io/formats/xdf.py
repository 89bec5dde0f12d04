"""XDF, which Lab Streaming Layer's recorder writes, through ``pyxdf``. Only the chosen stream is loaded."""

import gzip
import io
import logging
import math
import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from dqpp.errors import InputError, needs_extra
from dqpp.io import limits, names
from dqpp.io.formats import logged
from dqpp.io.table import Column, Sheet, array_sheet, named_as_signal
from dqpp.io.time.grid import CHUNK_S
from dqpp.recording import Floats
from dqpp.validation import notices

_HEADER, _SAMPLES, _OFFSET, _FOOTER = 2, 3, 4, 6
_VALUE_BYTES = {"int8": 1, "int16": 2, "int32": 4, "int64": 8, "float32": 4, "double64": 8, "string": 0}
_PADDING_BYTES = 64
_BOUNDARY = re.escape(bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4"))


@dataclass(eq=False)
class _Stream:
    """A stream's description, and where its chunks lie. One of text has a ``sample_bytes`` of 0."""

    name: str
    fs: float
    columns: list[Column]
    sample_bytes: int
    chunks: list[slice] = field(default_factory=list)
    samples: int = 0
    closed: bool = False


def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    """The streams of numbers. If there are several, their names come before those of their channels."""
    with needs_extra("formats", f"{path}, an XDF file,"):
        import pyxdf

    streams, damage = _streams(path, _content(path))
    if not streams and damage:
        raise InputError(f"{path} is cut short or damaged at byte {damage:,}, before any sample. Copy it again.")
    if damage:
        notices.warn(f"{path} is cut short or damaged at byte {damage:,}. Its whole chunks were read.")
    limits.check_channels(path, sum(len(stream.columns) for stream in streams))

    @cache
    def load(stream: _Stream) -> list[Any]:
        """The stamps and each channel. The library's removal of jitter would close every gap of under 500 samples."""
        limits.check_values(path, len(stream.columns), stream.samples)
        # It would also fill up a cut chunk with stale samples, so it is handed the whole ones.
        alone = io.BytesIO(b"".join([b"XDF:", *map(_content(path).__getitem__, stream.chunks)]))
        with alone, logged("pyxdf") as records:
            (loaded,), _ = pyxdf.load_xdf(alone, dejitter_timestamps=False)
        for record in (record for record in records if record.levelno >= logging.ERROR):
            raise InputError(f"{path} is damaged: {record.getMessage().rstrip('.')}. Copy it again.")
        if not stream.closed and not damage:
            notices.warn(f"{path}: stream {stream.name} has no footer, so its recording may have been cut short.")
        return [loaded["time_stamps"], *loaded["time_series"].T]

    def fill(stream: _Stream, places: Sequence[int], data: Floats) -> None:
        kept = _without_strays(load(stream)[0], stream.fs)
        for row, place in zip(data, places, strict=True):
            row[kept] = load(stream)[place][kept]

    sheets = []
    for stream, title in zip(streams, names.distinct([stream.name for stream in streams]), strict=True):
        # Beside regular streams, those without a rate hold events.
        is_events = not stream.fs and any(other.fs for other in streams)
        columns = [Column("time_stamps", "s")]
        columns += [replace(c, is_signal=named_as_signal(c.name) and not is_events) for c in stream.columns]
        known = {"chunk_rows": math.ceil(CHUNK_S * stream.fs), "is_described": True, "is_stamped": True}
        sheet = array_sheet(path, columns, stream.samples, partial(fill, stream), stream.fs or None, **known)
        sheets.append(sheet.titled(title) if len(streams) > 1 else sheet)
    yield sheets


def _content(path: Path) -> memoryview:
    """The file's bytes, or as many as can be unpacked."""
    content = np.memmap(path, mode="r").data
    if content[:2] == b"\x1f\x8b":
        unpacked = bytearray()
        with gzip.open(path) as file, suppress(EOFError, zlib.error):
            while block := file.read1(1 << 16):
                unpacked += block
                limits.check_size(path, len(unpacked), limits.MAX_BYTES, "bytes, unpacked")
        content = memoryview(unpacked)
    if content[:4] != b"XDF:":
        raise InputError(f"{path} does not start as an XDF file does. Copy or record it again.")
    return content


def _streams(path: Path, content: memoryview) -> tuple[list[_Stream], int]:
    """Those with samples of numbers, and the first byte that is damaged, or 0. Reading resumes at a boundary."""
    streams: dict[int, _Stream] = {}
    start, damage = 4, 0
    if not any(content[-_PADDING_BYTES:]):  # a computer that loses power leaves zeros, which would fill up a chunk
        content = content[: (damage := len(bytes(content).rstrip(b"\0")))]
    while start < len(content):
        try:
            start = _add_chunk(path, streams, content, start)
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, struct.error, ElementTree.ParseError):
            damage, boundary = damage or start, re.compile(_BOUNDARY).search(content, start)
            start = boundary.end() if boundary else len(content)
    return [stream for stream in streams.values() if stream.sample_bytes and stream.samples], damage


def _add_chunk(path: Path, streams: dict[int, _Stream], content: memoryview, start: int) -> int:
    """Gives the chunk's end."""
    length, at = _number(content, start)
    if not 2 <= length == len(body := content[at : at + length]):
        raise ValueError
    if (kind := struct.unpack_from("<H", body)[0]) in (_HEADER, _SAMPLES, _OFFSET, _FOOTER):
        key = struct.unpack_from("<I", body, 2)[0]
        if kind == _HEADER and key not in streams:
            streams[key] = _stream(path, ElementTree.fromstring(bytes(body[6:]).decode(errors="replace")))
            limits.check_channels(path, len(streams))
        elif kind == _SAMPLES:
            (count, first), size = _number(body, 6), streams[key].sample_bytes
            # Each sample has a byte that says whether a stamp of 8 follows.
            if size and not count * (size + 1) <= length - first <= count * (size + 9):
                raise ValueError
            streams[key].samples += count
        elif kind == _FOOTER:
            streams[key].closed = ElementTree.fromstring(bytes(body[6:])) is not None
        streams[key].chunks.append(slice(start, at + length))
    return at + length


def _number(content: memoryview, at: int) -> tuple[int, int]:
    """A number after the count of its bytes, and its end."""
    width = content[at]
    return struct.unpack_from({1: "<B", 4: "<I", 8: "<Q"}[width], content, at + 1)[0], at + 1 + width


def _stream(path: Path, info: Any) -> _Stream:
    limits.check_channels(path, count := int(info.findtext("channel_count")))
    nodes = [*info.findall("desc/channels/channel"), *[ElementTree.Element("channel")] * count][:count]
    labels = names.distinct([node.findtext("label", "") for node in nodes])
    columns = [Column(label, node.findtext("unit", "")) for label, node in zip(labels, nodes, strict=True)]
    size = count * _VALUE_BYTES[info.findtext("channel_format")]
    return _Stream(info.findtext("name", ""), max(0.0, float(info.findtext("nominal_srate"))), columns, size)


def _without_strays(stamps: Any, fs: float) -> Any:
    """Leave out a sample whose stamp is far from both its neighbours', as a sender's first or last may be."""
    is_far = np.r_[True, ~(np.abs(np.diff(stamps)) * fs < 2 + CHUNK_S * fs), True]
    is_stray = is_far[:-1] & is_far[1:]
    return ~is_stray if 0 < is_stray.mean() < 0.1 else slice(None)
