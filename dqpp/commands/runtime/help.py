"""Help texts, made from the comments in ``conf/`` so that keys and defaults are written down once."""

import itertools
import re
import textwrap
from collections.abc import Iterator, Sequence

from dqpp import config
from dqpp.commands.runtime.arguments import OPTIONS

_KEY = re.compile(r"(?P<listed>  - )?(?P<key>\w+): (?P<default>.+?)  # (?P<meaning>.+)")
_INCLUDE = re.compile(r"  - (?!_self_)(\w+)")
_COLUMN = 26
_WIDTH = 100


def overview(commands: Sequence[str]) -> str:
    """The text of ``dqpp --help``."""
    listed = "".join(f"  {command:<10}{_heading(command)[0]}\n" for command in commands)
    return (
        "Separate and track quasi-periodic signals, such as a fetal pulse under the mother's.\n\n"
        f"usage: dqpp COMMAND [INPUT...] [key=value...]\n\n{listed}\n"
        "`dqpp COMMAND --help` lists a command's keys. `dqpp --version` gives the version.\n"
        'For completion in the shell, run: eval "$(dqpp -sc install=bash)"'
    )


def for_command(command: str, words: Sequence[str]) -> str:
    """The text of ``dqpp COMMAND --help``, followed by the settings of any option that ``words`` choose."""
    options = [
        _entry(f"{short}{', ' * bool(short)}{long} {value}", meaning)
        for long, (short, value, meaning) in OPTIONS.items()
    ]
    parts = [
        "\n".join(_heading(command)),
        "keys, with their defaults:\n" + "\n".join(_keys(command, command)),
        "options, which are Hydra's:\n" + "\n".join(options),
        "Every key=value is a Hydra override, except that paths and names are taken literally.\n"
        "+key=value adds a key, and hydra.run.dir= and hydra.sweep.dir= mean out=.\n"
        "Choose an option before --help to see its settings, which you change as GROUP.KEY=VALUE.",
    ]
    for group, _, option in (word.partition("=") for word in words):
        if option in config.options(group):
            parts.append(f"{group}={option}:\n" + textwrap.indent(config.text(f"{group}/{option}").rstrip(), "  "))
    return "\n\n".join(parts)


def _heading(name: str) -> list[str]:
    return [
        line[2:] for line in itertools.takewhile(lambda line: line.startswith("#"), config.our_text(name).splitlines())
    ]


def _keys(name: str, command: str) -> Iterator[str]:
    lines = config.our_text(name).splitlines()
    for match in filter(None, map(_KEY.fullmatch, lines)):
        default = re.sub(r"\$\{.*?(\w+)\}", lambda found: found[1].upper(), match["default"])
        names = config.experiments(command) if match["key"] == "experiment" else config.options(match["key"])
        options = f" One of: {', '.join(names)}." if match["listed"] and names else ""
        yield _entry(f"{match['key']}={'' if default == 'null' else default}", match["meaning"] + options)
    for match in filter(None, map(_INCLUDE.fullmatch, lines)):
        yield from _keys(match[1], command)


def _entry(start: str, meaning: str) -> str:
    indent = f"  {start}".ljust(_COLUMN - 1) + " "
    return textwrap.fill(meaning, _WIDTH, initial_indent=indent, subsequent_indent=" " * _COLUMN)
