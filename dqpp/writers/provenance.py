"""What a result was made from: which folder is an input's, whether it is finished, and whether it is outdated."""

import functools
import hashlib
import itertools
import json
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from dqpp import __version__, config
from dqpp.errors import InputError
from dqpp.io.inputs import case_folder, recording_file, result_names
from dqpp.validation.overwrite import UNFINISHED, is_among, remove_scratch
from dqpp.writers.summary import SUMMARY, checksum, computed_by, describe_file

RENEW = "To renew it, run its command with overwrite=true, or with another out= to keep both."

# These keys say where and how the work is done, and change no result.
_INCIDENTAL = ("out", "overwrite", "jobs", "cluster", "recording", "report")
_GIVEN_WEIGHTS = ("weights", "method_weights")


def outdated(summary: Mapping[str, Any]) -> str | None:
    """None if what computed a result is what would compute it now. Else how they differ, as in "from dqpp 0.1.0"."""
    then, now = summary.get("computed_by", {}), computed_by(summary.get("config", {}))
    if then.get("version") != __version__:
        return f"from dqpp {summary.get('package_version')}"
    given = {Path(file["path"]): file["sha256"] for key in _GIVEN_WEIGHTS if (file := summary.get(key))}
    changed = [name for name, mark in now["sha256"].items() if then["sha256"].get(name, mark) != mark]
    changed += [str(path) for path, mark in given.items() if path.is_file() and checksum(path) != mark]
    return f"from before a change to {' and '.join(changed)}" if changed else None


def algorithm(summary: Mapping[str, Any]) -> str:
    """The same for results that may be pooled: those of one command, code, weights and method."""
    methods = [summary.get("config", {}).get(key) for key in ("tracker", "method", "detector", "pooling", "causal")]
    weights = [(summary.get(key) or {}).get("sha256") for key in _GIVEN_WEIGHTS]
    return json.dumps([summary.get("command"), summary.get("computed_by"), weights, methods], sort_keys=True)


def fingerprint(command: str, settings: Mapping[str, Any], described: Mapping[str, Any]) -> str:
    """The same for two runs just if they have the same settings, and files with the same content.

    ``described`` has, for each key that may name a file, None or what `describe_file` gives.
    """
    essential = {key: value for key, value in settings.items() if key not in _INCIDENTAL}
    essential |= {key: [file["sha256"]] for key, file in described.items() if file}
    return hashlib.sha256(json.dumps([command, essential], sort_keys=True).encode()).hexdigest()


def method_files(settings: Mapping[str, Any]) -> dict[str, Path]:
    """The weights that the method's own keys name, if any, by their key in the summary."""
    weights = config.leaves({"method": settings.get("method")}).get("method.pretrained.weights")
    return {"method_weights": Path(weights)} if isinstance(weights, str) else {}


def slug(name: str) -> str:
    """A name that any file system takes, and that no other name gives."""
    plain = re.sub(r"[^a-z0-9_.=+-]", "_", name)[:80].strip(".")
    return plain if plain == name else f"{plain}-{hashlib.sha256(os.fsencode(name)).hexdigest()[:8]}"


def read_summary(folder: Path) -> dict[str, Any] | None:
    """The folder's summary, if it has one of ours."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
    except (OSError, ValueError):
        return None
    return summary if isinstance(summary, dict) and "format_version" in summary else None


def written_before(folder: Path, command: str, inputs: Sequence[Path]) -> list[str]:
    """The files of the command's earlier result in the folder, but for any that is now an input."""
    before = read_summary(folder) or {}
    names = before.get("files", ()) if before.get("command") == command else ()
    return [name for name in names if name == Path(name).name and not is_among(folder / name, inputs)]


def finished(
    folder: Path, command: str, settings: Mapping[str, Any], described: Mapping[str, Any]
) -> dict[str, Any] | None:
    """The folder's summary, if it was made from what `fingerprint` is given, and all its files are there.

    It may be `outdated`, which the caller has to ask.
    """
    if (summary := read_summary(folder)) is None:
        return None
    is_same = summary.get("fingerprint") == fingerprint(command, settings, described)
    if not is_same and not (outdated(summary) and _was_asked_alike(summary, command, settings, described)):
        return None
    remove_scratch(folder)  # what a run that was killed has left of its work on a folder that is whole
    with suppress(OSError):
        (folder / UNFINISHED).unlink()
    return summary if all((folder / name).exists() for name in summary["files"]) else None


def _was_asked_alike(
    summary: Mapping[str, Any], command: str, settings: Mapping[str, Any], described: Mapping[str, Any]
) -> bool:
    """Whether it was made from the same files, and differs only in weights, in new keys or in a method's defaults."""
    before = summary.get("config", {})
    files = {**described, **{key: summary.get(key) for key in _GIVEN_WEIGHTS if described.get(key)}}
    if summary.get("fingerprint") != fingerprint(command, before, files):
        return False
    asked = {key: value for key, value in settings.items() if key not in _INCIDENTAL and not files.get(key)}
    then = config.leaves(config.compose(command.split()[-1]) | before)
    return all(
        then.get(key) == value or (_is_shipped(key, value) and not key.endswith(("._target_", ".names")))
        for key, value in config.leaves(json.loads(json.dumps(asked))).items()
    )


def _is_shipped(key: str, value: object) -> bool:
    group = key.partition(".")[0]
    return any((key, value) in config.leaves({group: option}).items() for option in config.shipped(group))


def result_folders(out: Path, paths: Sequence[Path], command: str, settings: Mapping[str, Any]) -> list[Path]:
    """For each input the folder of its earlier result, or else one that holds no other input's.

    Beside its result from another command, which only ``overwrite`` replaces, the folder's name ends in this command's.
    """
    named = [case_folder(path, settings) or path for path in paths]
    summaries = {name: read_summary(out / name) or {} for name in (sorted(os.listdir(out)) if out.is_dir() else ())}
    earlier = {name: summary["input"] for name, summary in summaries.items() if isinstance(summary.get("input"), dict)}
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
    folders: dict[int, str] = {}
    for same_command, belongs in itertools.product((True, False), (is_there, has_moved, was_typed_alike)):
        names = [name for name in earlier if (summaries[name].get("command") == command) == same_command]
        for number in (number for number in range(len(paths)) if number not in folders):
            free = (name for name in names if plain[number].fullmatch(name) and name not in folders.values())
            if found := next((name for name in free if belongs(paths[number], name)), None):
                folders[number] = found
    for number, name in list(folders.items()):
        if summaries[name].get("command") != command and not settings["overwrite"]:
            named[number] = Path(f"{folders.pop(number)}-{command}.csv")  # a file whose stem is that name
    new = iter(result_names([path for number, path in enumerate(named) if number not in folders], taken=earlier))
    return [out / (folders.get(number) or next(new)) for number in range(len(paths))]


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
