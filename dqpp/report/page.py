"""``report.html``: findings, warnings and zoomable charts in one file."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dqpp.recording import Floats
from dqpp.report.charts import RANGE_DB, Chart, Image, Line, Panel
from dqpp.report.html import Markup, asset, data, document, heading, label, packed, plotly_gzip, shown, tag

REPORT = "report.html"

# At two bytes each, and a third more as text, these keep a page under 15 MB.
_MAX_VALUES = 3_600_000
_LONG = 20_000
_LEVELS = 2**16 - 1  # the highest marks a gap


def write_report(
    path: Path,
    command: str,
    title: str,
    line: str,
    warnings: Sequence[str],
    settings: Mapping[str, Any],
    figures: Mapping[str, object] | None = None,
    charts: Sequence[Chart] = (),
    tables: Sequence[Markup] = (),
) -> None:
    """Write a page that needs no network."""
    cards = [
        tag("div", tag("dt", label(name)), tag("dd", shown(name, value))) for name, value in (figures or {}).items()
    ]
    body = [
        heading(f"dqpp {command}", title, line),
        tag("dl", *cards, class_="cards") if cards else "",
        tag("section", tag("h2", "Warnings"), tag("ul", *(tag("li", said) for said in warnings)), class_="warnings")
        if warnings
        else "",
        *tables,
        chart_grid(charts),
        *chart_scripts(charts),
        tag("details", tag("summary", "Settings"), tag("pre", json.dumps(settings, indent=2, ensure_ascii=False))),
    ]
    path.write_text(document(f"{title}: dqpp {command}", *body), encoding="utf-8", errors="replace")


def chart_grid(charts: Sequence[Chart]) -> Markup:
    """A section for each chart, into which `chart_scripts` draw."""
    run, sections = _run(charts), []
    thinned = f" To keep the page small, every {run} samples are reduced to their least and greatest."
    for chart in charts:
        is_long = any(len(line.y) > _LONG for panel in chart.panels for line in panel.lines)
        caption = tag("p", chart.caption + thinned * (run > 1 and is_long), class_="caption")
        plot, width = tag("div", class_="chart", id=f"chart-{chart.name}"), "half" if chart.half_width else "full"
        sections.append(tag("section", tag("h2", chart.title), caption, plot, class_=width))
    return tag("div", *sections, class_="charts")


def chart_scripts(charts: Sequence[Chart]) -> list[Markup]:
    """What draws all of a page's charts. It goes after them."""
    if not charts:
        return []
    run = _run(charts)
    specs = [{**vars(chart), "panels": [_panel(panel, run) for panel in chart.panels]} for chart in charts]
    scripts = [data("charts", specs), data("plotly", packed(plotly_gzip())), tag("script", Markup(asset("report.js")))]
    return [tag("noscript", "The charts need JavaScript."), *scripts]


def _run(charts: Sequence[Chart]) -> int:
    """How many samples of a long line leave only their least and their greatest."""
    long = sum(len(line.y) for chart in charts for panel in chart.panels for line in panel.lines if len(line.y) > _LONG)
    return 1 if long <= _MAX_VALUES else math.ceil(2 * long / _MAX_VALUES)


def _panel(panel: Panel, run: int) -> dict[str, object]:
    return {
        **vars(panel),
        "lines": [_line(line, run if len(line.y) > _LONG else 1) for line in panel.lines if len(line.y)],
        "image": panel.image and _image(panel.image),
        "legend": bool(panel.legend),
    }


def _line(line: Line, run: int) -> dict[str, object]:
    x, y = line.x, line.y
    if run > 1 and line.spread is None:
        starts = np.arange(0, len(y), run)
        y = np.stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)], 1).ravel()
        x = np.linspace(x[0], x[-1], len(y))
    even = len(x) > 2 and np.ptp(np.diff(x)) <= 1e-3 * (x[1] - x[0])
    spread = None if line.spread is None else _values(line.spread)
    places = {"first": float(x[0]), "last": float(x[-1])} if even else x.round(5).tolist()
    return {**vars(line), "x": places, "y": _values(y), "spread": spread}


def _values(values: Floats) -> dict[str, object]:
    known = np.isfinite(values)
    low, high = (float(values[known].min()), float(values[known].max())) if known.any() else (0.0, 0.0)
    step = (high - low) / (_LEVELS - 1) or 1.0
    levels = np.where(known, np.round((values - low) / step), _LEVELS)
    return {"low": low, "step": step, "levels": packed(levels.astype("<u2").tobytes())}


def _image(image: Image) -> dict[str, object]:
    darkness = (255 * (1 + np.nan_to_num(image.level_db, nan=-RANGE_DB) / RANGE_DB)).clip(0, 255).astype(np.uint8)
    return {"rows": len(darkness), "extent": list(map(float, image.extent)), "levels": packed(darkness.tobytes())}
