"""What an INPUT on the command line stands for: a file, or a folder that holds one and the files that go with it."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dqpp.errors import InputError
from dqpp.io import formats
from dqpp.io.formats import wfdb

RECORDING = "recording.csv"
RATES = "rates.csv"
TRUTH = "truth.csv"
SAO2 = "sao2.csv"


def recording_file(path: Path) -> Path:
    """The file itself, a folder's ``recording.<ext>``, or the header of the WFDB record that the path stands for."""
    if not os.path.isdir(path):
        return wfdb.header_for(path) or path
    for name in (RECORDING, f"recording{wfdb.SUFFIX}"):
        if (path / name).exists():
            return path / name
    found = sorted(file for file in path.iterdir() if file.name.casefold().startswith("recording."))
    # Annotations and notes are often kept beside a recording, under its name.
    found = [file for file in found if file.suffix.lower() in formats.SUFFIXES] or found
    if len(found) > 1:
        raise InputError(f"{path} holds {', '.join(file.name for file in found)}. Give the file that is meant.")
    if not found:
        names = sorted(file.name for file in path.iterdir() if file.suffix.lower() in formats.SUFFIXES)
        raise InputError(
            f"{path} is a folder without a {RECORDING} or another recording.<ext>. Give the recording's file, or its "
            "name in each folder as recording=NAME." + (f" This one holds {', '.join(names[:8])}." if names else "")
        )
    return found[0]


def input_files(path: Path) -> list[Path]:
    """Every file that is read for an input: the one, or a WFDB record's headers and signal files."""
    file = recording_file(path)
    return wfdb.record_files(file) if file.suffix.lower() == wfdb.SUFFIX else [file]


def located(path: Path, settings: Mapping[str, Any]) -> list[Path]:
    """The file that the key ``recording`` names in an input folder, or else in each of its folders."""
    name = settings.get("recording")
    if name is None or not os.path.isdir(path):
        return [path]
    if not isinstance(name, str) or os.path.isabs(name) or not Path(name).name:
        raise InputError(f"recording is {name!r}. Give the file's name within each folder, as recording=PPG.csv.")
    if file := _within(path, name):
        return [file]
    found = [_within(inner, name) for inner in sorted(filter(os.path.isdir, path.iterdir()))]
    return list(filter(None, found)) or [path / name]


def case_folder(path: Path, settings: Mapping[str, Any]) -> Path | None:
    """The folder that an input is, or in which it was `located`."""
    if os.path.isdir(path):
        return path
    name = settings.get("recording")
    depth = len(Path(name).parts) if name else 0
    is_located = name and (path.parts[-depth:] == Path(name).parts or path.match(name))
    return path.parents[depth - 1] if is_located else None


def beside(path: Path, name: str, settings: Mapping[str, Any]) -> Path | None:
    """The file of a bare name that lies with an input, if there is one. A ``*`` first stands for the input's stem."""
    if os.path.isabs(name) or not name or (name != Path(name).name and not settings.get("recording")):
        return None
    folder = case_folder(path, settings)
    file = (folder or path.parent) / name.replace("*", _stem(path))
    # A folder that several recordings share may hold the others' files, and not this one's.
    return file if file.is_file() else _within(folder, name) if folder else None


def side_files(paths: Sequence[Path], name: str, settings: Mapping[str, Any]) -> list[Path | None]:
    """Each input's file of that name, or None where it lacks one. If all do, the name is the path of one file."""
    found = [beside(path, name, settings) for path in paths]
    return found if any(found) else [Path(name)] * len(paths)


def result_names(paths: Sequence[Path], taken: Iterable[str] = ()) -> list[str]:
    """A folder name for each input: its stem or its own name, with ``-2``, ``-3``, ... where that is taken."""
    plain = [Path(os.path.abspath(path)).name if os.path.isdir(path) else _stem(path) for path in paths]
    plain = [name if name.strip(".") else "recording" for name in plain]
    # Letter case does not tell folders apart on every file system.
    reserved, used, names = {name.casefold() for name in plain}, {name.casefold() for name in taken}, []
    for name in plain:
        unique, number = name, 1
        while unique.casefold() in used or (number > 1 and unique.casefold() in reserved):
            number += 1
            unique = f"{name}-{number}"
        used.add(unique.casefold())
        names.append(unique)
    return names


def _within(folder: Path, name: str) -> Path | None:
    """The one file of that name, in which a ``*`` stands for anything."""
    if (folder / name).is_file():
        return folder / name
    found = sorted(filter(Path.is_file, folder.glob(re.sub(r"\*+", "*", name)))) if "*" in name else []
    if len(found) > 1:
        raise InputError(f"{name} fits {', '.join(map(str, found))}. Give a name that fits one file in each folder.")
    return found[0] if found else None


def _stem(path: Path) -> str:
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem
