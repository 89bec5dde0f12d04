"""Write a folder of results whole or not at all."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from dqpp.validation.overwrite import UNFINISHED, scratch_folder
from dqpp.writers.summary import SUMMARY


@contextmanager
def staged(folder: Path, replacing: Sequence[str] = ()) -> Iterator[Path]:
    """Yield an empty folder, whose files move to ``folder`` if the block succeeds.

    Files of an earlier run that are named in ``replacing`` go even if this run has none like them. Others stay.
    """
    home = folder if folder.is_dir() else folder.parent  # on the same file system, so that moving is atomic
    with scratch_folder(folder, home) as scratch:
        stage = Path(scratch, "result")
        stage.mkdir()
        yield stage
        if not folder.exists():
            stage.rename(folder)
            return
        listing = Path(scratch, UNFINISHED)
        listing.write_text("\n".join([*replacing, *os.listdir(stage)]))
        listing.replace(folder / UNFINISHED)
        # The summary leaves first and arrives last, so a folder that has one is never a mix of two runs.
        for name in (SUMMARY, *(name for name in replacing if not (stage / name).exists())):
            (folder / name).unlink(missing_ok=True)
        for file in sorted(stage.iterdir(), key=lambda file: file.name == SUMMARY):
            file.replace(folder / file.name)
        (folder / UNFINISHED).unlink()
