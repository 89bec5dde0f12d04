"""Results go to standard output; progress, warnings and errors to standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from dqpp import notices


def result(line: str) -> None:
    """Print to standard output."""
    print(_printable(line, sys.stdout), flush=True)


def error(problem: Exception | str, about: object = None) -> None:
    """Say what went wrong, and with what, unless the message starts with that already."""
    if isinstance(problem, OSError) and problem.strerror:
        problem = f"{problem.strerror}: {problem.filename}" if problem.filename else problem.strerror
    _say("error", "bold red", str(problem), about)


@contextmanager
def warnings(about: object = None, live: bool = False) -> Iterator[list[str]]:
    """Gather the warnings about an input, and show them as they come or when the block ends, however it ends."""
    with notices.collect(lambda message: _say("warning", "yellow", message, about) if live else None) as messages:
        try:
            yield messages
        finally:
            for message in () if live else messages:
                _say("warning", "yellow", message, about)


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Show a bar, if standard error is a terminal. Yields the function that moves it, from 0 to 1."""
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bars:
        task = bars.add_task(_printable(label, sys.stderr), total=1.0)
        yield lambda share: bars.update(task, completed=share)


def _say(kind: str, style: str, message: str, about: object) -> None:
    if about is not None and not message.startswith(str(about)):
        message = f"{about}: {message}"
    Console(stderr=True).print(Text.assemble((f"{kind}: ", style), _printable(message, sys.stderr)), soft_wrap=True)


def _printable(text: str, stream: TextIO) -> str:
    """File names may hold characters that the terminal cannot encode."""
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
