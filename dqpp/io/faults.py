"""Turn what goes wrong in opening a file, or inside a format's library, into our own error."""

import logging
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dqpp.errors import InputError

_LONGEST_REASON = 160


@contextmanager
def library_errors(path: Path) -> Iterator[None]:
    """Libraries meet a damaged file with errors of every class, so all are caught."""
    try:
        yield
    except (InputError, Warning):
        raise
    except MemoryError:
        raise InputError(f"{path} does not fit in this machine's memory. Split it, or read fewer channels.") from None
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"{error.filename} cannot be read: {error.strerror}. Check the path.") from None
        reason = str(error).strip().partition("\n")[0][:_LONGEST_REASON] or type(error).__name__
        raise InputError(f"{path} is damaged, or is not what it seems: {reason}. Copy or export it again.") from None


@contextmanager
def logged(library: str) -> Iterator[list[logging.LogRecord]]:
    """Some libraries only log what they find in a file, and read on. Keep that from the terminal, and gather it."""
    records: list[logging.LogRecord] = []
    keep: Any = records.append  # a filter that answers None drops the record
    loggers = [logging.getLogger(name) for name in list(logging.root.manager.loggerDict) if name.startswith(library)]
    for logger in loggers:
        logger.addFilter(keep)
    try:
        yield records
    finally:
        for logger in loggers:
            logger.removeFilter(keep)


def is_file(path: Path) -> bool:
    """Whether it is a regular file, rather than a pipe, a device, a folder or nothing."""
    try:
        return stat.S_ISREG(os.stat(path).st_mode)
    except (OSError, ValueError):
        return False


def shorter_than_header(path: Path, holds: int, promised: int, what: str) -> str:
    """The sentence that names a file which has lost its end."""
    return f"{path} is shorter than its header says: it holds {holds:,} of {promised:,} {what}."
