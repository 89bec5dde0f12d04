"""Results go to standard output; progress, warnings and errors to standard error."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TextIO

from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from dqpp.progress import Stage
from dqpp.validation import notices

Message = tuple[str, str]
"""Its kind, ``result``, ``error`` or ``warning``, and its text."""

_STYLES = {"error": "bold red", "warning": "yellow"}
_held: ContextVar[list[Message] | None] = ContextVar("held", default=None)


def result(line: str) -> None:
    _say("result", line, None)


def note(line: str) -> None:
    """Say how far the work has got, on standard error."""
    print(_printable(line, sys.stderr), file=sys.stderr, flush=True)


def error(problem: Exception | str, about: object = None) -> None:
    """Say what went wrong, and with what, unless the message starts with that already."""
    _say("error", wording(problem), about)


def warning(message: str, about: object = None) -> None:
    """Like `error`, for what did not stop the work."""
    _say("warning", message, about)


def wording(problem: Exception | str) -> str:
    """An error's message, without the system's number."""
    if isinstance(problem, OSError) and problem.strerror:
        return f"{problem.strerror}: {problem.filename}" if problem.filename else problem.strerror
    return str(problem)


@contextmanager
def held() -> Iterator[list[Message]]:
    """Keep results, warnings and errors for `repeat`, and show no progress, as a worker must that has no terminal."""
    messages: list[Message] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def repeat(messages: Iterable[Message]) -> None:
    """Show what was `held`."""
    for kind, message in messages:
        _say(kind, message, None)


@contextmanager
def warnings(about: object = None, live: bool = False) -> Iterator[list[str]]:
    """Gather the warnings about an input, and show them as they come or when the block ends, however it ends."""
    with notices.collect(lambda message: warning(message, about) if live else None) as messages:
        try:
            yield messages
        finally:
            for message in () if live else messages:
                warning(message, about)


@contextmanager
def progress(label: str, doing: str = "") -> Iterator[Stage]:
    """Show a bar with the name of its stage, if standard error is a terminal. Yields what moves it, from 0 to 1.

    Until that is first called, the bar only shows that work goes on, and what it is ``doing``.
    """

    def show(share: float, stage: Stage) -> None:
        goal = stage.end if share == stage.start else share
        bars.update(task, total=1.0, completed=max(share, bars.tasks[0].completed), stage=stage.name, goal=goal)

    console = Console(stderr=True)
    name, stage = (TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[stage]}"))
    columns = SpinnerColumn("line"), name, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), stage
    hidden = not console.is_terminal or _held.get() is not None
    with _Creeping(*columns, console=console, transient=True, disable=hidden) as bars:
        task = bars.add_task(_printable(label, sys.stderr), total=None, stage=doing, goal=0)
        yield Stage(show)


class _Creeping(Progress):
    """An import or a read cannot tell how far it is, so the bar creeps towards its end, ten times a second."""

    def get_renderables(self) -> Iterable[RenderableType]:
        for task in self.tasks:
            task.completed += min(0.003, max(0, task.fields["goal"] - task.completed) / 20)
        return super().get_renderables()


def _say(kind: str, message: str, about: object) -> None:
    if about is not None and not message.startswith(str(about)):
        message = f"{about}: {message}"
    if (messages := _held.get()) is not None:
        messages.append((kind, message))
    elif kind == "result":
        print(_printable(message, sys.stdout), flush=True)
    else:
        line = Text.assemble((f"{kind}: ", _STYLES[kind]), _printable(message, sys.stderr))
        Console(stderr=True).print(line, soft_wrap=True)


def _printable(text: str, stream: TextIO) -> str:
    """File names may hold characters that the terminal cannot encode."""
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
