"""Tables and pages over many results: those of a study, pooled against their references, and those of a sweep."""

import csv
import os
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from dqpp.commands.runtime.sweeps import Point
from dqpp.evaluation.agreement import COMPARISON, Comparison, limits, read_comparisons
from dqpp.evaluation.bland_altman import agreement_charts, agreement_rows, agreement_table
from dqpp.evaluation.charts import scores_chart
from dqpp.report import terminal
from dqpp.report.html import GENERATOR, Markup, label, shown, table, tag, write_page
from dqpp.report.page import REPORT, chart_grid, chart_scripts
from dqpp.validation.notices import counted
from dqpp.validation.overwrite import is_among, replaced
from dqpp.writers.provenance import RENEW, algorithm, outdated, read_summary
from dqpp.writers.series import write_rows

TABLE, INDEX, AGREEMENT = "study.csv", "index.html", "agreement.csv"
SWEEP_TABLE, SWEEP_PAGE = "sweep.csv", "sweep.html"
_COLUMNS = ("name", "input", "command", "status", "result", "warnings")
# These files follow from the results, so they are renewed unasked if they have our signs near their start.
_SIGNS = {
    TABLE: [",".join(_COLUMNS)],
    INDEX: [GENERATOR, "dqpp study"],
    AGREEMENT: ["source,quantity,unit,name,estimates,"],
    SWEEP_TABLE: ["point,"],
    SWEEP_PAGE: [GENERATOR, "dqpp sweep"],
}
_SCORES = ("fetal_mae_bpm", "pulse_mae_bpm", "mae", "mae_bpm", "sdr_db")  # the first that there is gets a chart
_NAMING = ("name", "case", "source", "method")  # what tells the rows of one point apart
_WORDY = ("input", "outdated", "result")
_FIGURES_ACROSS = 8  # that fit the width of a page

Row = dict[str, Any]
Failures = Mapping[str, tuple[Path, str]]
"""By the name of its folder, each input that failed and the cause."""


def write_overview(
    out: Path, failures: Failures, *, start: bool, protected: Sequence[Path], formats: Sequence[str] = ()
) -> Path | None:
    """List the results in ``out`` and this run's failures. Gives the table's path, if it was written.

    Without ``start``, only a table that is there is renewed. ``protected`` files were read, and are never replaced.
    """
    if not out.is_dir() or not (start or os.path.isfile(out / TABLE)):
        return None
    if foreign := _foreign(out, [TABLE, INDEX], protected):
        if start:
            terminal.warning(f"{foreign} is another file, so no overview was written. Choose another out=.")
        return None
    rows = _result_rows(out, failures)
    columns = _write_table(out / TABLE, rows, _COLUMNS)
    # Few figures are listed, since a result's first clause has the main ones, and its errors are pooled above.
    keys, listed = [*(key for key in columns if key.endswith(("_db", "_ms"))), "warnings"], []
    for row in rows:
        is_done = row["status"] == "done"
        found = f"{row['command']}: {re.split('[.;] ', str(row['result']))[0]}" if is_done else row["result"]
        figures = (shown(key, row.get(key)) for key in keys)
        listed.append([_name_cell(out, row), tag("span", found, class_=row["status"]), *figures])
    lead = counted(len(rows) - len(failures), "result")
    lead += f", and {counted(len(failures), 'input')} that failed" if failures else ""
    listing = tag("section", tag("h2", "All results"), table(["name", "result", *map(label, keys)], listed))
    body = *_pool(rows, out, formats, protected), listing
    more = ". Every figure is in ", tag("a", TABLE, href=TABLE), "."
    write_page(out / INDEX, "study", out.absolute().name, [lead, *more], *body)
    return out / TABLE


