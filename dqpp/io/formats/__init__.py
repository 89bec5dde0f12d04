"""A reader for each file format. Each is imported, with its library, only when a file needs it."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path

from dqpp.io.contents import Contents

SUFFIXES = {".hea": "wfdb", ".edf": "edf", ".bdf": "edf"}


def reader_for(path: Path) -> Callable[[Path], Contents] | None:
    """The reader of a file that is not text."""
    name = SUFFIXES.get(path.suffix.lower())
    return import_module(f"{__name__}.{name}").contents if name else None
