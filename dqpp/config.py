"""Hydra as a library: compose settings and build objects, with no logs, output folders or change of directory."""

import copy
import difflib
import functools
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import resources
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, InstantiationException, MissingConfigException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from dqpp.errors import InputError
from dqpp.validation import notices

Settings = dict[str, Any]
"""A resolved config, as plain containers."""

PACKAGE = "dqpp.conf"
_USERS_OWN = "dqpp_config_name"
_USER_FOLDERS: list[Path] = []
_MISSPELT = 0.85  # tuned: how alike two keys are


class _UserFolders(SearchPathPlugin):
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in _USER_FOLDERS:
            search_path.append("user", f"file://{folder}")


@contextmanager
def using(folders: Sequence[Path]) -> Iterator[None]:
    """Look for configs, and for the modules that they name, in a user's own folders too."""
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give --config-dir one that holds, say, method/NAME.yaml.")
    if folders:
        Plugins.instance().register(_UserFolders)
    before, added = list(_USER_FOLDERS), [str(folder.absolute()) for folder in folders]
    _USER_FOLDERS[:] = map(Path, added)
    sys.path.extend(added)
    try:
        yield
    finally:
        _USER_FOLDERS[:] = before
        for entry in added:
            sys.path.remove(entry)


def user_folders() -> list[Path]:
    """Those that `using` has set."""
    return list(_USER_FOLDERS)


def text(name: str) -> str:
    """The YAML of one config, such as ``separate`` or ``method/masking``."""
    files = (home / f"{name}.yaml" for home in (resources.files(PACKAGE), *_USER_FOLDERS))
    return next(file for file in files if file.is_file()).read_text(encoding="utf-8")


def exists(name: str) -> bool:
    """Whether there is a config of this name."""
    return (resources.files(PACKAGE) / f"{name}.yaml").is_file()


def options(group: str) -> list[str]:
    """The names in a config group. Empty if there is no such group."""
    folders = [home / group for home in (resources.files(PACKAGE), *_USER_FOLDERS) if group.isidentifier()]
    names = {file.name for folder in folders if folder.is_dir() for file in folder.iterdir()}
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


@functools.cache
def shipped(group: str) -> list[Settings]:
    """What each of our own options of a group holds, as it is written. Do not change it."""
    folder, loader = resources.files(PACKAGE) / group, getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    files = [file for file in folder.iterdir() if file.name.endswith(".yaml")] if folder.is_dir() else []
    return [yaml.load(file.read_text(encoding="utf-8"), loader) for file in files]


def experiments(command: str) -> list[str]:
    """The presets that a command takes: the user's, and those of ours that say that they are for it."""
    return [name for name in options("experiment") if _command_of(name) in (None, command)]


def compose(name: str, overrides: Sequence[str] = (), own: Path | None = None) -> Settings:
    """Apply Hydra overrides to the named config, or to a user's ``own`` file for that command, and resolve it."""
    with _explained(name, overrides):
        settings = _compose(primary(name, own), overrides)
    # Only a user's files, and overrides that add or delete, can change which keys there are.
    if _USER_FOLDERS or any(override.startswith(("+", "~")) for override in overrides):
        known = _compose(name, [])
        forced = {override[2:].partition("=")[0] for override in overrides if override.startswith("++")}
        for key in settings.keys() - known.keys() - optional_groups(name) - forced:
            _refuse_misspelt(key, {known_key: settings.get(known_key) for known_key in known})
        for key in known.keys() - settings.keys():
            raise InputError(f"The key {key} cannot be removed. Give it a value instead.")
    return settings


@contextmanager
def hydra_node(name: str, overrides: Sequence[str], own: Path | None = None, job: int = 0) -> Iterator[DictConfig]:
    """Hydra's own settings, in which interpolations work within the block as they do in its ``job`` of a sweep."""
    with _explained(name, overrides), own_hydra():
        composed = hydra.compose(primary(name, own), list(overrides), return_hydra_config=True)
        composed.hydra.job.num = composed.hydra.job.id = job
        composed.hydra.runtime.output_dir = "."
        callers = HydraConfig.instance().cfg
        HydraConfig.instance().set_config(composed)
        try:
            yield composed.hydra
        finally:
            HydraConfig.instance().cfg = callers


