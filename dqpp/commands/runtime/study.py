"""What commands that take INPUTs share: a folder each, jobs, skipping what is done, and going on after a failure.

Nothing here imports torch or Matplotlib, and a command's work does so only once it has read its input. So a mistake, or
a result that is there already, costs no wait.
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

from dqpp import config
from dqpp.commands.runtime import jobs
from dqpp.commands.runtime.pooling import pool
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.evaluation.agreement import COMPARISON, Comparison, write_comparisons
from dqpp.evaluation.bland_altman import agreement_charts
from dqpp.io.inputs import case_folder, input_files, recording_file
from dqpp.io.sidecars.reference import reference_files
from dqpp.io.text.layout import Layout
from dqpp.report import terminal
from dqpp.report.charts import Chart
from dqpp.report.html import Markup
from dqpp.report.overview import INDEX, write_overview
from dqpp.report.page import REPORT, write_report
from dqpp.validation import checks
from dqpp.validation.overwrite import check_writable
from dqpp.writers.folder import staged
from dqpp.writers.places import result_folders, way_back
from dqpp.writers.provenance import RENEW, fingerprint, finished, method_files, outdated, written_before
from dqpp.writers.summary import SUMMARY, describe_file, write_summary

_FIGURE_FORMATS = ("png", "pdf")


@dataclass
class Workspace:
    """What one input's work is given.

    Attributes:
        path: The input.
        stage: An empty folder for its files, which become the result if the work succeeds.
        progress: Takes the finished share of the work.
        reference: The input's own file of the key ``reference``.
        draws: Whether any chart is wanted.
    """

    path: Path
    stage: Path
    progress: Callable[[float], None]
    reference: Path | None
    draws: bool
    timings_s: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def timed(self, step: str) -> Iterator[None]:
        """Add the block's time to a step of the summary's ``timings_s``."""
        started = perf_counter()
        yield
        self.timings_s[step] = round(self.timings_s.get(step, 0) + perf_counter() - started, 3)


@dataclass(frozen=True)
class Outcome:
    """What the work on one input found.

    Attributes:
        line: In a few words.
        figures: Its row in the study's table.
        details: The command's own fields in ``summary.json``.
        charts: For the report.
        tables: Likewise.
        comparisons: With a reference. They are stored, drawn and pooled.
    """

    line: str
    figures: Mapping[str, float | str | None]
    details: Mapping[str, object]
    charts: Sequence[Chart]
    tables: Sequence[Markup] = ()
    comparisons: Sequence[Comparison] = ()


@dataclass(frozen=True)
class Task:
    """One command's work on one input.

    Attributes:
        command: Its name.
        settings: Its config.
        path: The input.
        work: Writes ``files`` into the workspace's stage. It must survive pickling.
        files: Those that it may write, beside the summary, the report and the comparison. A PNG file among them that
            it does not write gets the first chart.
        side_files: What else it reads, by their keys in the summary.
        description: What `described` gave just before the files were read, if they have been.
    """

    command: str
    settings: Settings
    path: Path
    work: Callable[[Workspace], Outcome]
    files: Sequence[str]
    side_files: Mapping[str, Path | None] = field(default_factory=dict)
    description: dict[str, Any] | None = None

    @property
    def reads(self) -> list[Path]:
        """The input, its folder and the side files."""
        return [self.path, *filter(None, [case_folder(self.path, self.settings), *self.side_files.values()])]

    def described(self) -> dict[str, Any]:
        """The input and the side files, as `fingerprint` takes them."""
        named = {"input": recording_file(self.path), **self.side_files, **method_files(self.settings)}
        return self.description or {key: file and _described(file) for key, file in named.items()}


def check_methods(settings: Settings, *groups: str) -> None:
    """Refuse a device, or a group's settings, that cannot be used. Ours as they stand need no import to tell.

    A cluster's head node need not have its workers' device, so each of those checks it when it starts to compute.
    """
    if settings["device"] != "cpu" and settings["cluster"] is None:
        from dqpp.validation.given import usable_device

        usable_device(settings["device"])
    for group in groups:
        if settings[group] not in config.shipped(group):
            config.build(settings, group)


def placed(tasks: Sequence[Task], settings: Settings) -> list[tuple[Task, Path]]:
    """Each task with its reference, and the folder of its result."""
    paths = [task.path for task in tasks]
    files = reference_files(paths, settings)
    tasks = [
        replace(task, side_files={**task.side_files, "reference": file})
        for task, file in zip(tasks, files, strict=True)
    ]
    return list(zip(tasks, result_folders(Path(settings["out"]), paths, tasks[0].command, settings), strict=True))


def is_done(task: Task, folder: Path) -> bool:
    """Whether `perform` would leave the folder as it is."""
    earlier = finished(folder, task.command, task.settings, task.described())
    return earlier is not None and not task.settings["overwrite"]


def check_study(settings: Settings) -> None:
    """Refuse the keys that all studies share."""
    for key in ("overwrite", "report"):
        checks.flag(key, settings[key])
    figure_formats(settings)
    Layout.of(settings)
    if settings["fs"] is not None:
        checks.positive("fs", settings["fs"])


def run_study(tasks: Sequence[Task], settings: Settings, batching: jobs.Batching[Task] | None = None) -> bool:
    """Do every task that can be done, report the others by name, and write the overview. True if none failed.

    ``batching`` gets those that have no result yet, or one that is to be replaced.
    """
    check_study(settings)
    out, pairs, failed = Path(settings["out"]), placed(tasks, settings), {}
    protected = [file for task, _ in pairs for path in task.reads for file in (path, *_files_of(path))]
    work = partial(_perform_pair, protected=protected)
    ahead = partial(_batched, batching=batching) if batching else None
    for number, done in jobs.run_all(work, pairs, settings["jobs"], settings["cluster"], ahead):
        if done.error is None:
            terminal.result(f"{tasks[number].path}: {done.value} -> {pairs[number][1]}")
        else:
            terminal.error(done.error, about=tasks[number].path)
            failed[number] = done.error
    failures = {pairs[number][1].name: (tasks[number].path, failed[number]) for number in sorted(failed)}
    pooled = partial(pool, out=out, formats=figure_formats(settings), protected=protected)
    if table := write_overview(out, failures, start=len(tasks) > 1, protected=protected, pooled=pooled):
        terminal.result(f"All results: {table} and {out / INDEX}")
    if failed and len(tasks) > 1:
        names = ", ".join(str(path) for path, _ in failures.values())
        terminal.error(f"{len(failed)} of {len(tasks)} inputs failed: {names}")
    return not failed


def perform(task: Task, folder: Path, protected: Sequence[Path] = ()) -> str:
    """Write one task's folder, unless it holds that very result. Says what was found."""
    settings, files = task.settings, (*task.files, COMPARISON, REPORT, SUMMARY)
    described = task.described()
    earlier = None if settings["overwrite"] else finished(folder, task.command, settings, described)
    if earlier and (cause := outdated(earlier)):
        terminal.warning(f"The result in {folder} is outdated: it is {cause}. {RENEW}", about=task.path)
        return f"{earlier['result']} (outdated)"
    if earlier and _has_all(earlier, settings):
        return f"{earlier['result']} (done before)"
    # The same result with its report loses nothing, so it needs no leave.
    overwrite = settings["overwrite"] or bool(earlier)
    check = partial(check_writable, folder, overwrite=overwrite, inputs=[*task.reads, *protected])
    check(files)
    # What an earlier run of this command wrote, and this one does not, would pass for this one's.
    stale = written_before(folder, task.command, [*task.reads, *protected])
    with (
        terminal.warnings(about=task.path) as warnings,
        terminal.progress(str(task.path)) as progress,
        staged(folder, replacing=[*files, *stale]) as stage,
    ):
        draws = settings["report"] or bool(figure_formats(settings))
        space = Workspace(task.path, stage, progress, task.side_files.get("reference"), draws)
        outcome = task.work(space)
        with space.timed("write"):
            if outcome.comparisons:
                write_comparisons(stage / COMPARISON, outcome.comparisons)
            if draws:
                _draw(task, outcome, stage, warnings)
        check(written := sorted(os.listdir(stage)))
        found = {"result": outcome.line, "figures": outcome.figures, **outcome.details}
        mark = fingerprint(task.command, settings, described)
        made = {"timings_s": space.timings_s, "files": written, "fingerprint": mark}
        described["input"]["from_result"] = way_back(folder, recording_file(task.path))
        write_summary(stage, task.command, settings, warnings, **described, **found, **made)
    return outcome.line


