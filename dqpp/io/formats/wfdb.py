"""WFDB records through ``wfdb``: signals at several rates, records made of segments, and the beats of annotations.

The library misreads some valid headers, and never returns from some notes, so it is handed plain copies of both.
"""

import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.io.formats import library_errors, shorter_than_header
from dqpp.io.table import Column, Sheet, signal_sheets
from dqpp.io.time import clocks
from dqpp.io.time.timing import settled_rate
from dqpp.recording import Floats
from dqpp.validation import notices

SUFFIX = ".hea"
ANNOTATED = {".fqrs": "fetal", ".mqrs": "maternal", ".qrs": None, ".atr": None}
"""The suffixes of annotation files, and whose beats each is known to hold."""

NO_FILE = "~"
_LARGEST_HEADER = 1 << 22
_PLAIN_NAME = re.compile(r"[-\w]+(\.\w+)?", re.ASCII)
_BITS = {"8": 8, "80": 8, "16": 16, "61": 16, "160": 16, "24": 24, "32": 32, "212": 12, "310": 32 / 3, "311": 32 / 3}
_FLAC = ("508", "516", "524")
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")
_LARGEST_ANNOTATIONS = 20_000_000


class _Segment(NamedTuple):
    """A record without segments, or one segment, from frame ``start`` of the whole.

    Attributes:
        copy: The name of its plain copy, whose header the library has read as ``record``.
        keys: Each signal's label, and how many have had it. That finds a signal in any order of them.
        forms: Each signal's samples in a frame, and its unit.
        held: The frames in the file of each signal that has one, by its place.
    """

    copy: str
    record: Any
    keys: list[tuple[str, int]]
    forms: list[tuple[int, str]]
    held: dict[int, int]
    start: int
    frames: int


def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    with tempfile.TemporaryDirectory() as scratch:
        segments, frames, forms = list[_Segment](), 0, dict[tuple[str, int], tuple[int, str]]()
        for header, length in _segments(path):
            if header:
                segments.append(segment := _segment(header, Path(scratch, str(len(segments))), frames, length))
                # Some segments only list the signals, so their units yield to those of the others.
                forms |= {
                    k: segment.forms[n] for n, k in enumerate(segment.keys) if n in segment.held or k not in forms
                }
            frames += segments[-1].frames if length is None else length

        def fill(places: Sequence[int], data: Floats) -> None:
            rows = {list(forms)[place]: row for place, row in zip(places, data, strict=True)}
            for segment in segments:
                chosen = {place: key for place in segment.held if (key := segment.keys[place]) in rows}
                for place, key in chosen.items():
                    if segment.forms[place] != forms[key]:
                        raise InputError(f"{path}: {key[0]} changes its rate or unit. Read the segments singly.")
                _fill(path, segment, {place: rows[key] for place, key in chosen.items()})

        frame_hz, (time, date, *_) = _frame_hz(path), [*_fields(path)[0][4:], "", ""]
        channels = [(Column(key[0], unit), count * frame_hz, count * frames) for key, (count, unit) in forms.items()]
        yield signal_sheets(path, channels, fill, clock_s=clocks.start_s(time, "-".join(reversed(date.split("/")))))


def annotated_beats_s(path: Path, fs: float | None) -> Floats:
    """The times of the annotations that are beats. ``fs`` is needed if neither the file nor its header states it."""
    with library_errors(path), tempfile.TemporaryDirectory() as scratch:
        limits.check_size(path, path.stat().st_size, _LARGEST_ANNOTATIONS, "bytes")
        Path(scratch, "copy.atr").write_bytes((content := path.read_bytes()).replace(b"\xfc## ", b"\xfc-- "))
        with warnings.catch_warnings(action="ignore"):  # of its own use of pandas
            notes = library().rdann(f"{scratch}/copy", "atr")
    stated = float(found[1]) if (found := re.search(rb"## time resolution: (\d+\.?\d*)", content)) else None
    if not stated and os.path.isfile(header := path.with_suffix(SUFFIX)):
        stated = _frame_hz(header)
    if not (stated or fs):
        raise InputError(f"{path} counts samples, and its record's header is not beside it. Add rates_fs=HZ.")
    return notes.sample[np.isin(notes.symbol, _BEAT_SYMBOLS)] / settled_rate(path, stated, fs)


