"""EDF, EDF+ and BDF, through ``edfio``, which is handed a few data records at a time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import edfio
import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.io.formats import shorter_than_header
from dqpp.io.table import Column, Sheet, signal_sheets
from dqpp.io.time import clocks
from dqpp.io.time.grid import roundest
from dqpp.recording import Floats
from dqpp.validation import notices

GAP = "BAD_gap"
"""The annotation of missing samples: alone for all channels, or before ``@@`` and a label. MNE-Python skips it."""
START, LENGTH = "start_s=", "samples="
"""In the header's description of the recording: the first sample's time, and the length without padding."""
FULL_NAME = "dqpp:"
"""In a signal's transducer field, before a name that may be too long for its label."""
HEADER_BYTES = 256

_NO_DATE = "1985-1-1"
_ONSET = re.compile(rb"[+-]\d+(\.\d*)?(?=[\x14\x15])")
_EXTENT = re.compile(rf"{START}(-?\d+\.\d+) {LENGTH}(\d+)".encode())
_GAP_MARK = re.compile(rb"([+-]\d+\.?\d*)\x15(\d+\.?\d*)\x14(?:BAD_)?gap(?:(?: |@@)([^\x14]+))?\x14")


@dataclass(frozen=True)
class _File:
    """Where the data records lie. ``notes`` are the bytes of each that hold its start and annotations."""

    path: Path
    header: bytes
    record_bytes: int
    records: int
    notes: slice | None

    @property
    def discontinuous(self) -> bool:
        return self.header[195:197] == b"+D"

    def blocks(self) -> Iterator[tuple[int, bytes]]:
        step = max(1, 2 * limits.BLOCK_VALUES // self.record_bytes, self.records // 1000)
        with self.path.open("rb") as file:
            file.seek(len(self.header))
            for first in range(0, self.records, step):
                yield first, file.read(min(step, self.records - first) * self.record_bytes)

    def decoded(self, block: bytes) -> Any:
        count = f"{len(block) // self.record_bytes:<8}".encode()
        read = edfio.read_bdf if self.header[0] == 255 else edfio.read_edf
        return read(self.header[:236] + count + self.header[244:] + block, header_encoding="latin-1")


def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    """The signals of a file, with the pauses of a discontinuous one as gaps."""
    file = _open(path)
    edf = file.decoded(next(file.blocks())[1])
    signals, duration_s = edf.signals, edf.data_record_duration
    if not signals or not duration_s > 0:
        raise InputError(f"{path} holds annotations only. Give the file with the signals.")
    onsets_s, gaps = _notes(file, duration_s)
    extent = _EXTENT.search(file.header[88:168])
    channels = []
    labels = names.distinct([_name(signal) for signal in signals])
    for name, signal, moves in zip(labels, signals, _moving(file, len(signals)), strict=True):
        count = signal.samples_per_data_record
        fs = roundest(count / duration_s, 2e-8)
        length = round(float(onsets_s[-1] - onsets_s[0]) * fs) + count if file.discontinuous else file.records * count
        unit = _text(signal.physical_dimension) if _is_calibrated(signal) else ""
        is_signal = moves and not names.is_dummy(signal.label)
        length = min(length, int(extent[2])) if extent else length
        channels.append((Column(name, unit, is_signal=is_signal or bool(extent)), fs, length))

    def fill(places: Sequence[int], data: Floats) -> None:
        count, fs = signals[places[0]].samples_per_data_record, channels[places[0]][1]
        starts = np.round((onsets_s - onsets_s[0]) * fs).astype(np.int64)
        starts = starts if file.discontinuous else count * np.arange(file.records)
        for first, block in file.blocks():
            part = file.decoded(block)
            index = (starts[first : first + part.num_data_records, None] + np.arange(count)).ravel()
            index = index[index < len(data[0])]
            for row, signal in zip(data, (part.signals[place] for place in places), strict=True):
                row[index] = (signal.data if _is_calibrated(signal) else signal.digital)[: len(index)]
        for row, place in zip(data, places, strict=True):
            if not _is_calibrated(signals[place]):
                notices.warn(f"{path}: channel {labels[place]} has no scale, so it is read as the converter's counts.")
            # Only in our own files does such a note mean that the samples are padding.
            for start_s, end_s, label in gaps if extent else ():
                if label in ("", signals[place].label):
                    row[max(0, round(start_s * fs)) : max(0, round(end_s * fs))] = np.nan

    first_s, start_s = (_clock_s(file.header) or 0) + float(onsets_s[0]), float(extent[1]) if extent else 0.0
    clock_s = round(first_s - start_s if clocks.has_date(first_s) else (first_s - start_s) % clocks.DAY_S, 6)
    is_known = _clock_s(file.header) and not clocks.has_date(start_s)
    yield signal_sheets(path, channels, fill, start_s=start_s, clock_s=clock_s if is_known else None)


def _clock_s(header: bytes) -> float | None:
    """The start. EDF+ gives its year in full, or an X if the date is secret. Plain EDF's years run from 1985."""
    text, date = header.decode("latin-1"), ""
    if parts := re.fullmatch(r" ?(\d\d?)\D ?(\d\d?)\D ?(\w\w?) *", text[168:176], re.ASCII):
        full = re.match(r"Startdate (X|\d\d?-\w{3}-(\d{4}))", text[88:168])
        year = full[2] if full else parts[3].isdigit() and 1985 + (int(parts[3]) - 85) % 100
        date = f"{year}-{int(parts[2])}-{int(parts[1])}"
    return clocks.start_s(re.sub(r"\D+", ":", text[176:184].strip()), None if date == _NO_DATE else date)


def _open(path: Path) -> _File:
    with path.open("rb") as stream:
        header = stream.read(HEADER_BYTES)
        if header[:8] != b"\xffBIOSEMI" and header[:8].strip() != b"0":
            raise InputError(f"{path} does not start as an EDF or BDF file does. Copy or export it again.")
        count = int(header[252:]) if len(header) == HEADER_BYTES else 1
        limits.check_channels(path, count)
        header += stream.read(HEADER_BYTES * max(0, count))
    if len(header) < HEADER_BYTES * (count + 1):
        raise InputError(f"{path} is shorter than its header says: it ends inside the header. Copy it again.")
    width, at = 3 if header[0] == 255 else 2, HEADER_BYTES + 216 * count
    sizes = [width * int(header[at + 8 * place : at + 8 * place + 8]) for place in range(count)]
    if int(header[184:192]) != len(header) or min(sizes, default=-1) < 0 or not sum(sizes):
        raise InputError(f"{path} has a header that contradicts itself. Copy or export it again.")
    held, promised = (path.stat().st_size - len(header)) // sum(sizes), int(header[236:244])
    if not held:
        raise InputError(f"{shorter_than_header(path, 0, max(1, promised), 'data records')} Copy it again.")
    if held < promised:
        notices.warn(f"{shorter_than_header(path, held, promised, 'data records')} Only those were read.")
    elif held > promised > 0:  # a recorder that was interrupted leaves 0 or -1
        notices.warn(f"{path} holds {held:,} data records, though its header says {promised:,}. All were read.")
    limits.check_values(path, 1, max(held * max(sizes), sum(sizes)) // width)
    labels = [header[HEADER_BYTES + 16 * place :][:16] for place in range(count)]
    notes = [place for place, label in enumerate(labels) if label[1:] == b"DF Annotations "]
    span = slice(sum(sizes[: notes[0]]), sum(sizes[: notes[0] + 1])) if notes else None
    return _File(path, header, sum(sizes), held, span)


def _notes(file: _File, duration_s: float) -> tuple[Floats, list[tuple[float, float, str]]]:
    """When each data record starts, which the library does not tell, and the stretches marked as gaps."""
    onsets_s, gaps = duration_s * np.arange(file.records, dtype=float), []
    for first, block in file.blocks() if file.notes else ():
        for number, at in enumerate(range(0, len(block), file.record_bytes), first):
            text = block[at : at + file.record_bytes][file.notes or slice(0)]
            if onset := _ONSET.match(text):
                if file.discontinuous:
                    onsets_s[number] = float(onset[0])
                elif not number:
                    onsets_s += float(onset[0])
            elif file.discontinuous:
                raise InputError(f"{file.path} does not say when data record {number + 1} starts. Export it again.")
            for start, length, label in _GAP_MARK.findall(text):
                start_s = float(start) - onsets_s[0]
                gaps.append((start_s, start_s + float(length), label.decode(errors="replace")))
    if file.discontinuous and not file.notes:
        raise InputError(f"{file.path} is discontinuous, but does not say when its records start. Export it again.")
    if (early := np.diff(onsets_s) < 0.99 * duration_s).any():
        raise InputError(f"{file.path}: data record {early.argmax() + 2} starts before the last ends. Export it again.")
    return onsets_s, gaps


def _moving(file: _File, count: int) -> list[bool]:
    """Whether each signal ever changes. One that does not is a dummy."""
    seen: list[set[int]] = [set() for _ in range(count)]
    for _, block in file.blocks():
        for values, signal in zip(seen, file.decoded(block).signals, strict=True):
            if len(values) < 2 and signal.samples_per_data_record:
                values.update((int(signal.digital.min()), int(signal.digital.max())))
        if all(len(values) > 1 for values in seen):
            break
    return [len(values) > 1 for values in seen]


def _is_calibrated(signal: Any) -> bool:
    try:
        return bool(signal.physical_min != signal.physical_max and signal.digital_min != signal.digital_max)
    except ValueError:
        return False


def _name(signal: Any) -> str:
    _, marked, full = signal.transducer_type.partition(FULL_NAME)
    return unquote(full) if marked else _text(signal.label)


def _text(field: str) -> str:
    """The standard allows only ASCII, but µ is common, in Latin-1 and in UTF-8."""
    try:
        return names.tidy(field.encode("latin-1").decode())
    except UnicodeError:
        return names.tidy(field)
