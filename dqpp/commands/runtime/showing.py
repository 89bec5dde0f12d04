"""Hydra's options that print instead of running: ``--cfg``, ``--info`` and ``--hydra-help``."""

import logging
import sys
from collections.abc import Sequence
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

OPTIONS = {"--cfg", "--info", "--hydra-help"}


def show(command: str, given: arguments.Arguments) -> None:
    """Print what the option asks for. ``--cfg`` gives a YAML document for each point of a sweep."""
    points, options = sweeps.plan(command, given).points, given.options
    if "--cfg" in options:
        terminal.result("---\n".join(_as_yaml(point, given) for point in points).rstrip())
    else:
        words = ["--info", options["--info"] or "all"] if "--info" in options else ["--hydra-help"]
        typed = points[0].job.hydra.overrides
        overrides = [word for listed in config.written(typed).values() for word in listed]
        ask_hydra(config.primary(command, given.config_file), [*words, "--", *overrides])


def ask_hydra(name: str, words: Sequence[str]) -> None:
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
    return f"# @package {package}\n" * (package != "_global_") + OmegaConf.to_yaml(shown)