def _frame_hz(header: Path) -> float:
    """The frames a second, or 0 if they are not stated, where the library would assume 250."""
    rate = [*_fields(header)[0], "0"][2].partition("/")[0]
    return abs(float(_checked(header, "sampling rate", _NUMBER, rate, "124.945")[0]))


def _checked(header: Path, what: str, pattern: str, field: str, example: str) -> re.Match[str]:
    if not (found := re.fullmatch(pattern, field, re.IGNORECASE)):
        raise InputError(f"{header} has the {what} {field!r}, which cannot be read. Write it as in {example}.")
    return found


def _segment(path: Path, copy: Path, start: int, length: int | None) -> _Segment:
    """Copy a header without its names and units, which are kept here, beside links to its signal files."""
    (first, *lines), files = _fields(path), _signal_files(path)
    limits.check_channels(path, len(lines))
    if not lines:
        raise InputError(f"{path} lists no signal. Give the header of a record with signals.")
    links = {file: Path(f"{copy}_{number}.dat") for number, file in enumerate(dict.fromkeys(files))}
    plain, labels, units = [f"copy {len(lines)} 1 {1 << 40}"], [], []
    for file, line in zip(files, lines, strict=True):
        coding, scale, _, zero, initial, _, _, label = [*line[1:], *[""] * 7][:8]
        _checked(path, "format", r"\d+(x[1-9]\d*)?(:\d+)?(\+\d+)?", coding := coding.replace("x0", ""), "16 or 212x2")
        scaled = _checked(path, "scale", rf"({_NUMBER})(?:\(([+-]?\d+)\))?(?:/(.*))?", scale or "0", "200.5(0)/mV")
        gain, baseline, first_value = float(scaled[1]), int(scaled[2] or zero or 0), int(initial or zero or 0)
        plain.append(f"{links[file].name} {coding} {gain}({baseline}) 0 0 {first_value}")
        units.append(names.tidy(scaled[3] or "mV") if gain else "")  # a gain of 0 marks a signal without a scale
        labels.append(names.tidy(label))
    copy.with_suffix(SUFFIX).write_text("\n".join(plain))
    record, held = library().rdheader(str(copy)), dict[int, int]()
    for file, link in links.items():
        places = [place for place, other in enumerate(files) if other == file]
        if file and length != 0 and record.fmt[places[0]] != "0":
            held |= dict.fromkeys(places, _frames_held(path, file, record, places))
            try:
                link.symlink_to(file.absolute())
            except OSError:  # Windows allows links only to some users
                shutil.copyfile(file, link)
    least, stated = min(held.values(), default=0), int([*first, "0", "0"][3]) if length is None else length
    if held and least < stated:
        notices.warn(f"{shorter_than_header(path, least, stated, 'frames')} Only those were read.")
    frames = min(stated or least, max(held.values(), default=stated))
    keys = [(label, labels[:place].count(label)) for place, label in enumerate(labels)]
    forms = [(count or 1, unit) for count, unit in zip(record.samps_per_frame, units, strict=True)]
    return _Segment(str(copy), record, keys, forms, held, start, frames)


def _frames_held(path: Path, file: Path, record: Any, places: Sequence[int]) -> int:
    coding, offset = record.fmt[places[0]], record.byte_offset[places[0]] or 0
    counts = [record.samps_per_frame[place] for place in places]
    if coding in _FLAC:
        import soundfile

        return int(soundfile.info(file).frames - offset) // counts[0]
    if coding not in _BITS:
        raise InputError(f"{path} has signals in format {coding}. Choose from: {', '.join([*_BITS, *_FLAC])}.")
    return max(0, int(8 * (file.stat().st_size - offset) / (_BITS[coding] * sum(counts)) + 1e-6))


