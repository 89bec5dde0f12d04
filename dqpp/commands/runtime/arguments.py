"""Sort a command's arguments into inputs, options, literal values and Hydra overrides."""

import csv
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dqpp import config
from dqpp.commands.runtime.sweeps import plan
from dqpp.errors import InputError
from dqpp.io import device
from dqpp.validation import notices

_OVERRIDE = re.compile(r"(\+{0,2}|~)([A-Za-z_][\w.@/-]*)=(.*)|~[A-Za-z_][\w.]*", re.DOTALL)
_CFG, _INFO = ("job", "hydra", "all"), ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")

OPTIONS = {
    "--multirun": ("-m", "", "Run every combination of key=A,B values, each in its own sub-folder of out."),
    "--run": ("-r", "", "Run once, as by default."),
    "--cfg": ("-c", "|".join(_CFG), "Print the settings instead of running."),
    "--package": ("-p", "KEY", "With --cfg, print only this part."),
    "--resolve": ("", "", "With --cfg, also resolve Hydra's own settings. The job's always are."),
    "--info": ("-i", f"[{'|'.join(_INFO)}]", "Print how Hydra composes the settings."),
    "--config-name": ("-cn", "FILE", "Take the settings from a YAML file of your own, such as --cfg job prints."),
    "--config-dir": ("-cd", "FOLDER", "Also look there for configs, and for the modules that they name."),
    "--config-path": ("-cp", "FOLDER", "The same, but its files win over ours of the same name."),
    "--hydra-help": ("", "", "Print Hydra's own help."),
}
"""Hydra's options: each one's short form, value and meaning."""


@dataclass
class Arguments:
    """What was typed after the command's name. ``options`` are by their long names."""

    inputs: list[Path] = field(default_factory=list)
    literals: dict[str, Any] = field(default_factory=dict)
    overrides: list[str] = field(default_factory=list)
    options: dict[str, str] = field(default_factory=dict)
    config_folders: list[Path] = field(default_factory=list)
    config_paths: list[Path] = field(default_factory=list)
    config_file: Path | None = None


def parse(words: Sequence[str]) -> Arguments:
    """Sort the words. An existing recording is an input even if its name looks like ``key=value``."""
    arguments, remaining = Arguments(), iter(words)
    names = {name: long for long, (short, *_) in OPTIONS.items() for name in (long, short) if name}
    for word in remaining:
        match = _OVERRIDE.fullmatch(word)
        if word == "--":
            arguments.inputs += map(Path, remaining)
        elif option := names.get(word.partition("=")[0]):
            _add_option(arguments, option, word.partition("=")[2], remaining)
        elif word in _INFO and arguments.options.get("--info") == "":
            arguments.options["--info"] = word
        elif os.path.isfile(word) or _is_case(word):
            arguments.inputs.append(Path(word))
        elif word.startswith("-") and word != "-":
            raise InputError(f"There is no option {word}. Settings are written key=value; --help lists them.")
        elif not match:
            arguments.inputs.append(Path(word))
        elif match[2] in LITERALS and match[1] != "~":
            if not match[3]:
                raise InputError(f"{word} has no value. Write it straight after the =, with no space.")
            value, earlier = LITERALS[match[2]](match[3]), arguments.literals.get(match[2])
            # A shell turns an unquoted key={a:1,b:2} into key=a:1 key=b:2, so mappings add up.
            both = isinstance(value, dict) and isinstance(earlier, dict)
            arguments.literals[match[2]] = {**arguments.literals[match[2]], **value} if both else value
        elif match[2] == "probe" and _path(match[3]).endswith(device.SUFFIXES):
            arguments.literals["probe"] = _path(match[3])
        elif match[2] in ("hydra.run.dir", "hydra.sweep.dir") and match[1] != "~":
            arguments.overrides.append(f"{match[2]}={_quoted(_path(match[3]))}")
        else:
            arguments.overrides.append(word)
    _check_options(arguments)
    return arguments


def points(command: str, arguments: Arguments) -> list[config.Settings]:
    return [point.settings for point in plan(command, arguments).points]


def _is_case(word: str) -> bool:
    """A sweep's folders are named like settings, so a bare name has to hold a recording to count as a folder."""
    return os.path.isdir(word) and (os.sep in word.partition("=")[0] or any(Path(word).glob("recording.*")))


