"""What a study's comparisons with a reference add up to: ``agreement.csv``, and the top of ``index.html``."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dqpp.evaluation.agreement import COMPARISON, Comparison, limits, read_comparisons
from dqpp.evaluation.bland_altman import agreement_charts, agreement_rows, agreement_table
from dqpp.report import terminal
from dqpp.report.html import Markup, tag
from dqpp.report.overview import Row, is_ours, report_link
from dqpp.report.page import chart_grid, chart_scripts
from dqpp.validation.notices import counted
from dqpp.validation.overwrite import is_among, replaced
from dqpp.writers.provenance import RENEW, algorithm, outdated, read_summary
from dqpp.writers.series import write_rows

AGREEMENT = "agreement.csv"
_SIGN = "source,quantity,unit,name,estimates,"


def pool(rows: Sequence[Row], out: Path, formats: Sequence[str], protected: Sequence[Path]) -> list[Markup]:
    """Write the pooled table and any figures, say what they show, and give each quantity's sections of the page."""
    summaries = {row["name"]: read_summary(out / row["name"]) or {} for row in rows if row["status"] != "failed"}
    causes = {name: cause for name, summary in summaries.items() if (cause := outdated(summary))}
    groups, notes = _groups(out, summaries, causes)
    for cause in sorted(set(causes.values())):
        names = ", ".join(name for name in causes if causes[name] == cause)
        notes.append(f"Outdated, {cause}, and pooled with no newer result: {names}. {RENEW}")
    for note in notes:
        terminal.warning(note, about=out)
    links = {row["name"]: (report_link(out, row["name"]), row["input"]) for row in rows}
    sections, charts = [tag("section", tag("p", note), class_="warnings") for note in notes], []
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
