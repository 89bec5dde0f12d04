"""Comparisons with a reference as charts and tables, for one recording or for a study."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict

import numpy as np

from dqpp.evaluation.agreement import SETTLE_S, Comparison, limits
from dqpp.recording import Floats
from dqpp.report import html
from dqpp.report.charts import GREY, INK, Chart, Line, Panel, colours, padded
from dqpp.result import CONFIDENT
from dqpp.validation.notices import counted

_MOST_DOTS = 3000
_HEIGHT = 2.6
_HEADER = ["name", "pairs", "mean error", "RMS error", "bias", "limits of agreement"]
_HEADER += ["confident pairs", "their mean error", "their limits"]
_POOLED = "The 95 % limits of agreement add the variance between recordings to that within them."
_NOTES = {
    "draws left out": "Each draw is compared with what the recording's other draws give. Close draws flatter this.",
    "subjects left out": "Each recording is read with a calibration from the others, as a new one without draws is.",
    "left out": "Each point is read with a calibration that was fitted without it.",
}


def agreement_charts(comparisons: Sequence[Comparison]) -> list[Chart]:
    """The Bland-Altman plot and the scatter plot of one quantity, from one comparison for each recording."""
    first, pooled, several = comparisons[0], limits(comparisons), len(comparisons) > 1
    _, reference, estimate, confidence = np.hstack([pairs.values for pairs in comparisons])
    step = -(-len(reference) // _MOST_DOTS)
    drawn, colour = np.arange(len(reference)) % step == 0, colours([first.source])[first.source]
    means = np.array([(pairs.reference.mean(), pairs.estimate.mean()) for pairs in comparisons]).T

    def dots(x: Floats, y: Floats, mean_x: Floats, mean_y: Floats) -> list[Line]:
        kinds = {"guess": (confidence < CONFIDENT, GREY), "confident": (confidence >= CONFIDENT, colour)}
        lines = [Line.of_dots(name, x[mask & drawn], y[mask & drawn], ink) for name, (mask, ink) in kinds.items()]
        if several:
            lines.append(Line.of_dots("a recording's mean", mean_x, mean_y, INK, "marks"))
        return [line for line in lines if len(line.x)]

    def chart(kind: str, caption: str, x_label: str, panel: Panel, x_range: tuple[float, float]) -> Chart:
        name, title = re.sub(r"\W+", "-", f"{kind.lower()} {first.title}"), f"{kind} plot: {first.title}"
        return Chart(name, title, caption, f"{x_label} ({first.unit})", [panel], x_range, half_width=True)

    count = counted(pooled.pairs, "pair") + (f" from {len(comparisons)} recordings" if several else "")
    count += f"{_settling(first)}." + (f" One in {step} is drawn." if step > 1 else "")
    middle, error = (reference + estimate) / 2, estimate - reference
    levels = {"upper limit": pooled.loa_high, "bias": pooled.bias, "lower limit": pooled.loa_low}
    levels = {f"{words} {value:+z.1f}": value for words, value in levels.items() if np.isfinite(value)}
    lines = dots(middle, error, means.mean(0), means[1] - means[0])
    span = padded(np.r_[error, 0, list(levels.values())], 0.12)
    differences = Panel(f"estimate less reference ({first.unit})", lines, y_range=span, height=_HEIGHT, levels=levels)
    method = _POOLED if several else _note(first)
    span = padded(np.r_[reference, estimate])
    lines = [Line("", np.array(span), np.array(span), INK, "dashed"), *dots(reference, estimate, *means)]
    scatter = Panel(f"estimate ({first.unit})", lines, y_range=span, height=_HEIGHT)
    correlation = f" The correlation is {pooled.r:.2f}." if np.isfinite(pooled.r) else ""
    return [
        chart("Bland-Altman", f"{count} {method}", "mean of estimate and reference", differences, padded(middle)),
        chart("Scatter", f"The dashed line is equality.{correlation}", "reference", scatter, span),
    ]


def agreement_rows(comparisons: Mapping[str, Comparison]) -> list[dict[str, object]]:
    """One quantity's figures: pooled over the named recordings, and for each. Both with and without the guesses."""
    first, rows = next(iter(comparisons.values())), list[dict[str, object]]()
    head = {"source": first.source, "quantity": first.quantity, "unit": first.unit}
    for name in (None, *comparisons):
        group = list(comparisons.values()) if name is None else [comparisons[name]]
        for kept, chosen in (("all", group), ("confident", [pairs.confident() for pairs in group])):
            if any(len(pairs.time_s) for pairs in chosen):
                rows.append({**head, "name": name, "estimates": kept, **asdict(limits(chosen))})
    return rows


def agreement_table(comparisons: Mapping[str, Comparison], names: Mapping[str, html.Markup]) -> html.Markup:
    """A sentence, a row for all recordings, and one for each, which starts with its cell of ``names``."""

    def figures(group: Sequence[Comparison]) -> list[object]:
        every, sure = limits(group), [pairs.confident() for pairs in group]
        # A count, since a share of the pairs would seem to contradict the result's own, which is of all its seconds.
        count = sum(len(pairs.time_s) for pairs in sure)
        errors = [every.pairs, f"{every.mae:.1f}", f"{every.rmse:.1f}", f"{every.bias:+z.1f}", every.span, count]
        return [*errors, f"{limits(sure).mae:.1f}", limits(sure).span] if count else [*errors, None, None]

    first, group = next(iter(comparisons.values())), list(comparisons.values())
    rows: list[list[object]] = [[html.tag("b", cell) for cell in ("pooled", *figures(group))]]
    rows += [[names[name], *figures([comparison])] for name, comparison in comparisons.items()]
    unit, pooled = "bpm" if first.unit == "bpm" else "points", limits(group)
    finding = f"Over {counted(len(group), 'recording')}, it is {pooled.mae:.1f} {unit} from the reference on average."
    note = f"Estimate less reference, in {unit}{_settling(first)}. {_note(first)}"
    if first.source == "fetal" and first.unit == "%":
        note += " Fetal saturation has not been validated in vivo."
    top = html.tag("h2", first.title.capitalize()), html.tag("p", finding), html.tag("p", note, class_="caption")
    return html.tag("section", *top, html.table(_HEADER, rows), class_="agreement")


def _settling(comparison: Comparison) -> str:
    return f", after the first {SETTLE_S} s" if comparison.unit == "bpm" else ""


def _note(comparison: Comparison) -> str:
    return next((note for words, note in _NOTES.items() if words in comparison.quantity), "")
