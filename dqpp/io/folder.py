"""Write a folder of results whole or not at all."""

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from dqpp.errors import InputError
from dqpp.io.summary import SUMMARY


def check_writable(folder: Path, names: Sequence[str], *, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, results that would replace an input, replace older results unasked, or not be saved."""
    existing = [path for path in (folder, *(folder / name for name in names)) if os.path.exists(path)]
    for given in filter(os.path.exists, inputs if existing else ()):
        if any(path.samefile(given) for path in existing):
            raise InputError(f"The results would be written over the input {given}. Choose another folder with out=.")
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is not a folder that can be written to. Choose another with out=.")
    for path in (folder / name for name in names):
        if path.is_dir():
            raise InputError(f"{path} is a folder, where a result should go. Choose another place with out=.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists already. Add overwrite=true, or choose another folder with out=.")


@contextmanager
def staged(folder: Path, replacing: Sequence[str] = ()) -> Iterator[Path]:
    """Yield an empty folder, whose files move to ``folder`` if the block succeeds.

    Files of an earlier run that are named in ``replacing`` go even if this run has none like them. Others stay.
    """
    home = folder if folder.is_dir() else folder.parent  # on the same file system, so that moving is atomic
    home.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".dqpp-", dir=home) as scratch:
        stage = Path(scratch, "result")  # unlike its parent, it has the user's usual permissions
        stage.mkdir()
        yield stage
        if not folder.exists():
            stage.rename(folder)
            return
        # The summary leaves first and arrives last, so a folder that has one is never a mix of two runs.
        for name in (SUMMARY, *(name for name in replacing if not (stage / name).exists())):
            (folder / name).unlink(missing_ok=True)
        for file in sorted(stage.iterdir(), key=lambda file: file.name == SUMMARY):
            file.replace(folder / file.name)
