"""What an INPUT on the command line stands for: a file, or a case folder."""

import os
from collections.abc import Sequence
from pathlib import Path

from dqpp.errors import InputError

RECORDING = "recording.csv"
RATES = "rates.csv"
TRUTH = "truth.csv"


def recording_file(path: Path) -> Path:
    """The file itself, or a folder's ``recording.<ext>``."""
    if not os.path.isdir(path):
        return path
    found = [path / RECORDING] if (path / RECORDING).exists() else sorted(path.glob("recording.*"))
    if len(found) != 1:
        raise InputError(f"{path} is a folder without a {RECORDING}. Give the recording's file instead.")
    return found[0]


def result_names(paths: Sequence[Path]) -> list[str]:
    """A folder name for each input: its stem or its own name, with ``-2``, ``-3``, ... where that is taken."""
    plain = [Path(os.path.abspath(path)).name if os.path.isdir(path) else path.stem for path in paths]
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
