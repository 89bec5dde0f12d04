"""WFDB records: signals at several rates, and records made of segments. ``wfdb`` decodes the signal files."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.io.contents import Channel, Contents, stated_contents
from dqpp.io.faults import shorter_than_header
from dqpp.io.formats import wfdb_header
from dqpp.io.formats.wfdb_header import Signal
from dqpp.recording import Floats

_BITS = {"8": 8, "80": 8, "16": 16, "61": 16, "160": 16, "24": 24, "32": 32, "212": 12, "310": 32 / 3, "311": 32 / 3}
_FLAC = ("508", "516", "524")

_Key = tuple[str, int]
"""A label, and how many signals of the segment have had it. It finds a signal in any order of them."""


@dataclass(frozen=True)
class _Segment:
    """A record without segments, or one segment, from frame ``start`` of the whole. ``held`` is each file's frames."""

    path: Path
    signals: dict[_Key, Signal]
    start: int
    frames: int
    held: dict[Path, int]


@contextmanager
def open_contents(path: Path) -> Iterator[Contents]:
    """The signals of the record with this header."""
    frame_hz, segments, frames = wfdb_header.frame_hz(path), [], 0
    parts: Sequence[tuple[Path | None, int | None]] | None = wfdb_header.segments(path)
    for header, length in parts or [(path, None)]:
        if header:
            segments.append(_segment(header, frames, length))
        frames += segments[-1].frames if length is None else length

    layout: dict[_Key, Signal] = {}
    # Some segments only list the signals, so their units yield to those of the others.
    for segment in segments:
        layout |= {key: signal for key, signal in segment.signals.items() if signal.file or key not in layout}
    limits.check_channels(path, len(keys := list(layout)))
    channels = [
        Channel(name, signal.per_frame * frame_hz or None, signal.per_frame * frames, signal.unit)
        for name, signal in zip(names.distinct([label for label, _ in keys]), layout.values(), strict=True)
    ]

    def fill(places: Sequence[int], data: Floats) -> None:
        rows = {keys[place]: row for place, row in zip(places, data, strict=True)}
        for segment in segments:
            for key in rows:
                own, usual = segment.signals.get(key), layout[key]
                if own and own.file and (own.per_frame, own.unit) != (usual.per_frame, usual.unit):
                    raise InputError(
                        f"{segment.path}: {own.label} has another rate or unit than elsewhere. Read segments singly."
                    )
            for file in segment.held:
                _fill(segment, file, rows)

    yield stated_contents(path, channels, fill, clock_s=wfdb_header.clock_s(path))


def _segment(path: Path, start: int, length: int | None) -> _Segment:
    if not (listed := wfdb_header.signals(path)):
        raise InputError(f"{path} lists no signal. Give the header of a record with signals.")
    signals, seen = {}, Counter[str]()
    for signal in listed:
        seen[signal.label] += 1
        signals[signal.label, seen[signal.label]] = signal
    files = dict.fromkeys(signal.file for signal in listed if signal.file and length != 0)
    held = {file: _frames_held(path, file, [signal for signal in listed if signal.file == file]) for file in files}
    frames = (wfdb_header.frames(path) or min(held.values(), default=0)) if length is None else length
    for file, count in held.items():
        if count < frames:
            raise InputError(
                f"{shorter_than_header(file, count, frames, 'frames')} Copy it again, or mend {path.name}."
            )
    return _Segment(path, signals, start, frames, held)


def _frames_held(path: Path, file: Path, signals: Sequence[Signal]) -> int:
    coding, offset = signals[0].coding, signals[0].offset
    if coding in _FLAC:
        return (_flac_samples(file, path) - offset) // signals[0].per_frame
    if coding not in _BITS:
        raise InputError(f"{path} has signals in format {coding}. Choose from: {', '.join([*_BITS, *_FLAC])}.")
    per_frame = sum(signal.per_frame for signal in signals)
    return max(0, int(8 * (file.stat().st_size - offset) / (_BITS[coding] * per_frame) + 1e-6))


def _flac_samples(file: Path, header: Path) -> int:
    import soundfile

    try:
        with file.open("rb") as stream, soundfile.SoundFile(stream) as sound:
            sound.seek(sound.frames - 1)
            sound.read(1)
            return int(sound.frames)
    except soundfile.SoundFileError:
        raise InputError(f"{file} is shorter than {header.name} says, or damaged. Copy it again.") from None


def _fill(segment: _Segment, file: Path, rows: dict[_Key, Floats]) -> None:
    """Read one signal file. ``wfdb.rdrecord`` would parse the header again, and misread some that are valid."""
    keys = [key for key, signal in segment.signals.items() if signal.file == file]
    signals, wanted = [segment.signals[key] for key in keys], [n for n, key in enumerate(keys) if key in rows]
    if not wanted:
        return
    decoder, coding = wfdb_header.library().io._signal, signals[0].coding
    counts, initial = [signal.per_frame for signal in signals], [signal.initial for signal in signals]
    frames = min(segment.held[file], segment.frames + max(signals[n].skew for n in wanted))
    step = max(1, limits.block_values(frames * len(wanted)) // sum(counts))
    limits.check_values(segment.path, sum(counts), step)
    for first in range(0, frames, step):
        block = decoder._rd_dat_signals(
            file_name=file.name,
            dir_name=wfdb_header.library_folder(file),
            pn_dir=None,
            fmt=coding,
            n_sig=len(signals),
            sig_len=frames,
            byte_offset=signals[0].offset,
            samps_per_frame=counts,
            skew=[0] * len(signals),
            init_value=initial,
            sampfrom=first,
            sampto=min(first + step, frames),
        )
        initial = [int(digital[-1]) for digital in block]  # format 8 holds differences
        for n in wanted:
            signal, count = signals[n], counts[n]
            row = rows[keys[n]][segment.start * count :][: segment.frames * count]
            at = (first - signal.skew) * count
            digital = block[n][max(0, -at) : max(0, len(row) - at)]
            values = row[max(0, at) :][: len(digital)]
            values[:] = (digital.astype(np.float64) - signal.baseline) / signal.gain
            values[digital == decoder.INVALID_SAMPLE_VALUE[coding]] = np.nan
