"""The files that make up a WFDB record, which are known without the library, as that is slow to import."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

from dqpp.errors import InputError
from dqpp.io.faults import is_file, library_errors

SUFFIX = ".hea"
NO_FILE = "~"
_LARGEST_HEADER = 1 << 22
_PLAIN_NAME = re.compile(r"[-\w]+(\.\w+)?", re.ASCII)


def header_for(path: Path) -> Path | None:
    """The header of a record that is named without its extension, or by one of its signal files."""
    if not path.name or path.suffix.lower() == SUFFIX:
        return None
    if not os.path.lexists(path):
        return header if is_file(header := path.with_name(path.name + SUFFIX)) else None
    if path.suffix.lower() not in (".dat", ".mat", ".flac"):
        return None
    # The signal files of a record with several rates add to its name, as rec_e.dat does to rec.hea.
    for stem in (path.stem, path.stem.rpartition("_")[0], "recording"):
        if is_file(header := path.with_name(stem + SUFFIX)) and path.name.encode(errors="replace") in _bytes(header):
            return header
    return None


def fields(header: Path) -> list[list[str]]:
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


def segments(header: Path) -> list[tuple[Path | None, int]] | None:
    """The header and the length in frames of each segment, if the record has segments. A pause has no header."""
    record, *lines = fields(header)
    if "/" not in record[0]:
        return None
    if not all(line[1].isdecimal() for line in lines):
        raise InputError(f"{header} has a segment without a length. Copy it again.")
    return [(None if name == NO_FILE else _beside(header, name + SUFFIX), int(length)) for name, length, *_ in lines]


def signal_files(header: Path) -> list[Path | None]:
    """The file of each signal of a record without segments."""
    record, *lines = fields(header)
    if "/" in record[0]:
        raise InputError(f"{header} is a segment that has segments of its own, which WFDB forbids. Copy it again.")
    return [None if name == NO_FILE else _beside(header, name) for name, *_ in lines]


def record_files(header: Path) -> list[Path]:
    """The header, the headers of its segments, and all their signal files."""
    parts = segments(header)
    headers = [header] if parts is None else [part for part, _ in parts if part]
    return list(dict.fromkeys([header, *headers, *(file for part in headers for file in signal_files(part) if file)]))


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
    if not is_file(file):
        raise InputError(f"{header} names the file {name}, which is not beside it. Copy it into the same folder.")
    return file
