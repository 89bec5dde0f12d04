"""From a command line to the settings of each of its runs, and to where they go."""

import functools
import itertools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from dqpp import config
from dqpp.errors import InputError
from dqpp.io import device
from dqpp.report import terminal

if TYPE_CHECKING:
    from dqpp.commands.runtime.arguments import Arguments

_OWN = re.compile(r"[+~]*hydra[./]")
# Of Hydra's own settings: those that dqpp follows, and those that Hydra fills in.
_FOLLOWED = re.compile(
    r"launcher|run\.|sweep\.|sweeper|mode|searchpath|runtime\.|overrides\.|job\.(name|config|override_dirname|id|num)"
)


@dataclass(frozen=True)
class Point:
    """One run."""

    settings: config.Settings
    job: DictConfig  # its config, with Hydra's node
    swept: Mapping[str, str]  # the keys in which it differs from the others, with its values


@dataclass(frozen=True)
class Plan:
    """All runs of a command line."""

    points: Sequence[Point]
    out: Path | None  # the folder that holds them all, if they write any
    has_launcher: bool


def plan(command: str, given: "Arguments") -> Plan:
    """One point, or for a sweep one for each combination, in its own sub-folder."""
    name = given.options.get("--config-name", command)
    if given.config_file is None and name.removesuffix(".yaml") != command:
        raise InputError(f"{name} is not the config of dqpp {command}. Give --config-name a file of your own.")
    words = [_plain(command, override) for override in given.overrides]
    axes = [_axis(command, word) for word in words]
    composed = functools.cache(lambda *overrides: _composed(command, overrides, given))
    first = composed(*(axis[0] for axis in axes))
    changed = _changed_in_hydra(command, first, words)
    multirun = "--multirun" in given.options or first.hydra.mode == RunMode.MULTIRUN
    for word, axis in zip(words, axes, strict=True):
        if len(axis) > 1 and not multirun:
            raise InputError(f"{word} gives several values. Add -m to run them all, or write a decimal point as '.'.")
    if "out" in given.literals and any(word.startswith(("hydra.run.dir", "hydra.sweep.dir")) for word in words):
        raise InputError("out= says where the results go, and so does Hydra's dir. Leave one out.")
    _warn_of_hidden(first)
    axes += _preset_axes(command, first, words)
    places = ["sweep.dir", "run.dir"] if multirun or any(len(axis) > 1 for axis in axes) else ["run.dir", "sweep.dir"]
    place = None if "out" in given.literals else next((place for place in places if place in changed), None)

    points: list[Point] = []
    homes, labels = [], set()
    for number, chosen in enumerate(itertools.product(*axes)):
        job, swept = composed(*chosen), [word for word, axis in zip(chosen, axes, strict=True) if len(axis) > 1]
        OmegaConf.copy_cache(points[-1].job if points else first, job)  # so that all have one ${now:...}
        job.hydra.job.num = job.hydra.job.id = number
        with config.as_job(job):
            homes.append(out := _home(command, job, place or places[0], is_chosen=place is not None))
            label = re.sub(r"[^\w.,=+-]", "_", ",".join(swept))[:200]
            label = str(job.hydra.sweep.subdir) if swept and "sweep.subdir" in changed else label
        if label in labels:
            raise InputError(f"The sweep has the point {label} twice. Give each value, and each folder, once.")
        labels.add(label)
        if out:
            job.out = config.escaped(out := str(Path(out, label)) if label else out)
            job.hydra.runtime.output_dir = config.escaped(os.path.abspath(out))
        settings = device.with_probe(config.resolved(job))
        points.append(Point(settings, job, dict(word.lstrip("+").partition("=")[::2] for word in swept)))
    shared = homes[0] and (Path(homes[0]) if len(set(homes)) == 1 else Path(homes[0]).parent)
    return Plan(points, shared, any(key.startswith("launcher") for key in changed))


def _composed(command: str, overrides: Sequence[str], given: "Arguments") -> DictConfig:
    """Paths and names are put in afterwards, so that Hydra's grammar never sees them."""
    job = config.composed(command, overrides, given.config_file)
    for key, value in given.literals.items():
        if message := config.no_key(key, config.written(job)):
            raise InputError(message)
        OmegaConf.update(job, key, config.escaped(value), merge=False)
    return job


