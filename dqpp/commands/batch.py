"""What commands that take INPUTs share: a result folder each, and going on after one fails."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from dqpp import checks
from dqpp.commands.reading import read_input as read_input
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.io.folder import check_writable
from dqpp.io.inputs import result_names
from dqpp.report import terminal


def for_each(
    inputs: Sequence[Path],
    settings: Settings,
    files: Callable[[Path], Sequence[str]],
    work: Callable[[Path, Path], str],
    also_read: Iterable[Path] = (),
) -> bool:
    """Call ``work(input, folder)``, which writes ``files(input)`` and says what it found. True if none failed."""
    overwrite = checks.flag("overwrite", settings["overwrite"])
    if settings["fs"] is not None:
        checks.positive("fs", settings["fs"])
    protected = [*inputs, *(file for path in inputs if path.is_dir() for file in path.glob("recording.*")), *also_read]
    failed = []
    for path, name in zip(inputs, result_names(inputs), strict=True):
        folder = Path(settings["out"], name)
        try:
            check_writable(folder, files(path), overwrite=overwrite, inputs=protected)
            found = work(path, folder)
        except (InputError, OSError) as error:
            terminal.error(error, about=path)
            failed.append(str(path))
        else:
            terminal.result(f"{path}: {found} -> {folder}")
    if failed and len(inputs) > 1:
        terminal.error(f"{len(failed)} of {len(inputs)} inputs failed: {', '.join(failed)}")
    return not failed
