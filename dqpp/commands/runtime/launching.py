"""Run the points of a command line: one after another, or through one of Hydra's launchers."""

import json
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass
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
from dqpp.errors import InputError, needs_extra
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
    if not plan.launcher:
        finished = jobs.run_all(run, points, 1, None)
    elif command == "monitor" or Path("-") in given.inputs:
        raise InputError("A live stream cannot go through a launcher. Leave out hydra/launcher.")
    else:
        finished = _through_hydra(jobs.Elsewhere(run), points, plan.launcher, plan.out)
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
    with terminal.progress(f"dqpp {command}"):
        module = import_module(f"dqpp.commands.{command}")
    return bool(module.run(inputs, settings))


@dataclass(frozen=True)
class _Job:
    """What a launcher calls, perhaps on another machine.

    It leaves its outcome in a folder, since launchers return nothing at all once one job has died.
    """

    call: jobs.Elsewhere[Settings, bool]
    points: Sequence[Settings]
    folder: Path

    def __call__(self, job: DictConfig) -> None:
        (done,) = self.call([self.points[job.point]])
        with replaced(self.folder / str(job.point)) as draft:
            draft.write_text(json.dumps(asdict(done)))


def _through_hydra(
    call: jobs.Elsewhere[Settings, bool], points: Sequence[Settings], chosen: Mapping[str, Any], out: Path | None
) -> Iterator[tuple[int, jobs.Done[bool]]]:
    from hydra._internal.callbacks import Callbacks  # a launcher's context needs one, and Hydra offers no other way
    from hydra.types import HydraContext

    # Workers must see the folder, also for a command that writes nothing.
    with config.own_hydra(), scratch_folder(Path(uuid.uuid4().hex), out or Path()) as folder:
        lost = jobs.DIED
        try:
            settings = hydra.compose("launch", [f"hydra/launcher={chosen['name']}"], return_hydra_config=True)
            settings.hydra.launcher = config.written(chosen["settings"])
            settings.hydra.sweep.dir = config.escaped(str(out or folder))
            context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks())
            with config.as_job(settings):
                job = _Job(call, points, folder.absolute())
                launcher: Any = Plugins.instance().instantiate_launcher(context, job, settings)
            with _past_dead_jobs() if "submitit" in settings.hydra.launcher._target_ else nullcontext():
                launcher.launch([[f"point={point}"] for point in range(len(points))], initial_job_idx=0)
        except Exception as error:  # each launcher has its own
            cause = str(error).strip().partition("\n")[0].rstrip(".")
            lost = f"The launcher failed: {cause}. Check hydra/launcher={chosen['name']}."
            if not any(folder.iterdir()):
                raise InputError(lost) from None
        files = [folder / str(point) for point in range(len(points))]
        outcomes = [json.loads(file.read_text()) if file.exists() else {"error": lost} for file in files]
    return enumerate(jobs.Done(**outcome) for outcome in outcomes)


@contextmanager
def _past_dead_jobs() -> Iterator[None]:
    """Hydra's launcher asks submitit's jobs in turn, and would leave at the first dead one while the others run on."""
    from unittest import mock

    import submitit

    results = submitit.Job.results

    def results_if_any(job: submitit.Job[Any]) -> list[Any]:
        try:
            return results(job)
        except submitit.core.utils.UncompletedJobError:
            terminal.warning(f"Job {job.job_id} did not finish. Its log is {job.paths.stderr}.")
            return [None]

    with mock.patch.object(submitit.Job, "results", results_if_any):
        yield