def _home(command: str, job: DictConfig, place: str, is_chosen: bool) -> Any:
    """Hydra's folder if the user chose it, or else the key ``out``, which may refer to that."""
    folder = str(OmegaConf.select(job.hydra, place))
    job.hydra.runtime.output_dir = config.escaped(os.path.abspath(folder))
    out = folder if is_chosen else job.out
    if not isinstance(out, str) and (out is not None or command != "inspect"):
        raise InputError(f"out is {out!r}. Give a folder's name, in quotes if it is a number.")
    return out


def _plain(command: str, override: str) -> str:
    """Hydra refuses a + before a key that exists, but its users cannot know that ``experiment`` does here."""
    key = override.lstrip("+").partition("=")[0]
    exists = override.startswith("+") and key in {*config.defaults(command), *config.optional_groups(command)}
    return override.lstrip("+") if exists else override


def _changed_in_hydra(command: str, job: DictConfig, words: Sequence[str]) -> set[str]:
    """The keys of Hydra's node that a word or a file has set. Those that dqpp does not follow are named."""
    typed = {word.lstrip("+~").partition("=")[0].replace("/", ".")[6:]: word for word in words if _OWN.match(word)}
    if not typed and not config.user_folders():
        return set()
    usual, given = (config.leaves(config.written(node.hydra)) for node in (config.defaults(command), job))
    changed = {key: value for key, value in given.items() if value != usual.get(key)}
    if names := list(job.hydra.callbacks):
        raise InputError(f"dqpp does not run Hydra's callbacks: {', '.join(names)}. Leave out hydra.callbacks.")
    if sweeper := changed.get("sweeper._target_"):
        raise InputError(
            f"dqpp runs every point of a sweep, and cannot use {sweeper}. Leave out hydra/sweeper, and list the values."
        )
    # What is only switched off, such as job.chdir, is off here anyway.
    unheeded = [key for key, value in changed.items() if value and not _FOLLOWED.match(key)]
    for part in dict.fromkeys(re.sub(r"^((job\.)?\w+).*", r"\1", key) for key in unheeded):
        terminal.warning(f"{typed.get(part, f'hydra.{part}')} has no effect: dqpp keeps its own logs and folders.")
    return {*changed, *typed}


def _warn_of_hidden(job: DictConfig) -> None:
    """In Hydra a --config-dir only adds options, so a user's file may lose to ours of the same name."""
    for name in (f"{group}/{option}" for group, option in job.hydra.runtime.choices.items()):
        if (files := config.files(name))[:1] == [config.ours(name)]:
            for file in (file for file in files if file.read_bytes() != files[0].read_bytes()):
                terminal.warning(f"{file} is not used, since dqpp has its own. Rename it, or give --config-path.")


def _preset_axes(command: str, job: DictConfig, words: Sequence[str]) -> list[list[str]]:
    """The sweeps that a preset or a config brings, over the keys that the user has not set."""
    with config.as_job(job):
        preset, params = config.plain(job.get("sweep", {})), config.written(job.hydra.sweeper).get("params") or {}
    if not isinstance(preset, dict) or not all(isinstance(values, list) and values for values in preset.values()):
        raise InputError(f"sweep is {preset!r}. Give each key a list of values.")
    given = {word.partition("=")[0] for word in words}
    axes = {key: [f"{key}={'null' if value is None else value}" for value in values] for key, values in preset.items()}
    axes |= {key: _axis(command, f"{key}={values}") for key, values in params.items()}
    return [axis for key, axis in axes.items() if key not in given]


def _axis(command: str, override: str) -> list[str]:
    """The plain overrides that one argument stands for."""
    try:
        (parsed,) = OverridesParser.create().parse_overrides([override])
        if not parsed.is_sweep_override():
            return [override]
        if isinstance(glob := parsed.value(), Glob):
            values = glob.filter(config.options(parsed.key_or_group, command))
        else:
            values = list(parsed.sweep_string_iterator())
    except HydraException:
        values = []
    if not values:
        raise InputError(
            f"{override} is neither an existing file nor a setting that can be read. "
            "Write key=value, key=[A,B] or, with -m, key=A,B or group=glob(*)."
        )
    return [f"{parsed.get_key_element()}={value}" for value in values]
