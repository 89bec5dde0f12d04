"""What a study's comparisons with a reference add up to: ``agreement.csv``, and the top of ``index.html``."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dqpp.evaluation.agreement import COMPARISON, Comparison, limits, read_comparisons
from dqpp.evaluation.bland_altman import agreement_charts, agreement_rows, agreement_table
from dqpp.report import terminal
from dqpp.report.html import Markup
from dqpp.report.overview import Row, is_ours, report_link
from dqpp.report.page import chart_grid, chart_scripts
from dqpp.validation.notices import counted
from dqpp.validation.overwrite import is_among, replaced
from dqpp.writers.rows import write_rows

AGREEMENT = "agreement.csv"
_SIGN = "source,quantity,unit,name,estimates,"


def pool(rows: Sequence[Row], out: Path, formats: Sequence[str], protected: Sequence[Path]) -> list[Markup]:
    """Write the pooled table and any figures, say what they show, and give each quantity's sections of the page."""
    groups: dict[str, dict[str, Comparison]] = {}
    found = [
        (row, own)
        for row in rows
        if row["status"] == "done"
        for own in read_comparisons(out / row["name"] / COMPARISON)
    ]
    kinds = {(own.title, row["command"]) for row, own in found}
    for row, own in found:
        # Two commands' estimates of one recording are not two subjects.
        if sum(title == own.title for title, _ in kinds) > 1:
            own = replace(own, quantity=f"{own.quantity}, from {row['command']}")
        groups.setdefault(own.title, {})[row["name"]] = own
    links = {row["name"]: (report_link(out, row["name"]), row["input"]) for row in rows}
    sections, charts = [], []
    for title, group in groups.items():
        pooled, pair = limits(list(group.values())), agreement_charts(list(group.values()))
        terminal.result(f"{title.capitalize()}, over {counted(pooled.recordings, 'recording')}: {pooled}")
        sections += [agreement_table(group, links), chart_grid(pair)]
        charts += pair
    if is_ours(out / AGREEMENT, [_SIGN], protected):
        if table := [row for group in groups.values() for row in agreement_rows(group)]:
            with replaced(out / AGREEMENT) as draft:
                write_rows(draft, list(table[0]), table)
        else:
            (out / AGREEMENT).unlink(missing_ok=True)
    for chart in charts if formats else ():
        from dqpp.report.paper import PREFIX, PRINT_DPI, save_chart

        for file in (out / f"{PREFIX}{chart.name}.{suffix}" for suffix in formats):
            if not is_among(file, protected):
                with replaced(file) as draft:
                    save_chart(draft, chart, PRINT_DPI)
    return sections + chart_scripts(charts)
