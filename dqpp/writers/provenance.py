"""What a result was made from, and whether it has been made already."""

import hashlib
import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dqpp import config
from dqpp.validation.overwrite import is_among
from dqpp.writers.folder import sweep_up
from dqpp.writers.summary import SUMMARY

# These keys say where and how the work is done, and change no result.
_INCIDENTAL = ("out", "overwrite", "jobs", "cluster", "recording", "report")
# What an earlier release gave a key that the user had not set.
_FORMER_DEFAULTS: dict[str, list[Any]] = {
    "sources.bands_bpm.fetal": [[60, 215]],
    "detector.band_bpm": [[60, 230]],
    "method.teeth": [70],
    "method.window_cycles": [32],
    "method.harmonics": [10],
}


def fingerprint(command: str, settings: Mapping[str, Any], described: Mapping[str, Any]) -> str:
    """The same for two runs just if they have the same settings, and files with the same content.

    ``described`` has, for each key that may name a file, None or what `describe_file` gives.
    """
    essential = {key: value for key, value in settings.items() if key not in _INCIDENTAL}
    essential |= {key: [file["sha256"]] for key, file in described.items() if file}
    return hashlib.sha256(json.dumps([command, essential], sort_keys=True).encode()).hexdigest()


def method_files(settings: Mapping[str, Any]) -> dict[str, Path]:
    """The weights that the method's own keys name, if any, by their key in the summary."""
    weights = _leaves({"method": settings.get("method")}).get("method.pretrained.weights")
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
    """The folder's summary, if it was made from what `fingerprint` is given, and all its files are there."""
    summary = read_summary(folder)
    if summary is None or not (
        summary.get("fingerprint") == fingerprint(command, settings, described)
        or _made_by_earlier_release(summary, command, settings, described)
    ):
        return None
    sweep_up(folder)
    return summary if all((folder / name).exists() for name in summary["files"]) else None


def _made_by_earlier_release(
    summary: Mapping[str, Any], command: str, settings: Mapping[str, Any], described: Mapping[str, Any]
) -> bool:
    """Whether the same words made it from the same files, when there were fewer keys and other defaults."""
    before = summary.get("config")
    if not isinstance(before, dict) or not before.keys() < settings.keys():
        return False
    if summary.get("fingerprint") != fingerprint(command, before, described):
        return False
    defaults = config.compose(command.split()[-1])
    if any(settings[key] != defaults.get(key) for key in settings.keys() - before.keys() - set(_INCIDENTAL)):
        return False
    compared = [key for key in before if key not in _INCIDENTAL and not described.get(key)]
    then, now = (_leaves(json.loads(json.dumps({key: own[key] for key in compared}))) for own in (before, settings))
    return then.keys() <= now.keys() and all(
        (key not in then or then[key] in _FORMER_DEFAULTS.get(key, ())) and _is_default(key, value)
        for key, value in now.items()
        if key not in then or then[key] != value
    )


def _is_default(key: str, value: object) -> bool:
    group = key.partition(".")[0]
    return any((key, value) in _leaves({group: option}).items() for option in config.shipped(group))


def _leaves(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """By their dotted keys."""
    leaves: dict[str, Any] = {}
    for key, value in settings.items():
        leaves |= _leaves(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return leaves
