"""Which result folder belongs to which input."""

import functools
import itertools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dqpp.errors import InputError
from dqpp.io.inputs import case_folder, recording_file, result_names
from dqpp.writers.provenance import read_summary
from dqpp.writers.summary import describe_file


def result_folders(out: Path, paths: Sequence[Path], command: str, settings: Mapping[str, Any]) -> list[Path]:
    """For each input the folder of its earlier result, or else one that holds no other input's.

    Beside its result from another command, which only ``overwrite`` replaces, the folder's name ends in this command's.
    """
    named = [case_folder(path, settings) or path for path in paths]
    summaries = {name: read_summary(out / name) or {} for name in (sorted(os.listdir(out)) if out.is_dir() else ())}
    earlier = {name: own["input"] for name, own in summaries.items() if isinstance(own.get("input"), dict)}
    checksum = functools.cache(_checksum)

    def is_there(path: Path, name: str) -> bool:
        return "from_result" in earlier[name] and _same_place(path, out.resolve() / name / earlier[name]["from_result"])

    def has_moved(path: Path, name: str) -> bool:
        left = "from_result" in earlier[name] and os.path.exists(out / name / earlier[name]["from_result"])
        return not left and checksum(path) == earlier[name].get("sha256")

    def was_typed_alike(path: Path, name: str) -> bool:
        """Earlier releases kept only the path as it was typed, from a folder that is not known."""
        return "from_result" not in earlier[name] and _same_place(path, Path(str(earlier[name].get("path"))))

    endings = rf"(-\d+)?(-{command}(-\d+)?)?"
    plain = [re.compile(re.escape(result_names([path])[0]) + endings, re.IGNORECASE) for path in named]
    own: dict[int, str] = {}
    for same_command, belongs in itertools.product((True, False), (is_there, has_moved, was_typed_alike)):
        names = [name for name in earlier if (summaries[name].get("command") == command) == same_command]
        for number in (number for number in range(len(paths)) if number not in own):
            free = (name for name in names if plain[number].fullmatch(name) and name not in own.values())
            if found := next((name for name in free if belongs(paths[number], name)), None):
                own[number] = found
    for number, name in list(own.items()):
        if summaries[name].get("command") != command and not settings["overwrite"]:
            named[number] = Path(f"{own.pop(number)}-{command}.csv")  # a file whose stem is that name
    new = iter(result_names([path for number, path in enumerate(named) if number not in own], taken=earlier))
    return [out / (own.get(number) or next(new)) for number in range(len(paths))]


def way_back(folder: Path, file: Path) -> str:
    """The path from a result to its input, which still holds when both are moved together."""
    try:
        return os.path.relpath(_place(file), folder.resolve())
    except ValueError:  # they are on different drives
        return str(_place(file))


def _place(file: Path) -> Path:
    """A file that is a link keeps its own name, since what it points to may change."""
    return file.parent.resolve() / file.name


def _same_place(path: Path, recorded: Path) -> bool:
    try:
        return _place(recording_file(path)) == _place(recorded)
    except (InputError, OSError):  # a folder that has lost its recording
        return path.resolve() == recorded.parent.resolve()


def _checksum(path: Path) -> str:
    try:
        return str(describe_file(recording_file(path))["sha256"])
    except (InputError, OSError):  # its own task says why
        return ""
