"""What commands that take INPUTs share: a folder each, jobs, skipping what is done, and going on after a failure.

Nothing here imports torch or Matplotlib, and a command's work does so only once it has read its input. So a mistake, or
a result that is there already, costs no wait.
"""

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from time import perf_counter
from typing import Any

from dqpp import config
from dqpp.commands.runtime import jobs
from dqpp.commands.runtime.overview import INDEX, write_overview
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.evaluation.agreement import COMPARISON, Comparison, write_comparisons
from dqpp.evaluation.bland_altman import agreement_charts
from dqpp.io.inputs import case_folder, input_files, recording_file
from dqpp.io.sidecars.reference import reference_files
from dqpp.io.text.layout import Layout
from dqpp.progress import Stage, stages
from dqpp.report import terminal
from dqpp.report.charts import Chart
from dqpp.report.html import Markup
from dqpp.report.page import REPORT, write_report
from dqpp.validation import checks
from dqpp.validation.overwrite import check_writable
from dqpp.writers import provenance
from dqpp.writers.folder import staged
from dqpp.writers.provenance import RENEW, fingerprint, finished, method_files, outdated
from dqpp.writers.summary import SUMMARY, describe_file, write_summary

_FIGURE_FORMATS = ("png", "pdf")


class Workspace:
    """What one input's work is given.

    Attributes:
        reference: The input's own file of the key ``reference``.
        stage: An empty folder for its files, which become the result if the work succeeds.
        draws: Whether any chart is wanted.
        progress: Takes the finished share of the step that is being `timed`.
    """

    def __init__(self, task: "Task", stage: Path, bar: Stage) -> None:
        self.task, self.path, self.reference, self.stage = task, task.path, task.side_files.get("reference"), stage
        self.draws = task.settings["report"] or bool(figure_formats(task.settings))
        self.timings_s: dict[str, float] = {}
        # Rough seconds: some steps grow with the file, and the imports come once.
        size_mb = sum(file.stat().st_size for file in _files_of(task.path)) / 1e6
        self.progress, self._loading, self._computing, writing, drawing = stages(
            bar,
            reading=0.02 * size_mb,
            loading_PyTorch=0 if "torch" in sys.modules else 2,
            computing=0.5 + 0.5 * size_mb,
            writing=0.5 + 0.15 * size_mb if self.draws else 0.03 * size_mb,
            drawing=1.5 if self.draws else 0,
        )
        self.progress(0)
        self._steps = {"read": self.progress, "write": writing, "draw": drawing}

    @contextmanager
    def timed(self, step: str) -> Iterator[None]:
        """Name a step, such as ``read``, ``track`` or ``write``, on the bar and in the summary's ``timings_s``."""
        self.progress = self._steps.get(step) or replace(self._computing, name=f"{step.removesuffix('e')}ing")
        self.progress(0)
        started = perf_counter()
        yield
        self.timings_s[step] = round(self.timings_s.get(step, 0) + perf_counter() - started, 3)
        if step == "read":
            self._loading(0)


@dataclass(frozen=True)
class Outcome:
    """What the work on one input found."""

    line: str  # in a few words
    figures: Mapping[str, float | str | None]  # its row in the study's table
    details: Mapping[str, object]  # the command's own fields in summary.json
    charts: Sequence[Chart]  # for the report
    tables: Sequence[Markup] = ()
    comparisons: Sequence[Comparison] = ()  # with a reference. They are stored, drawn and pooled.


