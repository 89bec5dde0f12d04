"""A reader for each file format. Each is imported, with its library, only when a file needs it.

A reader's ``open_sheets(path)`` yields the sheets once, and keeps the file open meanwhile. Text also takes a `Layout`.
"""

import logging
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from dqpp.errors import InputError
from dqpp.io.table import Sheet
from dqpp.io.text.layout import FOUND, Layout

_FORMATS = {
    "text": ("delimited text", ".csv .tsv .txt .log .dat .gz"),
    "excel": ("Excel", ".xlsx .xlsm .xls"),
    "numpy": ("NumPy", ".npy .npz"),
    "matlab": ("MATLAB", ".mat"),
    "hdf5": ("HDF5", ".h5 .hdf5 .hdf"),
    "snirf": ("SNIRF", ".snirf"),
    "wfdb": ("WFDB", ".hea"),
    "edf": ("EDF or BDF", ".edf .bdf .rec"),
    "wav": ("WAV or FLAC", ".wav .flac"),
    "xdf": ("XDF", ".xdf .xdfz"),
    "acq": ("AcqKnowledge", ".acq"),
    "tdms": ("TDMS", ".tdms"),
}
TITLES = {name: title for name, (title, _) in _FORMATS.items()}
SUFFIXES = {suffix: name for name, (_, suffixes) in _FORMATS.items() for suffix in suffixes.split()}

_LONGEST_REASON = 160
_SIGNATURES = {
    b"\x93NUMPY": "numpy",
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"\xffBIOSEMI": "edf",
    b"\xd0\xcf\x11\xe0": "excel",
    b"XDF:": "xdf",
    b"TDSm": "tdms",
    b"\x1f\x8b": "text",
    b"\xff\xfe": "text",
    b"\xfe\xff": "text",
}


def format_of(path: Path) -> str:
    """The name of a file's reader. What a file starts with counts for more than what it is called."""
    named = SUFFIXES.get(path.suffix.lower(), "text")
    if named == "wfdb" or not os.path.isfile(path):
        return "wfdb" if named == "wfdb" else "text"
    with path.open("rb") as file:
        start = file.read(512)
    if start.startswith(b"\x1f\x8b") and path.name.lower().endswith((".xdfz", ".xdf.gz")):
        return "xdf"
    if found := next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), None):
        return "snirf" if (found, named) == ("hdf5", "snirf") else found
    if start.startswith(b"PK\x03\x04"):
        return _archive_format(path)
    if start[126:128] in (b"IM", b"MI") and 0 in start[124:126]:
        return "matlab"
    if start[8:12] == b"WAVE" or start.startswith(b"fLaC"):
        return "wav"
    if start[:1] == b"\x80" and start[1:2] in b"\x02\x03\x04\x05":
        raise InputError(f"{path} is a pickle, which is never opened, as it can run code. Save it with numpy.savez.")
    is_text = 0 not in start and (b"\n" in start or b"\r" in start)
    if start.startswith(b"0       ") and start[252:256].strip().isdigit() and not is_text:
        return "edf"
    # Many programs write text under a name that ends in .xls or .mat.
    return "text" if is_text or not start else named


@contextmanager
def open_sheets(path: Path, layout: Layout = FOUND) -> Iterator[list[Sheet]]:
    """A file's tables, which can be read until the block ends."""
    with library_errors(path):
        name = format_of(path)
        arguments = (path, layout) if name in ("text", "excel") else (path,)
        yield from import_module(f"{__name__}.{name}").open_sheets(*arguments)


@contextmanager
def library_errors(path: Path) -> Iterator[None]:
    """Libraries meet a damaged file with errors of every class, so all are caught."""
    try:
        yield
    except (InputError, Warning):
        raise
    except MemoryError:
        raise InputError(f"{path} does not fit in this machine's memory. Split it, or read fewer channels.") from None
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"{error.filename} cannot be read: {error.strerror}. Check the path.") from None
        reason = str(error).strip().partition("\n")[0][:_LONGEST_REASON] or type(error).__name__
        raise InputError(f"{path} is damaged, or is not what it seems: {reason}. Copy or export it again.") from None


@contextmanager
def logged(library: str) -> Iterator[list[logging.LogRecord]]:
    """Some libraries only log what they find in a file, and read on. Keep that from the terminal, and gather it."""
    records: list[logging.LogRecord] = []
    keep: Any = records.append  # a filter that answers None drops the record
    loggers = [logging.getLogger(name) for name in list(logging.root.manager.loggerDict) if name.startswith(library)]
    for logger in loggers:
        logger.addFilter(keep)
    try:
        yield records
    finally:
        for logger in loggers:
            logger.removeFilter(keep)


def shorter_than_header(path: Path, holds: int, promised: int, what: str) -> str:
    return f"{path} is shorter than its header says: it holds {holds:,} of {promised:,} {what}."


def _archive_format(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return "excel"
    if members and all(name.endswith(".npy") for name in members):
        return "numpy"
    raise InputError(f"{path} is an archive, but neither an .xlsx nor an .npz file. Unpack it, or export it as CSV.")