def primary(name: str, own: Path | None) -> str:
    """What Hydra is to compose. A user's file that does not bring the command's keys is laid over their defaults."""
    if own is None:
        return name
    try:
        node = OmegaConf.load(own)
    except (OSError, UnicodeError):  # also for a file of plain text
        node = None
    if not isinstance(node, DictConfig):
        raise InputError(f"{own} is no config. Give --config-name a YAML file of keys and values.")
    listed = list(node.get("defaults") or ())
    if not any(isinstance(entry, str) and exists(entry) for entry in listed) and _compose(name, []).keys() - set(node):
        includes = [entry for entry in listed if isinstance(entry, str) and entry != "_self_"]
        choices = [item for entry in listed if not isinstance(entry, str) for item in entry.items()]
        changed = [{f"override {group.removeprefix('override ')}": option} for group, option in choices]
        node.defaults = [name, *includes, *changed, "_self_"]
    ConfigStore.instance().store(_USERS_OWN, node, provider="user")
    return _USERS_OWN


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
        raise InputError(f"The settings of {group} cannot be used: {_first_line(cause)}") from None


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
    return {"experiment", *re.findall(r"^  - (\w+): null", text(name), re.MULTILINE)}


def _command_of(experiment: str) -> str | None:
    is_ours = exists(f"experiment/{experiment}")
    return found[1] if is_ours and (found := re.search(r"For `dqpp (\w+)`", text(f"experiment/{experiment}"))) else None


def _refuse_misspelt(key: str, known: Settings) -> None:
    """A key may be added, for the record or for interpolation. One that was meant to be another would do nothing."""
    is_inner = any(isinstance(value, dict) and key in value for value in known.values())
    if is_inner or difflib.get_close_matches(key, known, cutoff=_MISSPELT):
        raise InputError(f"{_no_key(key, known)} To add a key of your own by this name, write ++{key}=VALUE.")


def _compose(name: str, overrides: Sequence[str]) -> Settings:
    # Hydra takes a tenth of a second, and a benchmark asks for the same many times. Only our own files never change.
    may_change = any(_USER_FOLDERS or "${" in override or "hydra" in override for override in overrides)
    if may_change or name == _USERS_OWN:
        return _resolved(name, overrides)
    return copy.deepcopy(_resolved_once(name, tuple(overrides)))


@functools.lru_cache(256)
def _resolved_once(name: str, overrides: tuple[str, ...]) -> Settings:
    return _resolved(name, overrides)


def _resolved(name: str, overrides: Sequence[str]) -> Settings:
    with own_hydra():
        composed = hydra.compose(name, list(overrides), return_hydra_config=True)
    with open_dict(composed):
        # A config may name the options that were chosen; the rest of Hydra's node resolves only in a Hydra job.
        composed.hydra = {"runtime": {"choices": composed.hydra.runtime.choices}}
    settings = cast(Settings, OmegaConf.to_container(composed, resolve=True, throw_on_missing=True))
    del settings["hydra"]
    return settings


@contextmanager
def own_hydra() -> Iterator[None]:
    """Use our configs, also when the caller is itself a Hydra application."""
    with without_hydra(), hydra.initialize_config_module(PACKAGE, job_name="dqpp", version_base="1.3"):
        yield


@contextmanager
def without_hydra() -> Iterator[None]:
    """Set the caller's Hydra aside, if there is one."""
    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        yield
    finally:
        GlobalHydra.instance().hydra = callers


@contextmanager
def _explained(name: str, overrides: Sequence[str]) -> Iterator[None]:
    for key, _, option in (override.lstrip("+").partition("=") for override in overrides):
        if key == "experiment" and (command := _command_of(option)) not in (None, name):
            listed = ", ".join(experiments(name)) or "none but your own"
            raise InputError(f"experiment={option} is for dqpp {command}. The presets of dqpp {name} are: {listed}.")
    try:
        yield
    except yaml.YAMLError as error:
        raise InputError(f"A config is not valid YAML: {' '.join(str(error).split())}") from None
    except (HydraException, OmegaConfBaseException) as error:
        message = f"The settings cannot be used: {_first_line(error)}"
        with suppress(HydraException, OmegaConfBaseException):  # the fault may lie in a chosen option's own file
            message = _explain(name, overrides, error) or message
        raise InputError(message) from None


def _explain(name: str, overrides: Sequence[str], error: Exception) -> str | None:
    """Find the override at fault, and say what is allowed in its place."""
    pairs = [override.partition("=")[::2] for override in overrides]
    groups = [(key, value) for key, value in pairs if options(key)]
    chosen = [(key, value) for key, value in groups if key in {*_compose(name, []), *optional_groups(name)}]
    for group, option in chosen:
        if group == "experiment" and option not in options(group):
            return f"There is no experiment called {option!r}. " + (
                notices.choices(option, own) if (own := experiments(name)) else "Give --config-dir one of your own."
            )
        if option not in options(group):
            return _no_option(group, option)
    if not isinstance(error, MissingConfigException):
        known = _compose(name, [f"{group}={option}" for group, option in chosen])
        for key, _ in pairs:
            if not key.startswith(("+", "~", "hydra")) and (message := _no_key(key, known)):
                return message
    return None


def _no_option(group: str, option: str) -> str:
    return f"There is no {group} called {option!r}. {notices.choices(option, options(group))}"


def _no_key(key: str, known: Settings) -> str | None:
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


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0]
