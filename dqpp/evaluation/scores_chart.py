"""Scores of several methods or settings as a chart."""

from collections.abc import Sequence

import numpy as np

from dqpp.recording import Floats
from dqpp.report.charts import INK, Chart, Line, Panel, colours, padded

_ROW_HEIGHT = 0.22


def scores_chart(name: str, label: str, groups: Sequence[str], scores: Floats, each: str) -> list[Chart]:
    """A row of dots for each group, and their mean. ``groups`` names each score's. Nothing if no score is finite.

    Args:
        name: The chart's.
        label: What the scores are, with their unit.
        each: What a dot stands for.
    """
    known, names = np.isfinite(scores), list(dict.fromkeys(groups))[::-1]
    if not known.any():
        return []
    scores, rows = scores[known], np.array([names.index(group) for group in groups], dtype=float)[known]
    means = np.array([scores[rows == row].mean() for row in np.unique(rows)])
    lines = [
        Line.of_dots(each, scores, rows, colours(["pulse"])["pulse"]),
        Line.of_dots("mean", means, np.unique(rows), INK, "marks"),
    ]
    panel = Panel("", lines, y_range=(-0.6, len(names) - 0.4), height=0.4 + _ROW_HEIGHT * len(names), y_names=names)
    caption = f"{'Higher' if 'SDR' in label else 'Lower'} is better."
    return [Chart(name, label[0].upper() + label[1:], caption, label, [panel], padded(scores))]
