"""What a command line prints instead of running: help, Hydra's ``--cfg`` and ``--info``, and completions."""

import glob
import itertools
import logging
import os
import re
import sys
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from dqpp import config
from dqpp.commands.runtime import arguments, sweeps
from dqpp.errors import InputError
from dqpp.report import terminal
from dqpp.validation import notices

_KEY = re.compile(r"(?P<listed>  - )?(?P<key>\w+): (?P<default>.+?)  # (?P<meaning>.+)")
_INCLUDE = re.compile(r"  - (?!_self_)(\w+)")
_COLUMN = 26
_WIDTH = 100
SHOWING = {"--cfg", "--info", "--hydra-help"}
COMPLETING = {"-sc", "--shell-completion"}
_SHELLS = ("bash", "zsh", "fish")


def overview(commands: Sequence[str]) -> str:
    """``dqpp --help``. Texts come from the comments in ``conf/``, so that keys and defaults are written down once."""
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
        _entry(f"{short}, {long} {value}".removeprefix(", "), meaning)
        for long, (short, value, meaning) in arguments.OPTIONS.items()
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
    return [line[2:] for line in itertools.takewhile(lambda line: line.startswith("#"), _lines(name))]


def _lines(name: str) -> list[str]:
    return config.ours(name).read_text(encoding="utf-8").splitlines()


def _keys(name: str, command: str) -> Iterator[str]:
    lines = _lines(name)
    for match in filter(None, map(_KEY.fullmatch, lines)):
        default = re.sub(r"\$\{.*?(\w+)\}", lambda found: found[1].upper(), match["default"])
        names = config.options(match["key"], command)
        options = f" One of: {', '.join(names)}." if match["listed"] and names else ""
        yield _entry(f"{match['key']}={'' if default == 'null' else default}", match["meaning"] + options)
    for match in filter(None, map(_INCLUDE.fullmatch, lines)):
        yield from _keys(match[1], command)


def _entry(start: str, meaning: str) -> str:
    indent = f"  {start}".ljust(_COLUMN - 1) + " "
    return textwrap.fill(meaning, _WIDTH, initial_indent=indent, subsequent_indent=" " * _COLUMN)


def show(command: str, given: arguments.Arguments) -> None:
    """Print what the option asks for. ``--cfg`` gives a YAML document for each point of a sweep."""
    points, options = sweeps.plan(command, given).points, given.options
    if "--cfg" in options:
        terminal.result("---\n".join(_as_yaml(point, given) for point in points).rstrip())
    else:
        words = ["--info", options["--info"] or "all"] if "--info" in options else ["--hydra-help"]
        typed = points[0].job.hydra.overrides
        overrides = [word for listed in config.written(typed).values() for word in listed]
        _ask_hydra(config.primary(command, given.config_file), [*words, "--", *overrides])


def _ask_hydra(name: str, words: Sequence[str]) -> None:
    """Let Hydra answer a command line that runs no job. It would leave its logging and its state behind."""
    root, argv, callers = logging.getLogger(), sys.argv, HydraConfig.instance().cfg
    handlers, level, sys.argv = list(root.handlers), root.level, ["dqpp", *words]
    try:
        with config.own_hydra():
            GlobalHydra.instance().clear()  # hydra.main starts its own
            hydra.main(f"pkg://{config.PACKAGE}", name, version_base="1.3")(lambda settings: None)()
    except SystemExit as end:
        if end.code:
            raise InputError(f"Hydra could not answer {words[0]}.") from None
    finally:
        root.handlers, sys.argv, HydraConfig.instance().cfg = handlers, argv, callers
        root.setLevel(level)


def _as_yaml(point: sweeps.Point, given: arguments.Arguments) -> str:
    """The job's settings are those that the run would get, with its paths and what its probe says."""
    kind, package = given.options["--cfg"], given.options.get("--package", "_global_")
    # A point is one run, so its settings must not sweep again when they are read back.
    shown: Any = {} if kind == "hydra" else config.escaped(point.settings | ({"sweep": {}} if point.swept else {}))
    if kind != "job":
        node = {key: part for key, part in config.written(point.job.hydra).items() if not key.endswith("help")}
        if "--resolve" in given.options:
            with config.as_job(point.job):
                node = {key: config.plain(point.job.hydra[key]) for key in node}
        shown = {"hydra": node} | shown
    for key in package.split(".") if package != "_global_" else ():
        if not isinstance(shown, dict) or key not in shown:
            allowed = notices.choices(key, shown) if isinstance(shown, dict) else "Give a shorter one."
            raise InputError(f"The settings have no package {package}. {allowed}")
        shown = shown[key]
    if not isinstance(shown, dict | list):
        return f"{shown}\n"
    return ("" if package == "_global_" else f"# @package {package}\n") + OmegaConf.to_yaml(shown)


def complete(words: Sequence[str], commands: Sequence[str]) -> None:
    """Answer ``dqpp -sc install=SHELL``, ``uninstall=SHELL``, or the ``query=SHELL`` that those scripts send."""
    action, _, shell = "".join(word for word in words if word not in (*COMPLETING, *commands)).partition("=")
    if action not in ("install", "uninstall", "query") or shell not in _SHELLS:
        raise InputError('For completion run: eval "$(dqpp -sc install=bash)". In fish: dqpp -sc install=fish | source')
    if action != "query":
        _ask_hydra(commands[0], ["-sc", f"{action}={shell}"])
        return
    line = os.environ.get("COMP_LINE", "")
    point = os.environ.get("COMP_POINT", "")
    line = line[: int(point)] if point.isdecimal() else line
    *before, word = re.split(r"\s+", line.lstrip())
    command = next((earlier for earlier in before[1:] if earlier in commands), None)
    offered = [] if command else [*commands, "--help", "--version"]
    if command:
        with suppress(InputError):  # what is half typed need not make sense
            offered = list(_offers(command, before[before.index(command) + 1 :], word))
    terminal.result(("\n" if shell == "fish" else " ").join(sorted({new for new in offered if new.startswith(word)})))


def _offers(command: str, before: Sequence[str], word: str) -> Iterator[str]:
    key, has_value, value = word.partition("=")
    if word.startswith("-"):
        yield from (*arguments.OPTIONS, "--help")
        return
    if not has_value or key in arguments.LITERALS:
        # The shell splits and expands the answer, so it is left to complete any other name by itself.
        paths = glob.glob(glob.escape(value if has_value else word) + "*")
        if all(re.fullmatch(r"[\w./+-]+", path) for path in paths):
            for path in (path + os.sep if os.path.isdir(path) else path for path in paths):
                yield f"{key}={path}" if has_value else path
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
                if isinstance(node[name], dict) and node[name]:
                    yield f"{prefix}{name}."
        elif last in node:
            flags = ["true", "false"] if isinstance(node[last], bool) else []
            yield from (f"{key}={option}" for option in config.options(key, command) or flags)
