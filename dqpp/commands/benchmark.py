"""``dqpp benchmark``: run methods over cases, and tabulate their scores."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from dqpp import config
from dqpp.commands import synth
from dqpp.commands.runtime import jobs
from dqpp.commands.runtime.overview import INDEX
from dqpp.commands.runtime.study import check_methods, check_study, figure_formats
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.evaluation.charts import scores_chart, waveforms_chart
from dqpp.evaluation.tables import Table, case_titles, fetus_first, method_notes, method_titles, tables
from dqpp.evaluation.trials import KINDS, Kind, method_settings, split_words
from dqpp.io.from_settings import motion_file, rates_file
from dqpp.io.inputs import case_folder, recording_file, result_names, side_files
from dqpp.recording import Floats
from dqpp.report import html, terminal
from dqpp.report.charts import Chart
from dqpp.report.page import REPORT, chart_grid, chart_scripts, write_report
from dqpp.report.paper import save_figures
from dqpp.validation import checks, notices
from dqpp.validation.overwrite import check_writable
from dqpp.writers import provenance
from dqpp.writers.folder import staged
from dqpp.writers.provenance import RENEW, fingerprint, finished, outdated, read_summary, slug
from dqpp.writers.series import write_rows
from dqpp.writers.summary import SUMMARY, describe_file, write_summary

RESULTS, MARKDOWN, LATEX, WAVEFORMS = "results.csv", "results.md", "results.tex", "waveforms.csv"
_FILES = (RESULTS, MARKDOWN, LATEX, REPORT, INDEX, SUMMARY)
_ALWAYS_SHARED = ("probe", "channels", "fs", "motion", "motion_file", "motion_fs", "device", "blind")
# These reach a method only if they are set, so that an entry of ``methods`` may set them instead.
_SHARED_IF_SET = (
    *("recording", "adc", "delimiter", "decimal", "header_line", "sources", "rates", "rate_columns", "rates_fs"),
    *("wavelengths", "distances_cm", "depth_mm", "sao2_column", "reference", "reference_fs", "reference_columns"),
)

_Row = dict[str, Any]


@dataclass(frozen=True)
class _Run:
    """One method on one case with one seed."""

    case: str
    method: str
    seed: int
    task: str
    path: Path
    truth: Path
    folder: Path
    settings: Settings
    files: dict[str, Any]

    @property
    def label(self) -> str:
        return f"{self.case} with {self.method}" + (f", seed {self.seed}" if self.seed else "")

    @property
    def mark(self) -> str:
        """That of its result, which an earlier release may have made."""
        earlier = self.finished()
        return earlier["fingerprint"] if earlier else fingerprint(f"benchmark {self.task}", self.settings, self.files)

    def finished(self) -> _Row | None:
        return finished(self.folder, f"benchmark {self.task}", self.settings, self.files)


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Do every run that can be done, report the others by name, and write the tables."""
    check_study(settings)
    out, overwrite = Path(settings["out"]), settings["overwrite"]
    settings = settings | {"task": _task(settings)}
    if checks.flag("by_correlation", settings["by_correlation"]) and settings["task"] != "spo2":
        raise InputError("by_correlation ranks saturations. Add task=spo2.")
    chosen = _method_settings(settings)
    earlier = read_summary(out) or {}
    ours = earlier.get("command") == "benchmark"
    check_writable(out, _FILES, overwrite=overwrite or ours, inputs=inputs)
    runs, failed = _plan(inputs, chosen, settings)
    # Tables that only grow lose nothing, so they need no leave.
    if ours and not {run.mark for run in runs}.issuperset(earlier.get("fingerprints", ())):
        check_writable(out, _FILES, overwrite=overwrite)
    done: dict[int, _Row] = {}
    work = partial(_perform, overwrite=overwrite)
    for number, outcome in jobs.run_all(work, runs, settings["jobs"], settings["cluster"]):
        label = runs[number].label
        if outcome.value is None:
            failed[label] = str(outcome.error)
            terminal.error(failed[label], about=label)
        else:
            done[number] = outcome.value
            terminal.note(f"{len(done)} of {len(runs)}: {label}")
    if done:
        _write(out, [(runs[number], done[number]) for number in sorted(done)], failed, settings, generated=not inputs)
    if failed:
        terminal.error(f"{len(failed)} failed: {'; '.join(failed)}")
    return not failed