@dataclass(eq=False)
class Task:
    """One command's work on one input."""

    command: str
    settings: Settings
    path: Path
    work: Callable[[Workspace], Outcome]  # writes files into the workspace's stage. It must survive pickling.
    files: Sequence[str]  # that it may write, beside those of every result. A PNG that it leaves gets the first chart.
    side_files: Mapping[str, Path | None] = field(default_factory=dict)  # what else it reads, by key in the summary
    folder: Path = Path()  # of its result
    following: Sequence["Task"] = ()  # the tasks that this process will do next, with which it may share work

    @property
    def reads(self) -> list[Path]:
        return [self.path, *filter(None, [case_folder(self.path, self.settings), *self.side_files.values()])]

    @cached_property
    def described(self) -> dict[str, Any]:
        """The input and the side files, as `fingerprint` takes them.

        Ask before reading them, or a file that changes meanwhile would pass for done ever after.
        """
        named = {"input": recording_file(self.path), **self.side_files, **method_files(self.settings)}
        return {key: file and _described(file) for key, file in named.items()}

    def finished(self) -> dict[str, Any] | None:
        """The summary of its result, if that is there and is not to be replaced."""
        settings = self.settings
        return None if settings["overwrite"] else finished(self.folder, self.command, settings, self.described)


def check_methods(settings: Settings, *groups: str) -> None:
    """Refuse a device, or a group's settings, that cannot be used. Ours as they stand need no import to tell.

    A cluster's head node need not have its workers' device, so each of those checks it when it starts to compute.
    """
    with terminal.progress("checking the settings", "loading PyTorch"):
        if settings["device"] != "cpu" and settings["cluster"] is None:
            from dqpp.validation.given import usable_device

            usable_device(settings["device"])
        for group in groups:
            if settings[group] not in config.shipped(group):
                config.build(settings, group)


def placed(tasks: Sequence[Task], settings: Settings) -> list[Task]:
    """Each task with its reference, and the folder of its result."""
    paths = [task.path for task in tasks]
    references = reference_files(paths, settings)
    folders = provenance.result_folders(Path(settings["out"]), paths, tasks[0].command, settings)
    return [
        replace(task, side_files={**task.side_files, "reference": reference}, folder=folder)
        for task, reference, folder in zip(tasks, references, folders, strict=True)
    ]


def check_study(settings: Settings) -> None:
    """Refuse the keys that all studies share."""
    for key in ("overwrite", "report"):
        checks.flag(key, settings[key])
    figure_formats(settings)
    Layout.of(settings)
    if settings["fs"] is not None:
        checks.positive("fs", settings["fs"])


def run_study(tasks: Sequence[Task], settings: Settings, batched: bool = False) -> bool:
    """Do every task that can be done, report the others by name, and write the overview. True if none failed.

    With ``batched``, a process takes several tasks at a time, and each one's work is told of those that follow.
    """
    check_study(settings)
    out, tasks, failed = Path(settings["out"]), placed(tasks, settings), {}
    protected = [file for task in tasks for path in task.reads for file in (path, *_files_of(path))]
    work, batching = partial(perform, protected=protected), _with_following if batched else None
    for number, done in jobs.run_all(work, tasks, settings["jobs"], settings["cluster"], batching):
        if done.error is None:
            terminal.result(f"{tasks[number].path}: {done.value} -> {tasks[number].folder}")
        else:
            terminal.error(done.error, about=tasks[number].path)
            failed[number] = done.error
    failures = {tasks[number].folder.name: (tasks[number].path, failed[number]) for number in sorted(failed)}
    formats = figure_formats(settings)
    if table := write_overview(out, failures, start=len(tasks) > 1, protected=protected, formats=formats):
        terminal.result(f"All results: {table} and {out / INDEX}")
    if failed and len(tasks) > 1:
        names = ", ".join(str(path) for path, _ in failures.values())
        terminal.error(f"{len(failed)} of {len(tasks)} inputs failed: {names}")
    return not failed


