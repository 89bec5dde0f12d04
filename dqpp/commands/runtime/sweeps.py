"""From a command line to the settings of each of its runs, and to where they go."""

import copy
import functools
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf

from dqpp import config
from dqpp.errors import InputError
from dqpp.io import device
from dqpp.report import terminal

if TYPE_CHECKING:
    from dqpp.commands.runtime.arguments import Arguments

_LAUNCHER = ("hydra/launcher", "hydra.launcher.")
_IGNORED = re.compile(
    r"[+~]*hydra(?!.launcher|\.(run\.|sweep\.|sweeper\.params|mode|searchpath|job\.(name|config)))[./]"
)
_FOLDERS = ("run.dir", "sweep.dir", "sweep.subdir")


@dataclass(frozen=True)
class Point:
    """One run.

    Attributes:
        overrides: Those that Hydra composed it from.
        swept: The keys in which it differs from the others, with its values.
    """

    settings: config.Settings
    overrides: Sequence[str]
    swept: Mapping[str, str]


@dataclass(frozen=True)
class Plan:
    """All runs of a command line.

    Attributes:
        out: The folder that holds them all, if they write any.
        launcher: The settings of the Hydra launcher that is to run them, if one was chosen.
    """

    points: Sequence[Point]
    out: Path | None
    launcher: Mapping[str, Any] | None


def plan(command: str, given: "Arguments") -> Plan:
    """One point, or for a sweep one for each combination, in its own sub-folder."""
    name = given.options.get("--config-name", command)
    if given.config_file is None and name.removesuffix(".yaml") != command:
        raise InputError(f"{name} is not the config of dqpp {command}. Give --config-name a file of your own.")
    # A null in its place lets Hydra say whether the command has the key, without seeing the value.
    stand_ins = [f"{key}=null" for key in given.literals if key != "probe"]
    words = [_plain(command, override) for override in given.overrides]
    for word in words:
        if _IGNORED.match(word):
            terminal.warning(f"{word} has no effect: dqpp keeps its own logs, folders and sweeps.")
    axes = [_axis(word) for word in words]
    first = [*(axis[0] for axis in axes), *stand_ins]
    # Composing takes time, and only a user's word or file can have changed Hydra's own settings.
    own = _hydra_settings(command, first, given) if config.user_folders() or "hydra" in " ".join(words) else {}
    if "--multirun" not in given.options and not own.get("multirun"):
        for word in (word for word, axis in zip(words, axes, strict=True) if len(axis) > 1):
            raise InputError(f"{word} gives several values. Add -m to run them all, or write a decimal point as '.'.")
    composed = functools.cache(lambda *overrides: config.compose(command, overrides, given.config_file))
    axes += _preset_axes(composed(*first), own.get("params", {}), words)
    is_sweep = any(len(axis) > 1 for axis in axes)
    places = ["sweep.dir", "run.dir"] if is_sweep or "--multirun" in given.options else ["run.dir", "sweep.dir"]
    out = next((own[place] for place in places if place in own), None)
    if "out" in given.literals and any(word.startswith(("hydra.run.dir", "hydra.sweep.dir")) for word in words):
        raise InputError("out= says where the results go, and so does Hydra's dir. Leave one out.")

    points, homes, labels = [], [], set()
    for number, chosen in enumerate(itertools.product(*axes)):
        overrides = [*chosen, *stand_ins]
        settings = _with_literals(command, composed(*overrides), given)
        settings["out"] = given.literals.get("out") or out or settings["out"]
        homes.append(settings["out"])
        swept = [override for override, axis in zip(chosen, axes, strict=True) if len(axis) > 1]
        if swept:
            label = re.sub(r"[^\w.,=+-]", "_", ",".join(swept))[:200]
            if "sweep.subdir" in own:
                label = _hydra_settings(command, overrides, given, number)["sweep.subdir"]
            if label in labels:
                raise InputError(f"The sweep has the point {label} twice. Give each value, and each folder, once.")
            labels.add(label)
            settings["out"] = settings["out"] and str(Path(settings["out"], label))
        points.append(Point(settings, overrides, dict(word.lstrip("+").partition("=")[::2] for word in swept)))
    shared = homes[0] and (Path(homes[0]) if len(set(homes)) == 1 else Path(homes[0]).parent)
    return Plan(points, shared, own.get("launcher"))


def _with_literals(command: str, settings: config.Settings, given: "Arguments") -> config.Settings:
    settings = copy.deepcopy(settings)
    if "probe" in given.literals and "probe" not in settings:
        raise InputError(f"dqpp {command} has no key probe. Leave it out.")
    for key, value in given.literals.items():
        group, _, name = key.rpartition(".")
        (settings[group] if group else settings)[name] = value
    if not isinstance(settings["out"], str) and (settings["out"] is not None or command != "inspect"):
        raise InputError(f"out is {settings['out']!r}. Give a folder's name, in quotes if it is a number.")
    return device.with_probe(settings)


def _plain(command: str, override: str) -> str:
    """Hydra refuses a + before a key that exists, but its users cannot know that ``experiment`` does here."""
    key = override.lstrip("+").partition("=")[0]
    exists = override.startswith("+") and key in {*config.compose(command), *config.optional_groups(command)}
    return override.lstrip("+") if exists else override


def _hydra_settings(command: str, overrides: Sequence[str], given: "Arguments", job: int = 0) -> dict[str, Any]:
    """Those of Hydra's settings that dqpp follows, where they are not Hydra's defaults."""
    usual = _hydras_defaults()
    with config.hydra_node(command, overrides, given.config_file, job) as node:
        written: Any = OmegaConf.to_container(node)
        own: dict[str, Any] = {"multirun": node.mode is not None and node.mode.name == "MULTIRUN"}
        own["params"] = written["sweeper"].get("params") or {}
        for place in _FOLDERS:
            part, key = place.split(".")
            if written[part][key] != usual[part][key] or any(word.startswith(f"hydra.{place}=") for word in overrides):
                own[place] = str(node[part][key])
        if written["launcher"] != usual["launcher"] or any(word.startswith(_LAUNCHER) for word in overrides):
            own["launcher"] = {"name": node.runtime.choices["hydra/launcher"], "settings": written["launcher"]}
    return own


@functools.cache
def _hydras_defaults() -> Any:
    with config.hydra_node("common", []) as node:
        return OmegaConf.to_container(node)


def _preset_axes(settings: config.Settings, params: Mapping[str, Any], words: Sequence[str]) -> list[list[str]]:
    """The sweeps that a preset or a config brings, over the keys that the user has not set."""
    preset = settings.get("sweep", {})
    if not isinstance(preset, dict) or not all(isinstance(values, list) and values for values in preset.values()):
        raise InputError(f"sweep is {preset!r}. Give each key a list of values.")
    given = {word.partition("=")[0] for word in words}
    axes = {key: [f"{key}={'null' if value is None else value}" for value in own] for key, own in preset.items()}
    axes |= {key: _axis(f"{key}={values}") for key, values in params.items()}
    return [axis for key, axis in axes.items() if key not in given]


def _axis(override: str) -> list[str]:
    """The plain overrides that one argument stands for."""
    try:
        (parsed,) = OverridesParser.create().parse_overrides([override])
        if not parsed.is_sweep_override():
            return [override]
        values = list(parsed.sweep_string_iterator())
    except HydraException:
        values = []
    if not values:
        raise InputError(
            f"{override} is neither an existing file nor a setting that can be read. "
            "Write key=value, key=[A,B] or, with -m, key=A,B."
        )
    return [f"{parsed.get_key_element()}={value}" for value in values]
