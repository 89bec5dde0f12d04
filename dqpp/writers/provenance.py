"""What a result was made from, whether it has been made already, and whether it is outdated."""

import hashlib
import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dqpp import __version__, config
from dqpp.validation.overwrite import is_among
from dqpp.writers.folder import sweep_up
from dqpp.writers.summary import SUMMARY, checksum, computed_by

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
    sweep_up(folder)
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