def perform(task: Task, protected: Sequence[Path] = ()) -> str:
    """Write one task's folder, unless it holds that very result, or an outdated one. Says what was found."""
    settings, folder, described = task.settings, task.folder, task.described
    if earlier := task.finished():
        if cause := outdated(earlier):
            terminal.warning(f"The result in {folder} is outdated: it is {cause}. {RENEW}", about=task.path)
            return f"{earlier['result']} (outdated)"
        if REPORT in earlier["files"] or not settings["report"]:
            return f"{earlier['result']} (done before)"
    # The same result with its report loses nothing, so it needs no leave.
    overwrite = settings["overwrite"] or bool(earlier)
    check = partial(check_writable, folder, overwrite=overwrite, inputs=[*task.reads, *protected])
    check(files := (*task.files, COMPARISON, REPORT, SUMMARY))
    # What an earlier run of this command wrote, and this one does not, would pass for this one's.
    stale = provenance.written_before(folder, task.command, [*task.reads, *protected])
    with (
        terminal.warnings(about=task.path) as warnings,
        terminal.progress(str(task.path)) as bar,
        staged(folder, replacing=[*files, *stale]) as stage,
    ):
        outcome = task.work(space := Workspace(task, stage, bar))
        if outcome.comparisons:
            write_comparisons(stage / COMPARISON, outcome.comparisons)
        if space.draws:
            with space.timed("draw"):
                _draw(task, outcome, space, warnings)
        check(written := sorted(os.listdir(stage)))
        found = {"result": outcome.line, "figures": outcome.figures, **outcome.details}
        mark = fingerprint(task.command, settings, described)
        made = {"timings_s": space.timings_s, "files": written, "fingerprint": mark}
        described["input"]["from_result"] = provenance.way_back(folder, recording_file(task.path))
        write_summary(stage, task.command, settings, warnings, **described, **found, **made)
    return outcome.line


def _draw(task: Task, outcome: Outcome, space: Workspace, warnings: Sequence[str]) -> None:
    formats = figure_formats(task.settings)
    loading, figures, picture, report = stages(
        space.progress, loading_Matplotlib=2, drawing=6 * len(formats), drawing_the_picture=2, drawing_the_report=1
    )
    loading(0)
    from dqpp.report.paper import save_chart, save_figures
    from dqpp.report.rates import for_species

    # The agreement comes after the chart that shows the estimate with its reference.
    is_rate = all(comparison.unit == "bpm" for comparison in outcome.comparisons)
    leading = next((n for n, chart in enumerate(outcome.charts, 1) if is_rate and chart.name == "cardiotocogram"), 1)
    agreement = [chart for comparison in outcome.comparisons for chart in agreement_charts([comparison])]
    charts = for_species([*outcome.charts[:leading], *agreement, *outcome.charts[leading:]], task.settings)
    figures(0)
    save_figures(space.stage, charts, formats)
    if task.settings["report"]:
        picture(0)
        for file in (space.stage / name for name in task.files if name.endswith(".png")):
            if not file.exists():
                save_chart(file, charts[0])
        report(0)
        title = Path(os.path.abspath(case_folder(task.path, task.settings) or task.path)).name
        content = outcome.line, warnings, task.settings, outcome.figures, charts, outcome.tables
        write_report(space.stage / REPORT, task.command, title, *content)
    report(1)


def figure_formats(settings: Settings) -> list[str]:
    given = settings["figures"]
    formats = [] if given is None else given if isinstance(given, list) else [given]
    if not all(name in _FIGURE_FORMATS for name in formats):
        raise InputError(f"figures is {given!r}. Give png, pdf or [png,pdf].")
    return list(map(str, formats))


def _with_following(tasks: Sequence[Task]) -> Iterator[Task]:
    due = [task for task in tasks if task.settings["overwrite"] or not os.path.exists(task.folder / SUMMARY)]
    for task in tasks:
        due = task.following = [other for other in due if other is not task]
        yield task


def _described(file: Path) -> dict[str, Any]:
    try:
        return describe_file(file)
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}. Check the path.") from None


def _files_of(path: Path) -> list[Path]:
    try:
        return input_files(path)
    except (InputError, OSError):  # its own task says why
        return []