def _task(settings: Settings) -> str:
    """No waveform is scored against rates or saturations, so a key that names those chooses the task."""
    task, named = settings["task"], [key for key in ("reference", "sao2") if settings[key] is not None]
    if task not in list(KINDS):
        raise InputError(f"There is no task {task}. {notices.choices(str(task), KINDS)}")
    if len(named) > 1 or (task == "track" and named == ["sao2"]) or isinstance(settings["sao2"], list):
        raise InputError("A benchmark has one truth: reference=NAME for trackers, or sao2=NAME for the saturation.")
    return str(task) if task != "separate" or not named else {"reference": "track", "sao2": "spo2"}[named[0]]


def _method_settings(settings: Settings) -> dict[tuple[str, int], Settings]:
    """By method and seed. A mistake in any of them stops the benchmark before it starts."""
    check_methods(settings)
    checks.flag("blind", settings["blind"])
    seeds = [checks.seed(seed) for seed in _listed(settings["seeds"], "seeds")]
    task, methods = settings["task"], settings["methods"]
    methods = config.options(KINDS[task].group) if methods is None else _listed(methods, "methods")
    shared = {key: settings[key] for key in _ALWAYS_SHARED}
    shared |= {key: settings[key] for key in _SHARED_IF_SET if settings.get(key) is not None}
    return {(method, seed): method_settings(task, method, seed, shared) for method in methods for seed in seeds}


def _listed(value: object, key: str) -> list[Any]:
    listed = value if isinstance(value, list) else [value]
    if not listed or any(listed.count(entry) > 1 for entry in listed):
        raise InputError(f"{key} is {value!r}. Give at least one, and each once.")
    return listed


def _plan(
    inputs: Sequence[Path], chosen: dict[tuple[str, int], Settings], settings: Settings
) -> tuple[list[_Run], dict[str, str]]:
    """The runs, and why each case that has none cannot be used."""
    out, truth, seeds = Path(settings["out"]), KINDS[settings["task"]].truth, sorted({seed for _, seed in chosen})
    given = settings["reference"] or settings["sao2"]
    if inputs:
        inputs = [case for path in inputs for case in _cases_in(path, given or truth)]
        names = result_names([case_folder(path, settings) or path for path in inputs])
        cases = [(name, path, seeds) for name, path in zip(names, inputs, strict=True)]
    elif given or settings["recording"]:
        raise InputError("recording=, reference= and sao2= name the files of your own cases. Give their folders too.")
    else:
        mixtures = _listed(settings["mixtures"], "mixtures")
        cases = [(entry, _generated(entry, seed, settings), [seed]) for entry in mixtures for seed in seeds]
    runs, failed = [], {}
    paths = [path for _, path, _ in cases]
    usual = [(case_folder(path, settings) or path) / truth for path in paths]
    answers = side_files(paths, given, settings) if given else usual
    for (name, path, case_seeds), answer in zip(cases, answers, strict=True):
        try:
            if answer is None or not answer.is_file():
                raise InputError(
                    f"{case_folder(path, settings) or path} is no folder with a {given or truth}. Give case folders, "
                    "such as dqpp synth writes, or name your own files with recording= and reference= or sao2=."
                )
            named = {"input": recording_file(path), "truth": answer, "rates": rates_file(path, settings)}
            files = {key: file and describe_file(file) for key, file in named.items()}
            files |= {"motion_file": describe_file(file)} if (file := motion_file(path, settings)) else {}
        except (InputError, OSError) as error:
            failed[name] = terminal.wording(error)
            terminal.error(error, about=path)
            continue
        for (method, seed), keys in chosen.items():
            if seed in case_seeds:
                folder = out / "runs" / slug(name) / slug(method) / f"seed-{seed}"
                side = {key: describe_file(Path(keys[key])) for key in ("weights", "calibration") if keys.get(key)}
                side |= {key: describe_file(file) for key, file in provenance.method_files(keys).items()}
                runs.append(_Run(name, method, seed, settings["task"], path, answer, folder, keys, files | side))
    return runs, failed