def _add_option(arguments: Arguments, option: str, value: str, remaining: Iterator[str]) -> None:
    wanted = OPTIONS[option][1]
    if wanted and not wanted.startswith("[") and not (value := value or next(remaining, "")):
        raise InputError(f"{option} has no value. Write {wanted} as the next word.")
    if option == "--config-dir":
        arguments.config_folders.append(Path(_path(value)))
    elif option == "--config-path":
        arguments.config_paths.append(Path(_path(value)))
    elif value and value not in (allowed := {"--cfg": _CFG, "--info": _INFO}.get(option, [value])):
        raise InputError(f"There is no {option} {value}. {notices.choices(value, allowed)}")
    else:
        arguments.options[option] = value


def _check_options(arguments: Arguments) -> None:
    """Also finds the file of ``--config-name``, beside which configs are then looked for too."""
    options = arguments.options
    for pair in (("--run", "--multirun"), ("--cfg", "--info")):
        if options.keys() >= set(pair):
            raise InputError(f"{' and '.join(pair)} do not go together. Leave one out.")
    if "--cfg" not in options and (needing := options.keys() & {"--package", "--resolve"}):
        raise InputError(f"{min(needing)} goes with --cfg. Add --cfg job.")
    if name := options.get("--config-name"):
        homes, suffixes = [*arguments.config_paths, *arguments.config_folders, Path()], ("", *device.SUFFIXES)
        files = (home / f"{_path(name)}{suffix}" for home in homes for suffix in suffixes)
        arguments.config_file = next(filter(os.path.isfile, files), None)
        if arguments.config_file and arguments.config_file.parent not in homes[:-1]:
            arguments.config_folders.append(arguments.config_file.parent)
        elif not arguments.config_file and not config.ours(name.removesuffix(".yaml")).is_file():
            raise InputError(f"There is no config {name}, here or in a --config-dir. Give a YAML file's path.")


def _quoted(text: str) -> str:
    """As a value of Hydra's grammar, in which only interpolations keep their meaning."""
    return "'" + re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + (found[2] and "\\'"), text) + "'"


def _unquoted(text: str) -> str:
    """Drop the quotes that a Hydra user would put round a value."""
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _path(text: str) -> str:
    return os.path.expanduser(_unquoted(text))


def _names(text: str) -> list[str]:
    """One, or a list in brackets, which is split at the commas that are not inside quotes."""
    if text[0] + text[-1] != "[]":
        return [_unquoted(text)]
    quote = "'" if re.search(r"(^\[|,)\s*'", text) else '"'
    rows = csv.reader([text[1:-1].replace("\n", " ")], quotechar=quote, skipinitialspace=True)
    return [item.strip() for item in next(rows)]


def _pairs(text: str) -> dict[str, str]:
    item = r"""\s*([^:,]+?)\s*:\s*("[^"]*"|'[^']*'|[^,]+?)\s*(?:,|$)"""
    if text[0] + text[-1] != "{}" and (single := re.fullmatch(r"([^:{]+):(.+)", text)):
        return {single[1]: _unquoted(single[2])}
    inner = text[1:-1]
    pairs = re.findall(item, inner)
    if not pairs or re.sub(item, "", inner) or len(dict(pairs)) < len(pairs):
        raise InputError(f"{text} is not a mapping. Write '{{source:value,source:value}}', with each source once.")
    return {name: _unquoted(value) for name, value in pairs}


def _paths(text: str) -> dict[str, str]:
    return {name: _path(path) for name, path in _pairs(text).items()}


def _one_or_more_paths(text: str) -> str | list[str]:
    listed = text[0] + text[-1] == "[]" and not os.path.exists(text)
    return [_path(item) for item in _names(text)] if listed else _path(text)


def _rates(text: str) -> str | dict[str, float]:
    if os.path.exists(text) or not re.fullmatch(r"\{.*\}|\w+:[-\d.]+", text):
        return _path(text)
    pairs = _pairs(text)
    try:
        return {name: float(bpm) for name, bpm in pairs.items()}
    except ValueError:
        raise InputError(f"rates={text} holds more than numbers. Write rates='{{maternal:80,fetal:140}}'.") from None


# Paths and names never pass through Hydra, whose grammar rejects `données (1).csv` and would expand `${x}`.
LITERALS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys(["calibration", "motion_file", "out", "ppg", "reference", "weights"], _path),
    **dict.fromkeys(["cluster", "method.reference", "ppg_channel", "recording", "sao2_column"], _unquoted),
    **dict.fromkeys(["channels", "dark", "motion"], _names),
    **dict.fromkeys(["rate_columns", "reference_columns"], _pairs),
    **dict.fromkeys(["beats", "shape"], _paths),
    "rates": _rates,
    "sao2": _one_or_more_paths,
}
