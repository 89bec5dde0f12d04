"""EDF, EDF+ and BDF, through ``edfio``, which is handed a few data records at a time."""

import re
import sys
from collections.abc import Iterator, Sequence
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


def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    header, records, notes = _records(path)
    read = edfio.read_bdf if header[0] == 255 else edfio.read_edf
    step = max(1, 2 * limits.BLOCK_VALUES // records.shape[1], len(records) // 1000)

    def decoded(first: int) -> Any:
        count = f"{len(block := records[first : first + step]):<8}".encode()
        return read(header[:236] + count + header[244:] + block.tobytes(), header_encoding="latin-1")

    signals, duration_s = decoded(0).signals, decoded(0).data_record_duration
    if not signals or not duration_s > 0:
        raise InputError(f"{path} holds annotations only. Give the file with the signals.")
    extent, has_pauses, channels = _EXTENT.search(header[88:168]), header[195:197] == b"+D", []
    onsets_s = _onsets_s(path, notes, duration_s, has_pauses)
    # Only in our own files does such a note mean that the samples are padding.
    gaps = _GAP_MARK.findall(notes.tobytes()) if extent else []
    is_flat = np.array([not names.is_dummy(signal.label) for signal in signals])
    for first in range(0, len(records), step):  # a signal that never changes is a dummy
        if is_flat.any():
            is_flat &= [
                (a.digital == b.digital[:1]).all() for a, b in zip(decoded(first).signals, signals, strict=True)
            ]

    def starts(count: int, fs: float) -> Any:
        """Each record's first sample."""
        return np.round((onsets_s - onsets_s[0]) * fs).astype(int) if has_pauses else count * np.arange(len(records))

    for name, signal, flat in zip(names.distinct(list(map(_name, signals))), signals, is_flat, strict=True):
        fs = roundest((count := signal.samples_per_data_record) / duration_s, 2e-8)
        length = min(int(starts(count, fs)[-1]) + count, int(extent[2]) if extent else sys.maxsize)
        unit = _text(signal.physical_dimension) if _is_calibrated(signal) else ""
        is_signal = bool(extent) or not (flat or names.is_dummy(signal.label))
        channels.append((Column(name, unit, is_signal=is_signal), fs, length))

    def fill(places: Sequence[int], data: Floats) -> None:
        count, fs = signals[places[0]].samples_per_data_record, channels[places[0]][1]
        record_starts = starts(count, fs)
        for first in range(0, len(records), step):
            index = (record_starts[first : first + step, None] + np.arange(count)).ravel()
            index, block = index[index < data.shape[1]], decoded(first).signals
            for row, signal in zip(data, (block[place] for place in places), strict=True):
                row[index] = (signal.data if _is_calibrated(signal) else signal.digital)[: len(index)]
        for row, place in zip(data, places, strict=True):
            if not _is_calibrated(signals[place]):
                name = channels[place][0].name
                notices.warn(f"{path}: channel {name} has no scale, so it is read as the converter's counts.")
            for onset_s, length_s, label in gaps:
                if label.decode(errors="replace") in ("", signals[place].label):
                    start_s = float(onset_s) - onsets_s[0]
                    row[max(0, round(start_s * fs)) : max(0, round((start_s + float(length_s)) * fs))] = np.nan

    first_s, start_s = (_clock_s(header) or 0) + float(onsets_s[0]), float(extent[1]) if extent else 0.0
    clock_s = round(first_s - start_s if clocks.has_date(first_s) else (first_s - start_s) % clocks.DAY_S, 6)
    is_known = _clock_s(header) and not clocks.has_date(start_s)
    yield signal_sheets(path, channels, fill, start_s=start_s, clock_s=clock_s if is_known else None)


def _clock_s(header: bytes) -> float | None:
    """The start. EDF+ gives its year in full, or an X if the date is secret. Plain EDF's years run from 1985."""
    text, date = header.decode("latin-1"), ""
    if parts := re.fullmatch(r" ?(\d\d?)\D ?(\d\d?)\D ?(\w\w?) *", text[168:176], re.ASCII):
        full = re.match(r"Startdate (X|\d\d?-\w{3}-(\d{4}))", text[88:168])
        year = full[2] if full else parts[3].isdigit() and 1985 + (int(parts[3]) - 85) % 100
        date = f"{year}-{int(parts[2])}-{int(parts[1])}"
    return clocks.start_s(re.sub(r"\D+", ":", text[176:184].strip()), None if date == _NO_DATE else date)


def _records(path: Path) -> tuple[bytes, Any, Any]:
    """The header, the bytes of each whole data record, and those of them that hold its start and annotations."""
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
    span = slice(sum(sizes[: notes[0]]), sum(sizes[: notes[0] + 1])) if notes else slice(0)
    records = np.memmap(path, mode="r", offset=len(header), shape=(held, sum(sizes))).view(np.ndarray)
    return header, records, records[:, span]


def _onsets_s(path: Path, notes: Any, duration_s: float, has_pauses: bool) -> Floats:
    """When each data record starts, which the library does not tell."""
    if not has_pauses:
        onset = _ONSET.match(notes[0].tobytes())
        return duration_s * np.arange(len(notes), dtype=float) + (float(onset[0]) if onset else 0)
    onsets_s = np.array([float(onset[0]) if (onset := _ONSET.match(note.tobytes())) else np.nan for note in notes])
    if (unknown := np.isnan(onsets_s)).any():
        raise InputError(f"{path} does not say when data record {unknown.argmax() + 1} starts. Export it again.")
    if (early := np.diff(onsets_s) < 0.99 * duration_s).any():
        raise InputError(f"{path}: data record {early.argmax() + 2} starts before the last ends. Export it again.")
    return onsets_s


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
