"""``summary.json``: what was run, on what, and what to know about the result."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from dqpp import __version__
from dqpp.recording import Recording, gaps_s

SUMMARY = "summary.json"
FORMAT_VERSION = 1


def describe_file(path: Path) -> dict[str, str]:
    """A file's path, as given, and its checksum."""
    with path.open("rb") as file:
        return {"path": str(path), "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


def describe_recording(recording: Recording) -> dict[str, object]:
    """What was read."""
    return {
        "fs": recording.fs,
        "samples": recording.data.shape[1],
        "start_s": recording.start_s,
        "channels": recording.channels,
        "gaps_s": gaps_s(recording),
    }


def write_summary(
    folder: Path, command: str, config: Mapping[str, Any], warnings: Sequence[str], **findings: object
) -> None:
    """Write the fields that every command has, and the command's own."""
    summary = {
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "command": command,
        **findings,
        "warnings": list(warnings),
        "config": config,
    }
    text = json.dumps(summary, indent=2, ensure_ascii=False)
    # A file name that is not valid Unicode becomes a JSON escape.
    (folder / SUMMARY).write_text(text + "\n", encoding="utf-8", errors="backslashreplace")
