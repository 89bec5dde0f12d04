"""``study.csv`` and ``index.html``: a row for every result in an output folder."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from dqpp.report import terminal
from dqpp.report.html import GENERATOR, Markup, document, heading, label, shown, table, tag
from dqpp.report.page import REPORT
from dqpp.validation.notices import counted
from dqpp.validation.overwrite import is_among, replaced
from dqpp.writers.provenance import outdated, read_summary
from dqpp.writers.series import write_rows
from dqpp.writers.summary import SUMMARY

TABLE, INDEX = "study.csv", "index.html"
_COLUMNS = ("name", "input", "command", "status", "result", "warnings")
_TITLE = "dqpp study"

Row = dict[str, Any]


def result_rows(out: Path, failures: Mapping[str, tuple[Path, str]]) -> list[Row]:
    """A row for each result in ``out``. ``failures`` has, by its folder's name, each failed input and the cause."""
    rows = {folder.name: row for folder in sorted(filter(os.path.isdir, out.iterdir())) if (row := _row(folder))}
    for name, (path, error) in failures.items():
        rows[name] = {"name": name, "input": str(path), "status": "failed", "result": error}
    return list(rows.values())


def write_overview(
    out: Path,
    failures: Mapping[str, tuple[Path, str]],
    *,
    start: bool,
    protected: Sequence[Path],
    pooled: Callable[[Sequence[Row]], Sequence[Markup]] = lambda rows: (),
) -> Path | None:
    """List the results in ``out`` and this run's failures. Gives the table's path, if it was written.

    Both files follow from the results, so they are renewed unasked, but a file that is not ours is never replaced.

    Args:
        out: The folder.
        failures: As for `result_rows`.
        start: False only renews a table that is there.
        protected: Files that were read.
        pooled: Gives the page's first sections, from the rows.
    """
    if not out.is_dir() or not (start or os.path.isfile(out / TABLE)):
        return None
    signs = {TABLE: [",".join(_COLUMNS)], INDEX: [GENERATOR, _TITLE]}
    if foreign := [name for name in signs if not is_ours(out / name, signs[name], protected)]:
        if start:
            terminal.warning(f"{out / foreign[0]} is another file, so no overview was written. Choose another out=.")
        return None
    rows = result_rows(out, failures)
    columns = list(dict.fromkeys([*_COLUMNS, *(key for row in rows for key in row)]))
    with replaced(out / TABLE) as draft:
        write_rows(draft, columns, rows)
    with replaced(out / INDEX) as draft:
        draft.write_text(_page(out, columns, rows, pooled(rows)), encoding="utf-8", errors="replace")
    return out / TABLE


def report_link(out: Path, folder: str, text: str | None = None) -> object:
    """The name of a folder of ``out``, which leads to its report if it has one."""
    if not (out / folder / REPORT).exists():
        return text or folder
    return tag("a", text or folder, href=f"{quote(os.fsencode(folder))}/{REPORT}")


def write_runs_page(
    path: Path,
    title: str,
    lead: str,
    scores: Sequence[Markup],
    runs: Sequence[tuple[str, str, int, Path, Mapping[str, Any]]],
) -> None:
    """A benchmark's index: its main table and chart, and each run's case, method, seed, folder and summary."""
    rows = []
    for case, method, seed, folder, summary in runs:
        link = tag("a", case, href=quote(os.fsencode((folder / SUMMARY).as_posix())))
        rows.append([link, method, seed, summary["seconds"], tag("span", " ".join(summary["warnings"]))])
    listing = tag("section", tag("h2", "Runs"), table(["case", "method", "seed", "seconds", "warnings"], rows))
    more = tag("p", tag("a", "All tables", href=REPORT))
    page = document("dqpp benchmark", heading("dqpp benchmark", title, lead), more, *scores, listing)
    path.write_text(page, encoding="utf-8", errors="replace")


def _row(folder: Path) -> dict[str, Any] | None:
    summary = read_summary(folder)
    if summary is None or not isinstance(summary.get("input"), dict):
        return None
    given = [folder.name, summary["input"].get("path"), summary.get("command"), "done", summary.get("result")]
    row = dict(zip(_COLUMNS, [*given, len(summary.get("warnings", ()))], strict=True)) | summary.get("figures", {})
    return row | {"outdated": cause} if (cause := outdated(summary)) else row


def is_ours(path: Path, signs: Sequence[str], protected: Sequence[Path]) -> bool:
    """Whether a file may be renewed unasked: there is none, or it was not read and has these signs near its start."""
    if not os.path.lexists(path):
        return True
    if not path.is_file() or is_among(path, protected):
        return False
    with path.open(encoding="utf-8", errors="replace") as file:
        head = file.read(2000)
    return all(sign in head for sign in signs)


def _page(out: Path, columns: Sequence[str], rows: Sequence[Row], pooled: Sequence[Markup]) -> str:
    """Few figures are listed, since a result's first clause has the main ones, and its errors are pooled above."""
    keys, listed = [key for key in columns if key.endswith(("_db", "_ms"))], []
    for row in rows:
        is_done = row["status"] == "done"
        name = tag("div", report_link(out, row["name"]) if is_done else row["name"], tag("small", row["input"]))
        found = f"{row['command']}: {re.split('[.;] ', str(row['result']))[0]}" if is_done else row["result"]
        figures = (shown(key, row.get(key)) for key in (*keys, "warnings"))
        listed.append([name, tag("span", found, class_=row["status"]), *figures])
    failed = [row["status"] for row in rows].count("failed")
    lead = counted(len(rows) - failed, "result") + f", and {counted(failed, 'input')} that failed" * bool(failed)
    top = heading(_TITLE, out.absolute().name, lead, ". Every figure is in ", tag("a", TABLE, href=TABLE), ".")
    listing = table(["name", "result", *map(label, keys), "warnings"], listed)
    return document(_TITLE, top, *pooled, tag("section", tag("h2", "All results"), listing))
