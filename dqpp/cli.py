"""The ``dqpp`` command: choose a sub-command, run it, and turn failures into messages and an exit status."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pkgutil import iter_modules

from dqpp import __version__, arguments, commands, config, help, notices
from dqpp.errors import InputError
from dqpp.report import terminal

COMMANDS = tuple(module.name for module in iter_modules(commands.__path__) if config.exists(module.name))
"""The modules in ``dqpp.commands`` that have a config of their name in ``conf/``."""

_HELP = {"-h", "--help"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command line. Returns 0 if all went well, 1 if anything failed, and 130 if interrupted."""
    command, *words = (sys.argv[1:] if argv is None else argv) or ["--help"]
    try:
        if command in _HELP:
            terminal.result(help.overview(COMMANDS))
        elif command == "--version":
            terminal.result(f"dqpp {__version__}")
        elif command not in COMMANDS:
            raise InputError(f"There is no command {command}. {notices.choices(command, COMMANDS)}")
        elif _HELP.intersection(words):
            terminal.result(help.for_command(command, words))
        else:
            return 0 if _run(command, arguments.parse(words)) else 1
    except InputError as error:
        terminal.error(error)
        return 1
    except BrokenPipeError:
        # Whoever read the output has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        terminal.error("Interrupted. Results that were finished are kept.")
        return 130
    return 0


def _run(command: str, given: arguments.Arguments) -> bool:
    points = arguments.points(command, given)
    run = import_module(f"dqpp.commands.{command}").run
    succeeded = True
    for settings in points:
        try:
            succeeded &= run(given.inputs, settings)
        except BrokenPipeError:
            raise
        except (InputError, OSError) as error:
            terminal.error(error, about=settings["out"] if len(points) > 1 else None)
            succeeded = False
    return succeeded
