"""The ``dqpp`` command: choose a sub-command, run it, and turn failures into messages and an exit status."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence
from pkgutil import iter_modules

from dqpp import __version__, commands, config
from dqpp.commands.runtime import arguments, help
from dqpp.commands.runtime.launching import launch
from dqpp.errors import InputError
from dqpp.report import terminal
from dqpp.validation import notices

COMMANDS = tuple(module.name for module in iter_modules(commands.__path__) if config.ours(module.name).is_file())
"""The modules in ``dqpp.commands`` that have a config of their name in ``conf/``."""

_HELP = {"-h", "--help"}
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command line. Returns 0 if all went well, 1 if anything failed, and 130 if interrupted."""
    if argv is None:
        # The imports make a million objects that stay, which Python would search again and again, and at its exit.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, 3, 3)
        atexit.register(gc.freeze)
    command, *words = (sys.argv[1:] if argv is None else argv) or ["--help"]
    try:
        if command in _HELP:
            terminal.result(help.overview(COMMANDS))
        elif command == "--version":
            terminal.result(f"dqpp {__version__}")
        elif help.COMPLETING.intersection([command, *words[:1]]):
            help.complete([command, *words], COMMANDS)
        elif command.startswith("-"):
            raise InputError(f"{command} comes after a command, as in dqpp track. Choose from: {', '.join(COMMANDS)}.")
        elif command not in COMMANDS:
            raise InputError(f"There is no command {command}. {notices.choices(command, COMMANDS)}")
        else:
            given = arguments.parse([word for word in words if word not in _HELP])
            with config.using(given.config_folders, given.config_paths):
                if _HELP.intersection(words):
                    terminal.result(help.for_command(command, words))
                elif help.SHOWING.intersection(given.options):
                    help.show(command, given)
                else:
                    return 0 if launch(command, given) else 1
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
