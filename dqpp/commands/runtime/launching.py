"""Run the points of a command line: one after another, or through one of Hydra's launchers."""

import json
import uuid
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from omegaconf import DictConfig

from dqpp import config
from dqpp.commands.runtime import arguments, jobs, sweeps
from dqpp.commands.runtime.overview import write_sweep
from dqpp.config import Settings
from dqpp.errors import InputError, first_line, needs_extra
from dqpp.io.inputs import located
from dqpp.report import terminal
from dqpp.validation.overwrite import replaced, scratch_folder

_EXTRAS = {"joblib": "joblib", "submitit": "slurm"}


def launch(command: str, given: arguments.Arguments) -> bool:
    """True if every point succeeded."""
    for plugin, extra in _EXTRAS.items():
        if any(override.startswith(f"hydra/launcher={plugin}") for override in given.overrides):
            with needs_extra(extra, "This launcher"):
                import_module(f"hydra_plugins.hydra_{plugin}_launcher")
    plan = sweeps.plan(command, given)
    run, points = partial(_run, command, given.inputs), [point.settings for point in plan.points]
    if not plan.has_launcher:
        finished = jobs.run_all(run, points, 1, None)
    elif command == "monitor" or Path("-") in given.inputs:
        raise InputError("A live stream cannot go through a launcher. Leave out hydra/launcher.")
    else:
        finished = enumerate(_through_hydra(jobs.Elsewhere(run), plan))
    succeeded = []
    for number, done in finished:
        terminal.repeat(done.said)
        if done.error:
            terminal.error(done.error, about=points[number]["out"] if len(points) > 1 else None)
        succeeded.append(bool(done.value))
    if len(points) > 1 and plan.out and plan.out.is_dir():
        write_sweep(plan.out, plan.points, succeeded, given.inputs)
    return all(succeeded)


def _run(command: str, paths: Sequence[Path], settings: Settings) -> bool:
    inputs = [file for path in paths for file in located(path, settings)]
    with terminal.progress(f"dqpp {command}", "loading"):
        module = import_module(f"dqpp.commands.{command}")
    return bool(module.run(inputs, settings))


def _through_hydra(call: jobs.Elsewhere[Settings, bool], plan: sweeps.Plan) -> Iterable[jobs.Done[bool]]:
    from hydra._internal.callbacks import Callbacks  # a launcher's context needs one, and Hydra offers no other way
    from hydra.types import HydraContext

    points, chosen, lost = [point.settings for point in plan.points], plan.points[0].job.hydra, jobs.DIED
    choice = f"hydra/launcher={chosen.runtime.choices['hydra/launcher']}"
    # Outcomes are left in a folder, since a launcher returns nothing at all once one job has died.
    # Workers must see it, also for a command that writes nothing.
    with config.own_hydra(), scratch_folder(Path(uuid.uuid4().hex), plan.out or Path()) as folder:
        files = [folder.absolute() / str(number) for number in range(len(points))]
        try:
            settings = hydra.compose("launch", [choice], return_hydra_config=True)
            settings.hydra.launcher = config.written(chosen.launcher)
            settings.hydra.sweep.dir = config.escaped(str(plan.out or folder))
            context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks())
            with config.as_job(settings):
                if settings.hydra.launcher._target_.startswith("hydra_plugins.hydra_submitit_launcher."):
                    return list(_through_submitit(call, points, config.plain(settings.hydra.launcher)))
                job = partial(_job, call, points, files)
                launcher = Plugins.instance().instantiate_launcher(context, job, settings)
            launcher.launch([[f"point={number}"] for number in range(len(points))], initial_job_idx=0)
        except Exception as error:  # each launcher has its own
            lost = f"The launcher failed: {first_line(error).rstrip('.')}. Check {choice}."
            if not any(folder.iterdir()):
                raise InputError(lost) from None
        return [jobs.Done(**json.loads(file.read_text())) if file.exists() else jobs.Done(error=lost) for file in files]


def _job(call: jobs.Elsewhere[Settings, bool], points: list[Settings], files: list[Path], job: DictConfig) -> None:
    (done,) = call([points[job.point]])
    with replaced(files[job.point]) as draft:
        draft.write_text(json.dumps(asdict(done)))


def _through_submitit(call: Any, points: Sequence[Settings], launcher: Settings) -> Iterator[jobs.Done[bool]]:
    """With the settings of Hydra's launcher, which itself would leave at the first dead job while the others run on."""
    import submitit
    from hydra_plugins.hydra_submitit_launcher.config import BaseQueueConf  # type: ignore[import-untyped]

    cluster, common = "slurm" if "Slurm" in launcher.pop("_target_") else "local", vars(BaseQueueConf())
    keys = {key if key in common else f"{cluster}_{key}": value for key, value in launcher.items()}
    requeues = keys.pop("slurm_max_num_timeout", 0)
    executor = submitit.AutoExecutor(keys.pop("submitit_folder"), cluster, slurm_max_num_timeout=requeues)
    executor.update_parameters(**keys)
    call.checkpoint = partial(submitit.helpers.DelayedSubmission, call)  # what a job that timed out is requeued as
    for job in executor.map_array(call, [[point] for point in points]):
        yield jobs.Done(error=f"{jobs.DIED} Its log is {job.paths.stderr}.") if job.exception() else job.results()[0][0]
