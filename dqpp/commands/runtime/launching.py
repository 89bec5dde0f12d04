"""Run the points of a command line: one after another, or through one of Hydra's launchers."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from dqpp import config
from dqpp.commands.runtime import arguments, sweeps
from dqpp.errors import InputError, missing_extra
from dqpp.io.inputs import located
from dqpp.report import terminal

_EXTRAS = {"joblib": "joblib", "submitit": "slurm"}


def launch(command: str, given: arguments.Arguments) -> bool:
    """True if every point succeeded."""
    for plugin, extra in _EXTRAS.items():
        chosen = any(override.startswith(f"hydra/launcher={plugin}") for override in given.overrides)
        if chosen and not (find_spec("hydra_plugins") and find_spec(f"hydra_plugins.hydra_{plugin}_launcher")):
            raise missing_extra(extra, "This launcher")
    plan = sweeps.plan(command, given)
    sweep = _Sweep(command, given.inputs, [point.settings for point in plan.points], config.user_folders())
    if not plan.launcher:
        succeeded = [sweep.run(point) for point in range(len(sweep.points))]
    elif command == "monitor" or Path("-") in given.inputs:
        raise InputError("A live stream cannot go through a launcher. Leave out hydra/launcher.")
    else:
        succeeded = _through_hydra(sweep, plan.launcher, plan.out)
    if len(plan.points) > 1 and plan.out and plan.out.is_dir():
        from dqpp.commands.runtime.sweep_table import write_sweep

        write_sweep(plan.out, plan.points, succeeded, given.inputs)
    return all(succeeded)


@dataclass(frozen=True)
class _Sweep:
    command: str
    inputs: Sequence[Path]
    points: Sequence[config.Settings]
    config_folders: Sequence[Path]

    def run(self, point: int) -> bool:
        settings = self.points[point]
        try:
            inputs = [file for path in self.inputs for file in located(path, settings)]
            with terminal.progress(f"dqpp {self.command}"):
                module = import_module(f"dqpp.commands.{self.command}")
            return bool(module.run(inputs, settings))
        except BrokenPipeError:
            raise
        except (InputError, OSError) as error:
            terminal.error(error, about=settings["out"] if len(self.points) > 1 else None)
            return False

    def __call__(self, job: DictConfig) -> tuple[bool, list[terminal.Message]]:
        """What a launcher calls, perhaps on another machine."""
        with config.using(self.config_folders), terminal.held() as said:
            return self.run(job.point), said


def _through_hydra(sweep: _Sweep, chosen: Mapping[str, Any], out: Path | None) -> list[bool]:
    from hydra._internal.callbacks import Callbacks  # a launcher's context needs one, and Hydra offers no other way
    from hydra.types import HydraContext

    # A launcher needs a folder that its workers can see, also for a command that writes nothing.
    with config.own_hydra(), tempfile.TemporaryDirectory(prefix=".dqpp-", dir="." if out is None else None) as spare:
        try:
            settings = hydra.compose("launch", [f"hydra/launcher={chosen['name']}"], return_hydra_config=True)
            settings.hydra.launcher = chosen["settings"]
            settings.hydra.sweep.dir = str(out or spare).replace("${", r"\${")
            context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks())
            launcher: Any = Plugins.instance().instantiate_launcher(context, sweep, settings)
            jobs = launcher.launch([[f"point={point}"] for point in range(len(sweep.points))], initial_job_idx=0)
            outcomes = [job.return_value for job in jobs]
        except (HydraException, OmegaConfBaseException, RuntimeError, ValueError) as error:
            cause = str(error).strip().partition("\n")[0].rstrip(".")
            raise InputError(f"The launcher failed: {cause}. Check hydra/launcher={chosen['name']}.") from None
    for _, said in outcomes:
        terminal.repeat(said)
    return [succeeded for succeeded, _ in outcomes]