def write_sweep(out: Path, points: Sequence[Point], succeeded: Sequence[bool], inputs: Sequence[Path]) -> None:
    if foreign := _foreign(out, [SWEEP_TABLE, SWEEP_PAGE], inputs):
        terminal.warning(f"{foreign} is another file, so the sweep has no table. Choose another out=.")
        return
    rows = []
    for point, is_whole in zip(points, succeeded, strict=True):
        folder = Path(point.settings["out"])
        head = {"point": os.path.relpath(folder, out), **point.swept, "point_status": "done" if is_whole else "failed"}
        rows += [head | {key: row[key] for key in row if key not in head} for row in _rows_of(folder) or [{}]]
    columns, charts = _write_table(out / SWEEP_TABLE, rows), []
    if score := next((key for key in _SCORES if key in columns), None):
        scored = [row for row in rows if isinstance(row.get(score), float)]
        scored = [row for row in scored if row.get("source") == "fetal"] or scored
        keys = ("point", "method") if len({row.get("method") for row in scored}) > 1 else ("point",)
        names = [", ".join(str(row[key]) for key in keys if key in row) for row in scored]
        charts = scores_chart("sweep", label(score), names, np.array([row[score] for row in scored]), "result")
    figures = [key for key in columns if key not in ("point", *_NAMING, *_WORDY, "point_status", *_COLUMNS)]
    blocks = [figures[first : first + _FIGURES_ACROSS] for first in range(0, len(figures), _FIGURES_ACROSS)]
    blocks.append([key for key in ("point_status", "warnings", *_WORDY) if key in columns])
    tables = [_sweep_table(out, rows, keys) for keys in blocks]
    body = chart_grid(charts), *tables, *chart_scripts(charts)
    write_page(out / SWEEP_PAGE, "sweep", out.absolute().name, [counted(len(points), "point")], *body)
    terminal.result(f"The whole sweep: {out / SWEEP_TABLE} and {out / SWEEP_PAGE}")


def _sweep_table(out: Path, rows: Sequence[Row], keys: Sequence[str]) -> Markup:
    listed = []
    for row in rows:
        link = _link(out, Path(row["point"], row.get("name", "")).as_posix(), row["point"])
        which = tag("small", ", ".join(str(row[key]) for key in _NAMING if key in row))
        cells = (tag("span", row.get(key)) if key in _WORDY else shown(key, row.get(key)) for key in keys)
        listed.append([tag("span", link, which), *cells])
    return tag("section", table(["point", *map(label, keys)], listed))


def _foreign(out: Path, names: Sequence[str], protected: Sequence[Path]) -> Path | None:
    """The first of these files that must not be replaced."""
    for path in filter(os.path.lexists, (out / name for name in names)):
        if not path.is_file() or is_among(path, protected):
            return path
        with path.open(encoding="utf-8", errors="replace") as file:
            head = file.read(2000)
        if not all(sign in head for sign in _SIGNS[path.name]):
            return path
    return None


def _write_table(path: Path, rows: Sequence[Row], first: Sequence[str] = ()) -> list[str]:
    """Gives its columns."""
    columns = list(dict.fromkeys([*first, *(key for row in rows for key in row)]))
    with replaced(path) as draft:
        write_rows(draft, columns, rows)
    return columns


def _link(out: Path, folder: str, text: str) -> object:
    """To the folder's report, if it has one."""
    return tag("a", text, href=f"{quote(os.fsencode(folder))}/{REPORT}") if (out / folder / REPORT).exists() else text


def _name_cell(out: Path, row: Row) -> Markup:
    name = _link(out, row["name"], row["name"]) if row["status"] == "done" else row["name"]
    return tag("div", name, tag("small", row["input"]))


def _result_rows(out: Path, failures: Failures) -> list[Row]:
    rows = {}
    for folder in sorted(filter(os.path.isdir, out.iterdir())):
        if (summary := read_summary(folder)) and isinstance(summary.get("input"), dict):
            given = [folder.name, summary["input"].get("path"), summary.get("command"), "done", summary.get("result")]
            row = dict(zip(_COLUMNS, [*given, len(summary.get("warnings", ()))], strict=True))
            rows[folder.name] = row | summary.get("figures", {})
            if cause := outdated(summary):
                rows[folder.name]["outdated"] = cause
    for name, (path, error) in failures.items():
        rows[name] = {"name": name, "input": str(path), "status": "failed", "result": error}
    return list(rows.values())


