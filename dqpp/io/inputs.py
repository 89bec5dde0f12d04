"""What an INPUT on the command line stands for: a file, or a case folder."""

import os
from collections.abc import Sequence
from pathlib import Path

from dqpp.errors import InputError
from dqpp.io import formats
from dqpp.io.formats import wfdb_header

RECORDING = "recording.csv"
RATES = "rates.csv"
TRUTH = "truth.csv"


def recording_file(path: Path) -> Path:
    """The file itself, a folder's ``recording.<ext>``, or the header of the WFDB record that the path stands for."""
    if not os.path.isdir(path):
        return wfdb_header.header_for(path) or path
    for name in (RECORDING, f"recording{wfdb_header.SUFFIX}"):
        if (path / name).exists():
            return path / name
    found = sorted(file for file in path.iterdir() if file.name.casefold().startswith("recording."))
    # Annotations and notes are often kept beside a recording, under its name.
    found = [file for file in found if file.suffix.lower() in formats.SUFFIXES] or found
    if len(found) > 1:
        raise InputError(f"{path} holds {', '.join(file.name for file in found)}. Give the file that is meant.")
    if not found:
        raise InputError(
            f"{path} is a folder without a {RECORDING} or another recording.<ext>. Give the recording's file instead."
        )
    return found[0]


def input_files(path: Path) -> list[Path]:
    """Every file that is read for an input: the one, or a WFDB record's headers and signal files."""
    file = recording_file(path)
    return wfdb_header.record_files(file) if file.suffix.lower() == wfdb_header.SUFFIX else [file]


def result_names(paths: Sequence[Path]) -> list[str]:
    """A folder name for each input: its stem or its own name, with ``-2``, ``-3``, ... where that is taken."""
    plain = [Path(os.path.abspath(path)).name if os.path.isdir(path) else _stem(path) for path in paths]
    plain = [name if name.strip(".") else "recording" for name in plain]
    # Letter case does not tell folders apart on every file system.
    reserved, used, names = {name.casefold() for name in plain}, set(), []
    for name in plain:
        unique, number = name, 1
        while unique.casefold() in used or (number > 1 and unique.casefold() in reserved):
            number += 1
            unique = f"{name}-{number}"
        used.add(unique.casefold())
        names.append(unique)
    return names


def _stem(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
