"""BIOPAC's AcqKnowledge files, through ``bioread``."""

import math
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dqpp.errors import InputError, needs_extra
from dqpp.io import limits
from dqpp.io.formats import logged, shorter_than_header
from dqpp.io.table import Column, Sheet, signal_sheets
from dqpp.io.time.grid import roundest
from dqpp.recording import Floats
from dqpp.validation import notices

_LONGEST_CYCLE = 1 << 22
_BLOCK_BYTES = 1 << 16


def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    with needs_extra("formats", f"{path}, an AcqKnowledge file,"):
        from bioread.reader import Reader

    with path.open("rb") as file:
        # The library also complains of markers and the journal, which do not matter here.
        with logged("bioread"):
            reader = Reader.read_headers(file)
        signals = _checked(path, reader)
        channels = [(Column(s.name, s.units), roundest(s.samples_per_second, 1e-9), s.point_count) for s in signals]

        def fill(places: Sequence[int], data: Floats) -> None:
            rows = dict(zip(places, data, strict=True))
            for parts in () if reader.is_compressed else reader.stream(places, _BLOCK_BYTES):
                for place, row in rows.items():
                    row[parts[place].channel_slice] = parts[place].buffer
            for place, row in rows.items():
                if reader.is_compressed:  # the library would unpack a channel whole, however large it turned out
                    header = reader.channel_compression_headers[place]
                    file.seek(header.compressed_data_offset)
                    raw = zlib.decompressobj().decompress(file.read(header.compressed_data_len), 8 * len(row) + 1)
                    if len(raw) != signals[place].data_length:
                        raise InputError(f"{path}: a channel is not as long as its header says. Copy it again.")
                    row[:] = np.frombuffer(raw, signals[place].dtype)
                row *= signals[place].raw_scale_factor
                row += signals[place].raw_offset

        yield signal_sheets(path, channels, fill)


def _checked(path: Path, reader: Any) -> list[Any]:
    """The library's channels, as far as the file holds them, if its headers are whole."""
    signals = reader.datafile.channels if reader.datafile else []
    limits.check_channels(path, len(signals))
    dividers = [signal.frequency_divider for signal in signals]
    valid = bool(signals) and min(dividers) > 0 and min(signal.point_count for signal in signals) >= 0
    # The library tabulates which channel each sample belongs to, until the pattern repeats.
    valid = valid and len(signals) * math.lcm(*dividers) <= _LONGEST_CYCLE and 0 < reader.samples_per_second < math.inf
    if not valid or (reader.is_compressed and not reader.channel_compression_headers):
        raise InputError(f"{path} is cut short or damaged: its AcqKnowledge headers cannot be read. Copy it again.")
    if (held := path.stat().st_size - reader.data_start_offset) < reader.data_length:
        notices.warn(f"{shorter_than_header(path, held, reader.data_length, 'bytes of samples')} Only those were read.")
        cycle = math.lcm(*dividers)
        whole = held // sum(cycle // signal.frequency_divider * signal.sample_size for signal in signals) * cycle
        for signal in signals:
            signal.point_count = min(signal.point_count, max(0, whole) // signal.frequency_divider)
    return list(signals)
