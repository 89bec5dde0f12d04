"""Charts that compare methods or settings: their scores, and their waveforms."""

from collections.abc import Mapping, Sequence

import numpy as np

from dqpp.recording import Floats
from dqpp.report.charts import INK, Chart, Line, Panel, colours, padded

_ROW_HEIGHT, _LEGEND_HEIGHT = 0.22, 0.03
_MOST_CASES = 20  # that a legend tells apart
_FAN = 0.6  # of a row, over which the cases' dots are spread


def scores_chart(
    name: str, label: str, groups: Sequence[str], scores: Floats, dot: str, cases: Sequence[str] = ()
) -> list[Chart]:
    """A row of dots for each group, and their mean. ``groups`` names each score's. Nothing if no score is finite.

    ``label`` says what the scores are, and ``dot`` what a dot stands for. If ``cases`` names each score's, a case
    has its own colour and, for print in grey, its own height within the rows.
    """
    known, names = np.isfinite(scores), list(dict.fromkeys(groups))[::-1]
    if not known.any():
        return []
    rows = np.array([names.index(group) for group in groups], dtype=float)
    if not 1 < len(set(cases)) <= _MOST_CASES:
        cases = [dot] * len(scores)
    lines, distinct = [], list(dict.fromkeys(cases))
    for number, (case, colour) in enumerate(zip(distinct, _palette(len(distinct)), strict=True)):
        chosen, lift = known & (np.array(cases) == case), _FAN * (0.5 - (number + 0.5) / len(distinct))
        lines.append(Line.of_dots(_distinct_words(case, distinct), scores[chosen], rows[chosen] + lift, colour))
    filled = np.unique(rows[known])
    means = np.array([scores[known & (rows == row)].mean() for row in filled])
    lines.insert(0, Line.of_dots("mean", means, filled, INK, "marks"))
    height = 0.4 + _ROW_HEIGHT * len(names) + _LEGEND_HEIGHT * len(lines)
    panel = Panel("", lines, y_range=(-0.6, len(names) - 0.4), height=height, y_names=names)
    caption = f"{'Higher' if 'SDR' in label or 'correlation' in label else 'Lower'} is better."
    return [Chart(name, label[0].upper() + label[1:], caption, label, [panel], padded(scores[known]))]


def _palette(count: int) -> list[str]:
    """The charts' own colours while they last, and else a ramp."""
    from matplotlib import colormaps, colors  # a study that is done must not wait for this

    usual = list(colours(["pulse", *map(str, range(1, count))]).values())
    ramp = colormaps["turbo"](np.linspace(0.05, 0.95, count))
    return usual if len(set(usual)) == count else list(map(colors.to_hex, ramp))


def _distinct_words(case: str, cases: Sequence[str]) -> str:
    """For the legend, without the words that all cases have."""
    return " ".join(word for word in case.split() if not all(word in other.split() for other in cases)) or case


def waveforms_chart(name: str, title: str, source: str, excerpts: Mapping[str, Floats]) -> Chart:
    """A panel for each of the ``excerpts``, under its key as the title, and all on the truth's scale."""
    panels: list[Panel] = []
    colour = colours([source])[source]
    for method, (time_s, truth, estimate) in excerpts.items():
        found, true = ("", "") if panels else ("estimate", "truth")
        lines = [Line(found, time_s, estimate, colour), Line(true, time_s, truth, INK, "dashed")]
        panels.append(Panel("", lines, title=method, y_range=padded(np.nan_to_num(truth), 0.25), height=0.5))
    caption = "The middle of the case whose mean score is the median. Each score is that of the whole case."
    return Chart(name, title, caption, "time from the start (s)", panels)
