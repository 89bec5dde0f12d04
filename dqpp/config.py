"""Hydra as a library: compose settings and build objects, with no logs, output folders or change of directory."""

import copy
import difflib
import functools
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import resources
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, InstantiationException, MissingConfigException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dqpp.errors import InputError, first_line
from dqpp.validation import notices

Settings = dict[str, Any]
"""A resolved config, as plain containers."""

PACKAGE = "dqpp.conf"
_OURS = Path(str(resources.files(PACKAGE)))
_HOMES = [_OURS]  # where configs are looked for, in order
_MISSPELT = 0.85  # tuned: how alike two keys are


class _UserFolders(SearchPathPlugin):
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        folders, first = in_use()
        for folder in first:
            search_path.prepend("user", f"file://{folder}", anchor=SearchPathQuery(provider="main"))
        for folder in folders:
            search_path.append("user", f"file://{folder}")


@contextmanager
def using(folders: Sequence[Path], first: Sequence[Path] = ()) -> Iterator[None]:
    """Look for configs, and for the modules that they name, in a user's own folders too: ``first`` before ours."""
    for folder in (*first, *folders):
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give one that holds configs, such as method/NAME.yaml.")
        Plugins.instance().register(_UserFolders)
    before, _HOMES[:] = list(_HOMES), [*map(Path.absolute, first), _OURS, *map(Path.absolute, folders)]
    sys.path.extend(added := list(map(str, user_folders())))
    try:
        yield
    finally:
        _HOMES[:] = before
        for entry in added:
            sys.path.remove(entry)


def in_use() -> tuple[list[Path], list[Path]]:
    """The arguments of the `using` that is in force."""
    ours = _HOMES.index(_OURS)
    return _HOMES[ours + 1 :], _HOMES[:ours]


def user_folders() -> list[Path]:
    folders, first = in_use()
    return [*first, *folders]


def files(name: str) -> list[Path]:
    """Those of one config, such as ``separate`` or ``method/masking``. The first is used."""
    return [file for home in _HOMES if (file := home / f"{name}.yaml").is_file()]


def text(name: str) -> str:
    return files(name)[0].read_text(encoding="utf-8")


def ours(name: str) -> Path:
    """Where a config of this name is if we ship one."""
    return _OURS / f"{name}.yaml"


def options(group: str, command: str | None = None) -> list[str]:
    """The names in a config group, if there is such a group. Presets that are for another ``command`` are left out."""
    names = {file.stem for home in _HOMES if group.isidentifier() for file in (home / group).glob("*.yaml")}
    return sorted(name for name in names if not command or _command_of(f"{group}/{name}") in (None, command))


@functools.cache
def shipped(group: str) -> list[Settings]:
    """What each of our own options of a group holds, as it is written. Do not change it."""
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    return [yaml.load(file.read_text(encoding="utf-8"), loader) for file in (_OURS / group).glob("*.yaml")]


def compose(name: str, overrides: Sequence[str] = ()) -> Settings:
    """Apply Hydra overrides to the named config, and resolve it."""
    if _may_change(overrides):
        return resolved(composed(name, overrides))
    return copy.deepcopy(_resolved_once(name, tuple(overrides)))


def composed(name: str, overrides: Sequence[str] = (), file: Path | None = None) -> DictConfig:
    """The named config, or a user's ``file`` for that command, as Hydra gives it to a job: with its own node."""
    with _explained(name, overrides):
        if file or _may_change(overrides):
            job = _by_hydra(primary(name, file), overrides)
        else:
            job = copy.deepcopy(_by_hydra_once(name, tuple(overrides)))
    job.hydra.job.config_name, job.hydra.runtime.cwd = file.stem if file else name, os.getcwd()
    # Only a user's files, and overrides that add or delete, can change which keys there are.
    if file or user_folders() or any(override.startswith(("+", "~")) for override in overrides):
        settings, known = written(job), written(defaults(name))
        forced = {override[2:].partition("=")[0] for override in overrides if override.startswith("++")}
        for key in settings.keys() - known.keys() - optional_groups(name) - forced:
            _refuse_misspelt(key, {known_key: settings.get(known_key) for known_key in known})
        for key in known.keys() - settings.keys():
            raise InputError(f"The key {key} cannot be removed. Give it a value instead.")
    return job


