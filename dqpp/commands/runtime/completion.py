"""Completion in the shell: Hydra's scripts, with answers that know of commands, inputs and paths."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from dqpp import config
from dqpp.commands.runtime import arguments
from dqpp.commands.runtime.showing import ask_hydra
from dqpp.errors import InputError
from dqpp.report import terminal

OPTIONS = {"-sc", "--shell-completion"}
_SHELLS = ("bash", "zsh", "fish")


def complete(words: Sequence[str], commands: Sequence[str]) -> None:
    """Answer ``dqpp -sc install=SHELL``, ``uninstall=SHELL``, or the ``query=SHELL`` that those scripts send."""
    action, _, shell = "".join(word for word in words if word not in (*OPTIONS, *commands)).partition("=")
    if action not in ("install", "uninstall", "query") or shell not in _SHELLS:
        raise InputError('For completion run: eval "$(dqpp -sc install=bash)". In fish: dqpp -sc install=fish | source')
    if action != "query":
        ask_hydra(commands[0], ["-sc", f"{action}={shell}"])
        return
    line = os.environ.get("COMP_LINE", "")
    point = os.environ.get("COMP_POINT", "")
    line = line[: int(point)] if point.isdecimal() else line
    *before, word = [*line.split(), *[""] * (not line or line[-1].isspace())]
    command = next((earlier for earlier in before[1:] if earlier in commands), None)
    offered: Sequence[str] = [*commands, "--help", "--version"] * (command is None)
    if command is not None:
        with suppress(InputError):  # what is half typed need not make sense
            offered = list(_offers(command, before[before.index(command) + 1 :], word))
    terminal.result((" " if shell != "fish" else "\n").join(sorted({own for own in offered if own.startswith(word)})))


def _offers(command: str, before: Sequence[str], word: str) -> Iterator[str]:
    key, has_value, value = word.partition("=")
    if word.startswith("-"):
        yield from (*arguments.OPTIONS, "--help")
        return
    if not has_value or key in arguments.LITERALS:
        # The shell splits and expands the answer, so it is left to complete any other name by itself.
        paths = [
            path + os.sep * os.path.isdir(path) for path in glob.glob(glob.escape(value if has_value else word) + "*")
        ]
        plain = [path for path in paths if re.fullmatch(r"[\w./+-]+", path)]
        yield from (f"{key}={path}" if has_value else path for path in plain * (plain == paths))
    given = arguments.parse(before)
    with config.using(given.config_folders, given.config_paths):
        given.options.setdefault("--multirun", "")
        node, prefix = dict.fromkeys(config.optional_groups(command)) | arguments.points(command, given)[0], ""
        *parents, last = key.split(".")
        for parent in parents:
            node, prefix = inner if isinstance(inner := node.get(parent), dict) else {}, f"{prefix}{parent}."
        if not has_value:
            for name in (name for name in node if not name.startswith("_")):
                yield f"{prefix}{name}="
                yield from [f"{prefix}{name}."] * bool(isinstance(node[name], dict) and node[name])
        elif last in node:
            options = config.experiments(command) if key == "experiment" else config.options(key)
            yield from (f"{key}={option}" for option in options or ["true", "false"] * isinstance(node[last], bool))