def _has_all(summary: Mapping[str, Any], settings: Settings) -> bool:
    return REPORT in summary["files"] or not settings["report"]


def _draw(task: Task, outcome: Outcome, stage: Path, warnings: Sequence[str]) -> None:
    from dqpp.report.paper import save_chart, save_figures
    from dqpp.report.rates import for_species

    # The agreement comes after the chart that shows the estimate with its reference.
    is_rate = all(own.unit == "bpm" for own in outcome.comparisons)
    leading = next((n for n, chart in enumerate(outcome.charts, 1) if is_rate and chart.name == "cardiotocogram"), 1)
    agreement = [chart for own in outcome.comparisons for chart in agreement_charts([own])]
    charts = for_species([*outcome.charts[:leading], *agreement, *outcome.charts[leading:]], task.settings)
    save_figures(stage, charts, figure_formats(task.settings))
    if task.settings["report"]:
        for picture in (stage / name for name in task.files if name.endswith(".png")):
            if not picture.exists():
                save_chart(picture, charts[0])
        folder, content = case_folder(task.path, task.settings), (outcome.figures, charts, outcome.tables)
        title = Path(os.path.abspath(folder or task.path)).name
        write_report(stage / REPORT, task.command, title, outcome.line, warnings, task.settings, *content)


def figure_formats(settings: Settings) -> list[str]:
    """The key ``figures`` as a list."""
    given = settings["figures"]
    formats = [] if given is None else given if isinstance(given, list) else [given]
    if not all(name in _FIGURE_FORMATS for name in formats):
        raise InputError(f"figures is {given!r}. Give png, pdf or [png,pdf].")
    return list(map(str, formats))


def _batched(pairs: Sequence[tuple[Task, Path]], batching: jobs.Batching[Task]) -> Iterator[tuple[Task, Path]]:
    due = [task.settings["overwrite"] or not os.path.exists(folder / SUMMARY) for task, folder in pairs]
    tasks = [task for (task, _), is_due in zip(pairs, due, strict=True) if is_due]
    ready = batching(tasks) if len(tasks) > 1 else iter(tasks)
    for (task, folder), is_due in zip(pairs, due, strict=True):
        yield next(ready) if is_due else task, folder


def _perform_pair(pair: tuple[Task, Path], protected: Sequence[Path]) -> str:
    return perform(*pair, protected)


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
