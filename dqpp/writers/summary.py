"""``summary.json``: what was run, on what, and what to know about the result."""

import functools
import hashlib
import json
import math
import platform
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from dqpp import __version__
from dqpp.config import leaves, user_folders
from dqpp.damage import find_damage
from dqpp.io.inputs import input_files
from dqpp.recording import Recording

SUMMARY = "summary.json"
FORMAT_VERSION = 1

_LIBRARIES = ("torch", "torchaudio", "numpy", "scipy", "lightning", "hydra-core", "scikit-learn", "EMD-signal")


def describe_file(path: Path) -> dict[str, Any]:
    """An input's path, as given, and its checksum.

    An input of several files also lists each, and its checksum is that of their checksums, a line each.
    """
    parts = [{"path": str(file), "sha256": checksum(file)} for file in input_files(path)]
    if len(parts) == 1:
        return {"path": str(path), "sha256": parts[0]["sha256"]}
    joint = hashlib.sha256("".join(f"{part['sha256']}\n" for part in parts).encode())
    return {"path": str(path), "sha256": joint.hexdigest(), "files": parts}


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def describe_recording(recording: Recording) -> dict[str, object]:
    """What was read, and where it is damaged."""
    damage, wavelengths_nm = find_damage(recording), recording.wavelengths_nm
    return {
        "fs": recording.fs,
        "samples": recording.data.shape[1],
        "start_s": recording.start_s,
        "channels": recording.channels,
        "units": recording.units,
        "wavelengths_nm": wavelengths_nm and [None if math.isnan(nm) else nm for nm in wavelengths_nm],
        "gaps_s": damage["missing"],
        "clipped_s": damage["clipped"],
        "flat_s": damage["flat"],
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
        "computed_by": computed_by(config),
        "versions": _versions(),
        "warnings": list(warnings),
        "config": config,
    }
    text = json.dumps(summary, indent=2, ensure_ascii=False)
    # A file name that is not valid Unicode becomes a JSON escape.
    (folder / SUMMARY).write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def computed_by(config: Mapping[str, Any]) -> dict[str, Any]:
    """Our version, and checksums of our code, of the shipped weights, and of a user's modules that the config names."""
    modules = {str(name).partition(".")[0] for key, name in leaves(config).items() if key.endswith("_target_")}
    marks = dict(_shipped_checksums())
    for folder in user_folders():
        for module in sorted(modules):
            if files := [*folder.glob(f"{module}.py"), *folder.glob(f"{module}/**/*.py")]:
                marks.setdefault(f"the module {module}", _code_checksum(files))
    return {"version": __version__, "sha256": marks}


@functools.cache
def _shipped_checksums() -> dict[str, str]:
    specs = filter(None, map(find_spec, ("dqpp", "rttraq", "synth")))
    files = [file for spec in specs for file in Path(str(spec.origin)).parent.rglob("*.*")]
    weights = {f"the shipped {file.name}": checksum(file) for file in sorted(files) if file.suffix == ".npz"}
    return {"dqpp's code": _code_checksum(file for file in files if file.suffix == ".py"), **weights}


def _code_checksum(files: Iterable[Path]) -> str:
    """The same wherever the files are installed, and whatever ends their lines."""
    texts = sorted(file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return hashlib.sha256(b"\0".join(texts)).hexdigest()


@functools.cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: metadata.version(name) for name in _LIBRARIES}}
