"""``sweep.csv`` and ``sweep.html``: the results of all points of a sweep in one table."""

import csv
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from dqpp.commands.runtime.sweeps import Point
from dqpp.evaluation.scores_chart import scores_chart
from dqpp.report import html, terminal
from dqpp.report.overview import Row, is_ours, report_link, result_rows
from dqpp.report.page import chart_grid, chart_scripts
from dqpp.validation.notices import counted
from dqpp.validation.overwrite import replaced
from dqpp.writers.provenance import read_summary
from dqpp.writers.series import write_rows

TABLE, PAGE = "sweep.csv", "sweep.html"
_TITLE = "dqpp sweep"
_SCORES = ("fetal_mae_bpm", "pulse_mae_bpm", "mae", "mae_bpm", "sdr_db")  # the first that there is gets a chart


def write_sweep(out: Path, points: Sequence[Point], succeeded: Sequence[bool], inputs: Sequence[Path]) -> None:
    """Both files follow from the results, so they are renewed unasked, but a file that is not ours is left alone."""
    signs = {TABLE: ["point,"], PAGE: [html.GENERATOR, _TITLE]}
    if foreign := [name for name in signs if not is_ours(out / name, signs[name], inputs)]:
        terminal.warning(f"{out / foreign[0]} is another file, so the sweep has no table. Choose another out=.")
        return
    rows = []
    for point, is_whole in zip(points, succeeded, strict=True):
        folder = Path(point.settings["out"])
        head = {"point": os.path.relpath(folder, out), **point.swept, "point_status": "done" if is_whole else "failed"}
        rows += [head | {key: row[key] for key in row if key not in head} for row in _rows_of(folder) or [{}]]
    columns = list(dict.fromkeys(key for row in rows for key in row))
    with replaced(out / TABLE) as draft:
        write_rows(draft, columns, rows)
    with replaced(out / PAGE) as draft:
        draft.write_text(_page(out, columns, rows, len(points)), encoding="utf-8", errors="replace")
    terminal.result(f"The whole sweep: {out / TABLE} and {out / PAGE}")


def _rows_of(folder: Path) -> list[Row]:
    """A study's results, a benchmark's scores, or the one result that the folder is."""
    if (summary := read_summary(folder)) is None:
        return result_rows(folder, {}) if folder.is_dir() else []
    if summary["command"] != "benchmark":
        return [{key: summary[key] for key in ("result",) if key in summary} | summary.get("figures", {})]
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        return [{key: _number(cell) for key, cell in row.items()} for row in csv.DictReader(file)]


def _number(cell: str) -> float | str | None:
    with suppress(ValueError):
        return float(cell)
    return cell or None


def _page(out: Path, columns: Sequence[str], rows: Sequence[Row], points: int) -> str:
    def cell(row: Row, key: str) -> object:
        if key == "point":
            return report_link(out, Path(row[key], row.get("name", "")).as_posix(), row[key])
        return html.tag("span", row.get(key)) if key == "result" else html.shown(key, row.get(key))

    charts = []
    if score := next((key for key in _SCORES if key in columns), None):
        scored = [row for row in rows if isinstance(row.get(score), float)]
        scored = [row for row in scored if row.get("source") == "fetal"] or scored
        methods = len({row.get("method") for row in scored}) > 1
        names = [row["point"] + f", {row.get('method')}" * (methods and "method" in row) for row in scored]
        charts = scores_chart("sweep", html.label(score), names, np.array([row[score] for row in scored]), "result")
    keys = sorted(columns, key=lambda key: key == "result")  # the figures matter more here than their wording
    listing = html.table(list(map(html.label, keys)), ([cell(row, key) for key in keys] for row in rows))
    top = html.heading(_TITLE, out.absolute().name, counted(points, "point"))
    return html.document(_TITLE, top, chart_grid(charts), html.tag("section", listing), *chart_scripts(charts))