def _cases_in(path: Path, truth: str) -> list[Path]:
    """A folder of cases stands for them all."""
    inner = sorted(file.parent for file in path.glob(f"*/{truth}")) if path.is_dir() else []
    return inner if inner and not (path / truth).exists() else [path]


def _generated(entry: str, seed: int, settings: Settings) -> Path:
    name, *overrides = split_words(entry, "mixtures")
    if settings["task"] == "spo2" and not any(word.startswith("light=") for word in overrides):
        overrides.insert(0, "light=single")
    recipe = config.compose("synth", [f"mixture={name}", *overrides, f"seed={seed}"])
    folder = Path(settings["out"], "cases", slug(entry), f"seed-{seed}")
    if settings["overwrite"] or not (earlier := finished(folder, "synth", recipe, {})):
        synth.make_case(folder, recipe | {key: settings[key] for key in ("overwrite", "report")})
    elif cause := outdated(earlier):
        terminal.warning(f"The mixture in {folder} is outdated: it is {cause}. {RENEW}")
    return folder


def _perform(run: _Run, overwrite: bool) -> _Row:
    """A run's scores, seconds and warnings: from its folder if that holds them."""
    if overwrite or not run.finished():
        check_writable(run.folder, [SUMMARY], overwrite=overwrite)
        with notices.collect() as warnings:
            scores, seconds, excerpts = KINDS[run.task].run(run.path, run.truth, run.settings)
        # JSON has no NaN.
        plain = {
            source: {key: value if math.isfinite(value) else str(value) for key, value in figures.items()}
            for source, figures in scores.items()
        }
        mark = fingerprint(f"benchmark {run.task}", run.settings, run.files)
        with staged(run.folder) as stage:
            if excerpts:
                write_rows(stage / WAVEFORMS, list(excerpts), pd.DataFrame(excerpts).to_dict("records"))  # type: ignore[arg-type]
            found = {"scores": plain, "seconds": seconds, "files": [WAVEFORMS] if excerpts else [], "fingerprint": mark}
            write_summary(stage, "benchmark run", run.settings, warnings, seed=run.seed, **run.files, **found)
    return read_summary(run.folder) or {}


def _rows(done: Sequence[tuple[_Run, _Row]]) -> list[_Row]:
    """One for each source of each run. ``outdated`` is the cause, and ``place`` is where its excerpt is kept."""
    return [
        {"case": run.case, "source": source, "method": run.method}
        | {key: float(value) for key, value in scores.items()}
        | {"seconds": round(summary["seconds"], 4), "seed": run.seed, "outdated": outdated(summary) or ""}
        | {"place": (run.folder, number) if WAVEFORMS in summary["files"] else None}
        for run, summary in done
        for number, (source, scores) in enumerate(summary["scores"].items())
    ]