def _rows_of(folder: Path) -> list[Row]:
    """A study's results, a benchmark's scores, or the one result that the folder is."""
    if (summary := read_summary(folder)) is None:
        return _result_rows(folder, {}) if folder.is_dir() else []
    if summary["command"] != "benchmark":
        return [{key: summary[key] for key in ("result",) if key in summary} | summary.get("figures", {})]
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        return [{key: _number(cell) for key, cell in row.items()} for row in csv.DictReader(file)]


def _number(cell: str) -> float | str | None:
    with suppress(ValueError):
        return float(cell)
    return cell or None


def _pool(rows: Sequence[Row], out: Path, formats: Sequence[str], protected: Sequence[Path]) -> list[Markup]:
    """Write ``agreement.csv`` and any figures, say what they show, and give each quantity's sections of the page."""
    summaries = {row["name"]: read_summary(out / row["name"]) or {} for row in rows if row["status"] != "failed"}
    causes = {row["name"]: row["outdated"] for row in rows if "outdated" in row}
    groups, notes = _groups(out, summaries, causes)
    for cause in sorted(set(causes.values())):
        names = ", ".join(name for name in causes if causes[name] == cause)
        notes.append(f"Outdated, {cause}, and pooled with no newer result: {names}. {RENEW}")
    for note in notes:
        terminal.warning(note, about=out)
    sections, charts = [tag("section", tag("p", note), class_="warnings") for note in notes], []
    for title, group in groups.items():
        pooled, pair = limits(list(group.values())), agreement_charts(list(group.values()))
        terminal.result(f"{title.capitalize()}, over {counted(pooled.recordings, 'recording')}: {pooled}")
        sections += [agreement_table(group, {row["name"]: _name_cell(out, row) for row in rows}), chart_grid(pair)]
        charts += pair
    if not _foreign(out, [AGREEMENT], protected):
        if pooled_rows := [row for group in groups.values() for row in agreement_rows(group)]:
            _write_table(out / AGREEMENT, pooled_rows)
        else:
            (out / AGREEMENT).unlink(missing_ok=True)
    if charts and formats:
        from dqpp.report.paper import save_figures

        save_figures(out, charts, formats, protected)
    return sections + chart_scripts(charts)


def _groups(
    out: Path, summaries: Mapping[str, Mapping[str, Any]], stale: Collection[str]
) -> tuple[dict[str, dict[str, Comparison]], list[str]]:
    """The comparisons by title and result, and what to say of them. Those of two algorithms get two titles."""
    found: dict[str, dict[str, Comparison]] = {}
    for name in summaries:
        for comparison in read_comparisons(out / name / COMPARISON):
            found.setdefault(comparison.title, {})[name] = comparison
    groups: dict[str, dict[str, Comparison]] = {}
    notes = []
    for title, group in found.items():
        several_commands = len({summaries[name]["command"] for name in group}) > 1
        alike: dict[str, dict[str, list[str]]] = {}
        for name in group:
            label = f", from {summaries[name]['command']}" if several_commands else ""
            label += ", outdated" if name in stale else ""
            alike.setdefault(label, {}).setdefault(algorithm(summaries[name]), []).append(name)
        for label, algorithms in alike.items():
            if len(algorithms) > 1:
                listed = "; ".join(map(", ".join, algorithms.values()))
                notes.append(f"The {title} comes from different methods or weights, which are pooled apart: {listed}.")
            for names in algorithms.values():
                ending = f"{label}, computed like {names[0]}" if len(algorithms) > 1 else label
                groups[title + ending] = {
                    name: replace(group[name], quantity=group[name].quantity + ending) for name in names
                }
    return groups, notes