def _fill(path: Path, segment: _Segment, rows: dict[int, Floats]) -> None:
    """A signal's samples lie ``skew`` frames late in its file. The library would invent its last ones."""
    record, read = segment.record, library().rdrecord
    for held in {segment.held[place] for place in rows}:
        places = [place for place in rows if segment.held[place] == held]
        frames = min(held, segment.frames + max(record.skew[place] or 0 for place in places))
        # The library is slow to start on each block.
        step = max(1, max(limits.BLOCK_VALUES, frames * len(places) // 16) // sum(record.samps_per_frame))
        step = max(1, frames) if "8" in record.fmt else step  # which holds differences
        limits.check_values(path, sum(record.samps_per_frame), step)
        for first in range(0, frames, step):
            block = read(segment.copy, first, min(first + step, frames), places, smooth_frames=False, ignore_skew=True)
            for place, values in zip(places, block.e_p_signal, strict=True):
                count = record.samps_per_frame[place]
                row = rows[place][segment.start * count :][: segment.frames * count]
                at = (first - (record.skew[place] or 0)) * count
                values = values[max(0, -at) : max(0, len(row) - at)]
                row[max(0, at) :][: len(values)] = values


def header_for(path: Path) -> Path | None:
    """The header of a record that is named without its extension, or by one of its signal files."""
    if not path.name or path.suffix.lower() == SUFFIX:
        return None
    if not os.path.lexists(path):
        return header if os.path.isfile(header := path.with_name(path.name + SUFFIX)) else None
    if path.suffix.lower() not in (".dat", ".mat", ".flac"):
        return None
    # The signal files of a record with several rates add to its name, as rec_e.dat does to rec.hea.
    for stem in (path.stem, path.stem.rpartition("_")[0], "recording"):
        if os.path.isfile(header := path.with_name(stem + SUFFIX)) and path.name.encode(errors="replace") in _bytes(
            header
        ):
            return header
    return None


def _fields(header: Path) -> list[list[str]]:
    """The fields of the record's line, and of each signal's or segment's. The ninth is the rest of its line."""
    raw = _bytes(header)
    try:
        text = raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    lines = [line.strip().split(None, 8) for line in text.splitlines() if line.strip()[:1] not in ("", "#")]
    if len(raw) > _LARGEST_HEADER or not lines or min(map(len, lines)) < 2 or not re.fullmatch("[0-9]+", lines[0][1]):
        raise InputError(f"{header} is not a WFDB header. Copy it again, as plain text.")
    promised = lines[0][0].partition("/")[2] or lines[0][1]
    if not promised.isdecimal() or int(promised) != len(lines) - 1:
        raise InputError(
            f"{header} promises {promised} signals or segments, but lists {len(lines) - 1}. Copy it again."
        )
    return lines


def _segments(header: Path) -> Sequence[tuple[Path | None, int | None]]:
    """The header and the length in frames of each segment, or of the record if it has none. A pause has no header."""
    record, *lines = _fields(header)
    if "/" not in record[0]:
        return [(header, None)]
    if not all(line[1].isdecimal() for line in lines):
        raise InputError(f"{header} has a segment without a length. Copy it again.")
    return [(None if name == NO_FILE else _beside(header, name + SUFFIX), int(length)) for name, length, *_ in lines]


def _signal_files(header: Path) -> list[Path | None]:
    record, *lines = _fields(header)
    if "/" in record[0]:
        raise InputError(f"{header} is a segment that has segments of its own, which WFDB forbids. Copy it again.")
    return [None if name == NO_FILE else _beside(header, name) for name, *_ in lines]


def record_files(header: Path) -> list[Path]:
    """The header, the headers of its segments, and all their signal files."""
    headers = [part for part, _ in _segments(header) if part]
    return list(dict.fromkeys([header, *headers, *(file for part in headers for file in _signal_files(part) if file)]))


def library() -> Any:
    """The ``wfdb`` package, whose import warns of its own use of pandas, which is nothing that users can mend."""
    with warnings.catch_warnings(action="ignore"):
        import wfdb
    return wfdb


def _bytes(header: Path) -> bytes:
    with library_errors(header), header.open("rb") as file:
        return file.read(_LARGEST_HEADER + 1)


def _beside(header: Path, name: str) -> Path:
    file = header.with_name(name) if _PLAIN_NAME.fullmatch(name) else None
    # Data sets under version control link all their files, the header too, to a store elsewhere.
    if file is None or (file.resolve().parent != header.parent.resolve() and not header.is_symlink()):
        raise InputError(
            f"{header} names {name!r}, which is not a plain file in its own folder. "
            "Put the file beside the header, under a name of letters, digits, - and _."
        )
    if not os.path.isfile(file):
        raise InputError(f"{header} names the file {name}, which is not beside it. Copy it into the same folder.")
    return file