def _write(
    out: Path, done: Sequence[tuple[_Run, _Row]], failed: dict[str, str], settings: Settings, *, generated: bool
) -> None:
    results, kind = pd.DataFrame(rows := _rows(done)), KINDS[settings["task"]]
    if settings["by_correlation"]:
        kind = replace(kind, main="r", higher_is_better=True, form=".2f")
    warnings = [f"{label} failed, and is in no table: {error}" for label, error in failed.items()]
    methods, cases = method_titles(results.method), case_titles(results.case)
    titled = results.assign(method=results.method.map(methods), case=results.case.map(cases))
    columns, notes = [key for key in rows[0] if key not in ("outdated", "place")], method_notes(methods)
    if causes := sorted(set(results.outdated) - {""}):
        # Under a name of their own, they share no mean with new runs.
        titled.loc[results.outdated != "", "method"] += " (outdated)"
        columns.append("outdated")
        notes.append(f"Outdated runs are {' or '.join(causes)}, and may have been timed otherwise.")
        warnings.append(f"The benchmark is outdated in the runs that its tables mark: {' or '.join(causes)}. {RENEW}")
        terminal.warning(warnings[-1])
    made = tables(titled, kind, notices.counted(len(cases), "synthetic mixture" if generated else "case"), notes)
    charts = _charts(titled, kind)
    line = f"{notices.counted(len(done), 'run')} of {notices.counted(len({run.method for run, _ in done}), 'method')}"
    line += f", and {len(failed)} that failed" if failed else ""
    with staged(out, replacing=[REPORT, INDEX, *provenance.written_before(out, "benchmark", [])]) as stage:
        write_rows(stage / RESULTS, columns, rows)
        for name, form in ((MARKDOWN, Table.markdown), (LATEX, Table.latex)):
            (stage / name).write_text("\n".join(map(form, made)), encoding="utf-8", errors="replace")
        save_figures(stage, charts, figure_formats(settings))
        if settings["report"]:
            pages = [table.html() for table in made]
            write_report(stage / REPORT, "benchmark", out.absolute().name, line, warnings, settings, {}, charts, pages)
            more = html.tag("p", html.tag("a", "All tables", href=REPORT))
            top = more, pages[0], chart_grid(charts[:1]), *chart_scripts(charts[:1])
            html.write_page(stage / INDEX, "benchmark", out.absolute().name, [line], *top, _listing(out, done))
        marks, files = [summary["fingerprint"] for _, summary in done], sorted(file.name for file in stage.iterdir())
        write_summary(stage, "benchmark", settings, warnings, result=line, fingerprints=marks, files=files)
    terminal.result(f"{made[0].markdown()}\n{line} -> {out / RESULTS}")


def _listing(out: Path, done: Sequence[tuple[_Run, _Row]]) -> html.Markup:
    rows = []
    for run, summary in done:
        link = html.tag("a", run.case, href=quote(os.fsencode((run.folder.relative_to(out) / SUMMARY).as_posix())))
        rows.append([link, run.method, run.seed, summary["seconds"], html.tag("span", " ".join(summary["warnings"]))])
    listing = html.table(["case", "method", "seed", "seconds", "warnings"], rows)
    return html.tag("section", html.tag("h2", "Runs"), listing)


def _charts(results: pd.DataFrame, kind: Kind) -> list[Chart]:
    """Each source's scores, and its waveforms in a typical case."""
    charts = []
    for source in fetus_first(results.source):
        runs, label = results[results.source == source], f"{source} {html.label(kind.main)}"
        scores = runs[kind.main].to_numpy()
        charts += scores_chart(f"scores-{slug(source)}", label, list(runs.method), scores, "case", list(runs.case))
        if cases := [rows for _, rows in runs.dropna(subset="place").groupby(["case", "seed"])]:
            ranked = sorted(cases, key=lambda rows: rows.sdr_db.mean())
            typical = ranked[len(ranked) // 2].to_dict("records")
            excerpts = {f"{row['method']}: {row['sdr_db']:.1f} dB": _excerpt(*row["place"]) for row in typical}
            title = f"The {source} waveform by method, in {typical[0]['case']}"
            charts.append(waveforms_chart(f"waveforms-{slug(source)}", title, source, excerpts))
    return charts


def _excerpt(folder: Path, number: int) -> Floats:
    """The time, the truth and the estimate of a run's source with this number, shape ``(3, points)``."""
    return pd.read_csv(folder / WAVEFORMS).to_numpy(dtype=float).T[3 * number : 3 * number + 3]