def defaults(name: str) -> DictConfig:
    """Our own config of that name, whatever a user's folders hold. Do not change it."""
    with using([]):
        return _by_hydra_once(name, ())


def written(job: DictConfig) -> Settings:
    """A job's own settings, with their interpolations as they are written."""
    return {key: value for key, value in cast(Settings, OmegaConf.to_container(job)).items() if key != "hydra"}


def resolved(job: DictConfig) -> Settings:
    with as_job(job):
        return {str(key): plain(job[key]) for key in job if key != "hydra"}


def plain(node: Any) -> Any:
    """A part of a config as resolved containers."""
    return OmegaConf.to_container(node, resolve=True, throw_on_missing=True) if OmegaConf.is_config(node) else node


def escaped(value: Any) -> Any:
    """So that a path which looks like an interpolation is read back as it is."""
    if isinstance(value, dict):
        return {key: escaped(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(escaped, value))
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


@contextmanager
def as_job(job: DictConfig) -> Iterator[None]:
    """Within the block, ``${hydra:...}`` means this job's node, and a failed interpolation is the user's error."""
    callers, HydraConfig.instance().cfg = HydraConfig.instance().cfg, job  # type: ignore[assignment]
    try:
        yield
    except OmegaConfBaseException as error:
        raise InputError(f"The settings cannot be used: {first_line(error)}") from None
    finally:
        HydraConfig.instance().cfg = callers


def primary(name: str, file: Path | None = None) -> str:
    """What Hydra is to compose: ours, under a user's file of the same name if that wins, under their ``file``."""
    stored = name
    if ours(name) in files(name)[1:]:
        ConfigStore.instance().store(stored := f"dqpp_{name}", OmegaConf.load(ours(name)))
        stored = _laid_over(files(name)[0], name, stored)
    return stored if file is None else _laid_over(file, name, stored)


def _laid_over(file: Path, name: str, base: str) -> str:
    """Store a user's file. If it does not bring the command's keys, it gets those of ``base``."""
    try:
        node = OmegaConf.load(file)
    except (OSError, UnicodeError):  # also for a file of plain text
        node = None
    if not isinstance(node, DictConfig):
        raise InputError(f"{file} is no config. Give a YAML file of keys and values.")
    listed = list(node.get("defaults") or ())
    includes = [entry for entry in listed if isinstance(entry, str) and entry != "_self_"]
    if not any(ours(include).is_file() for include in includes) and written(defaults(name)).keys() - set(node):
        choices = [item for entry in listed if not isinstance(entry, str) for item in entry.items()]
        changed = [{f"override {group.removeprefix('override ')}": option} for group, option in choices]
        node.defaults = [base, *includes, *changed, "_self_"]
    elif name in includes:
        node.defaults[listed.index(name)] = base
    ConfigStore.instance().store(stored := f"over_{base}", node, provider="user")
    return stored


@functools.cache
def separator_defaults(method: str | None) -> Settings:
    """What Python shares with the commands that separate, for the named method or the default. Do not change it."""
    if method is not None and not method.isidentifier():
        raise InputError(_no_option("method", method))
    return compose("separator", [] if method is None else [f"method={method}"])


def build(settings: Settings, group: str) -> Any:
    """Instantiate the ``_target_`` that was chosen for a group."""
    try:
        return hydra.utils.instantiate(settings[group], _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while isinstance(cause, InstantiationException) and cause.__cause__:
            cause = cause.__cause__
        if isinstance(cause, InputError):
            raise cause from None
        raise InputError(f"The settings of {group} cannot be used: {first_line(cause)}") from None


def separator_options(settings: Settings) -> dict[str, Any]:
    """The keys of ``conf/separator.yaml``, and the roles, as the arguments of `dqpp.separate`."""
    options = {key: settings[key] for key in ("seed", "device", "max_rate_loss_s")}
    return options | {"method": build(settings, "method"), "roles": settings.get("roles")}


def leaves(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values by their dotted keys."""
    found: dict[str, Any] = {}
    for key, value in settings.items():
        found |= leaves(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return found


def optional_groups(name: str) -> set[str]:
    """Those that are null by default, and so have no key until one is chosen."""
    chosen = defaults(name).hydra.runtime.choices
    return {"experiment", *(group for group in chosen if chosen[group] is None and "/" not in group)}


def _command_of(name: str) -> str | None:
    """The one that a preset of ours says that it is for."""
    is_preset = name.startswith("experiment/") and ours(name).is_file()
    return found[1] if is_preset and (found := re.search(r"For `dqpp (\w+)`", text(name))) else None


def _refuse_misspelt(key: str, known: Settings) -> None:
    """A key may be added, for the record or for interpolation. One that was meant to be another would do nothing."""
    is_inner = any(isinstance(value, dict) and key in value for value in known.values())
    if is_inner or difflib.get_close_matches(key, known, cutoff=_MISSPELT):
        raise InputError(f"{no_key(key, known)} To add a key of your own by this name, write ++{key}=VALUE.")


def _may_change(overrides: Sequence[str]) -> bool:
    """Hydra takes a tenth of a second, and a benchmark asks for the same many times. Only our own files stay."""
    return bool(user_folders()) or any("${" in override or "hydra" in override for override in overrides)


def _by_hydra(name: str, overrides: Sequence[str]) -> DictConfig:
    with own_hydra():
        return hydra.compose(name, list(overrides), return_hydra_config=True)


_by_hydra_once = functools.lru_cache(64)(_by_hydra)


@functools.lru_cache(256)
def _resolved_once(name: str, overrides: tuple[str, ...]) -> Settings:
    return resolved(composed(name, overrides))


@contextmanager
def own_hydra() -> Iterator[None]:
    """Use our configs, also when the caller is itself a Hydra application."""
    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_module(PACKAGE, job_name="dqpp", version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = callers


@contextmanager
def _explained(name: str, overrides: Sequence[str]) -> Iterator[None]:
    for key, _, option in (override.lstrip("+").partition("=") for override in overrides):
        if (command := _command_of(f"{key}/{option}")) not in (None, name):
            listed = ", ".join(options(key, name)) or "none but your own"
            raise InputError(f"experiment={option} is for dqpp {command}. The presets of dqpp {name} are: {listed}.")
    try:
        yield
    except yaml.YAMLError as error:
        raise InputError(f"A config is not valid YAML: {' '.join(str(error).split())}") from None
    except (HydraException, OmegaConfBaseException) as error:
        message = f"The settings cannot be used: {first_line(error)}"
        with suppress(HydraException, OmegaConfBaseException):  # the fault may lie in a chosen option's own file
            message = _explain(name, overrides, error) or message
        raise InputError(message) from None


def _explain(name: str, overrides: Sequence[str], error: Exception) -> str | None:
    """Find the override at fault, and say what is allowed in its place."""
    pairs = [override.partition("=")[::2] for override in overrides]
    groups = [(key, value) for key, value in pairs if options(key)]
    chosen = [(key, value) for key, value in groups if key in {*written(defaults(name)), *optional_groups(name)}]
    for group, option in chosen:
        if option not in options(group):
            return _no_option(group, option, name)
    if not isinstance(error, MissingConfigException):
        known = written(_by_hydra(primary(name), [f"{group}={option}" for group, option in chosen]))
        for key, _ in pairs:
            if not key.startswith(("+", "~", "hydra")) and (message := no_key(key, known)):
                return message
    return None


def _no_option(group: str, option: str, command: str | None = None) -> str:
    names = options(group, command)
    advice = notices.choices(option, names) if names else "Give --config-dir one of your own."
    return f"There is no {group} called {option!r}. {advice}"


def no_key(key: str, known: Settings) -> str | None:
    """What to tell the user if the dotted key is not among the known ones."""
    node: Any = known
    prefix = ""
    for part in key.split("."):
        if not isinstance(node, dict):
            return None
        if part not in node:
            inner = [f"{group}.{part}" for group, value in node.items() if isinstance(value, dict) and part in value]
            allowed = [prefix + name for name in [*node, *inner] if not name.startswith("_")]
            return f"There is no key {key}. {notices.choices(prefix + (inner[0] if inner else part), allowed)}"
        node, prefix = node[part], f"{prefix}{part}."
    return None
