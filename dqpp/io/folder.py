"""Write a folder of results whole or not at all."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from dqpp.errors import InputError
from dqpp.io.summary import SUMMARY

# While it is in a folder, that folder's files are being replaced. It lists them.
_UNFINISHED = ".dqpp-unfinished"


def check_writable(folder: Path, names: Sequence[str], *, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, results that would replace an input, replace older results unasked, or not be saved."""
    existing = [path for path in (folder, *(folder / name for name in names)) if os.path.exists(path)]
    for given in filter(os.path.exists, inputs if existing else ()):
        if any(path.samefile(given) for path in existing):
            raise InputError(f"The results would be written over the input {given}. Choose another folder with out=.")
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is not a folder that can be written to. Choose another with out=.")
    cut_off = (folder / _UNFINISHED).read_text().splitlines() if os.path.isfile(folder / _UNFINISHED) else []
    for path in (folder / name for name in names):
        if path.is_dir():
            raise InputError(f"{path} is a folder, where a result should go. Choose another place with out=.")
        if os.path.lexists(path) and not overwrite and path.name not in cut_off:
            raise InputError(f"{path} exists already. Add overwrite=true, or choose another folder with out=.")


def is_among(path: Path, files: Iterable[Path]) -> bool:
    """Whether the path is one of the files, under whatever name."""
    return os.path.exists(path) and any(os.path.exists(file) and path.samefile(file) for file in files)


@contextmanager
def replaced(path: Path) -> Iterator[Path]:
    """Yield a place for one file, which becomes ``path`` if the block succeeds."""
    with _scratch(path, path.parent) as scratch:
        yield Path(scratch, path.name)
        Path(scratch, path.name).replace(path)


@contextmanager
def staged(folder: Path, replacing: Sequence[str] = ()) -> Iterator[Path]:
    """Yield an empty folder, whose files move to ``folder`` if the block succeeds.

    Files of an earlier run that are named in ``replacing`` go even if this run has none like them. Others stay.
    """
    home = folder if folder.is_dir() else folder.parent  # on the same file system, so that moving is atomic
    with _scratch(folder, home) as scratch:
        stage = Path(scratch, "result")
        stage.mkdir()
        yield stage
        if not folder.exists():
            stage.rename(folder)
            return
        listing = Path(scratch, _UNFINISHED)
        listing.write_text("\n".join([*replacing, *os.listdir(stage)]))
        listing.replace(folder / _UNFINISHED)
        # The summary leaves first and arrives last, so a folder that has one is never a mix of two runs.
        for name in (SUMMARY, *(name for name in replacing if not (stage / name).exists())):
            (folder / name).unlink(missing_ok=True)
        for file in sorted(stage.iterdir(), key=lambda file: file.name == SUMMARY):
            file.replace(folder / file.name)
        (folder / _UNFINISHED).unlink()


def sweep_up(folder: Path) -> None:
    """Remove what a run that was killed has left of its work on a folder that is whole."""
    _remove_scratch(folder)
    with suppress(OSError):
        (folder / _UNFINISHED).unlink()


@contextmanager
def _scratch(target: Path, home: Path) -> Iterator[Path]:
    """A hidden folder in ``home``. If the work fails, the folders that were made for it go again."""
    made = [path for path in (home, *home.absolute().parents) if not path.exists()]
    _remove_scratch(target)
    scratch = home / f"{_prefix(target)}{uuid.uuid4().hex}"
    try:
        scratch.mkdir(parents=True)
    except FileNotFoundError:  # a job that failed has just taken a parent away
        scratch.mkdir(parents=True)
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        with suppress(OSError):
            for path in made:
                path.rmdir()


def _remove_scratch(target: Path) -> None:
    for home in filter(os.path.isdir, (target, target.parent)):
        for stale in home.glob(f"{_prefix(target)}*"):
            shutil.rmtree(stale, ignore_errors=True)


def _prefix(target: Path) -> str:
    return f".dqpp-{hashlib.sha256(os.fsencode(target.absolute().name)).hexdigest()[:12]}-"
