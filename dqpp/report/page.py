"""``report.html``: findings, warnings and zoomable charts in one file."""

import base64
import itertools
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dqpp.recording import Floats
from dqpp.report.charts import RANGE_DB, Chart, Image, Line, Panel
from dqpp.report.html import Markup, asset, figure_tables, plotly_gzip, tag, write_page
from dqpp.validation.notices import counted

REPORT = "report.html"

# For the long lines of the open charts and of the folded ones. As text, these keep a page under 15 MB.
_OPEN_BYTES, _FOLDED_BYTES = 6_000_000, 2_500_000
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
    """Write a page that needs no network. It opens with the leading charts' findings, or else with ``line``."""
    leading = [chart for chart in charts if chart.place == "lead"] or charts[:1]
    others = [chart for chart in charts if not any(chart is main for main in leading)]
    lead: list[object] = [" ".join(chart.finding for chart in leading).strip() or line]
    body = [tag("div", *map(_section, leading), class_="leading")]
    if warnings:
        lead += [" ", tag("a", counted(len(warnings), "warning"), href="#warnings", class_="alert")]
        listed = tag("ul", *(tag("li", warning) for warning in warnings))
        body.append(tag("section", tag("h2", "Warnings"), listed, id="warnings", class_="warnings"))
    if figures:
        body.append(figure_tables(figures))
    body += [*tables, chart_grid(others), *chart_scripts([*leading, *others])]
    listing = tag("pre", json.dumps(settings, indent=2, ensure_ascii=False))
    body.append(tag("details", tag("summary", "Settings"), listing))
    write_page(path, command, title, lead, *body)


def chart_grid(charts: Sequence[Chart]) -> Markup:
    """A section for each chart, into which `chart_scripts` draw. The folded ones come last."""
    return tag("div", *map(_section, sorted(charts, key=lambda chart: chart.place == "folded")), class_="charts")


def chart_scripts(charts: Sequence[Chart]) -> list[Markup]:
    """What draws all of a page's charts. It goes after them."""
    if not charts:
        return []
    specs = []
    for is_folded, room in ((False, _OPEN_BYTES), (True, _FOLDED_BYTES)):
        group = [chart for chart in charts if (chart.place == "folded") == is_folded]
        lines = [line for chart in group for panel in chart.panels for line in panel.lines]
        samples = sum(len(line.y) for line in lines if _is_wave(line))
        # A sample takes two bytes. The two that are left of a run take as many again, for their places.
        run = 1 if 2 * samples <= room else math.ceil(8 * samples / room)
        specs += [{**vars(chart), "panels": [_panel(panel, chart, run) for panel in chart.panels]} for chart in group]
    given = {"charts": json.dumps(specs).replace("<", "\\u003c"), "plotly": f'"{_packed(plotly_gzip())}"'}
    scripts = [tag("script", Markup(value), type="application/json", id=name) for name, value in given.items()]
    return [tag("noscript", "The charts need JavaScript."), *scripts, tag("script", asset("charts.js", "report.js"))]


def _section(chart: Chart) -> Markup:
    content = tag("p", chart.caption, class_="caption"), tag("div", class_="chart", id=f"chart-{chart.name}")
    if chart.place == "folded":
        return tag("details", tag("summary", chart.title), *content)
    return tag("section", tag("h2", chart.title), *content, class_="half" if chart.half_width else "")


def _is_wave(line: Line) -> bool:
    return len(line.y) > _LONG and line.style == "solid" and line.spread is None and _is_even(line.x)


def _is_even(x: Floats) -> bool:
    return len(x) > 2 and bool(np.ptp(np.diff(x)) < 1e-3 * (x[1] - x[0]))


def _panel(panel: Panel, chart: Chart, run: int) -> dict[str, object]:
    lines = [_line(line, chart.x_range, run if _is_wave(line) else 1) for line in panel.lines if len(line.y)]
    return {**vars(panel), "lines": lines, "image": panel.image and _image(panel.image), "legend": bool(panel.legend)}


def _line(line: Line, opening: tuple[float, float] | None, run: int) -> dict[str, object]:
    """In pieces. The one in view at first keeps every sample, on a scale that no artefact elsewhere makes coarse."""
    count = len(line.y)
    first, last = (np.searchsorted(line.x, opening) + np.array([-1, 1])).clip(0, count) if opening else (0, 0)
    spans = zip(itertools.pairwise([0, first, last, count]), (run, 1, run), strict=True)
    pieces = [_piece(line.x[a:b], line.y[a:b], length) for (a, b), length in spans if a < b]
    spread = None if line.spread is None else _values(line.spread)
    return {"name": line.name, "colour": line.colour, "style": line.style, "pieces": pieces, "spread": spread}


def _piece(x: Floats, y: Floats, run: int) -> dict[str, object]:
    """Of each run of samples the least and the greatest, each in its own place, so that thinning draws no notch."""
    if not _is_even(x):
        return {"x": x.round(5).tolist(), **_values(y)}
    grid = {"first": float(x[0]), "dx": float(x[-1] - x[0]) / (len(x) - 1)}
    if run == 1:
        return grid | _values(y)
    runs = np.pad(y, (0, -len(y) % run), "edge").reshape(-1, run)
    extremes = np.stack([np.fmin(sign * runs, np.inf).argmin(1) for sign in (1, -1)], 1)  # a gap counts last
    kept = (np.sort(extremes) + run * np.arange(len(runs))[:, None]).ravel()
    return grid | _values(y[kept]) | {"skips": _packed(np.diff(kept, prepend=0).astype("<u2").tobytes())}


def _values(values: Floats) -> dict[str, Any]:
    known = np.isfinite(values)
    low, high = (float(values[known].min()), float(values[known].max())) if known.any() else (0.0, 0.0)
    step = (high - low) / (_LEVELS - 1) or 1.0
    levels = np.where(known, np.round((values - low) / step), _LEVELS)
    return {"low": low, "step": step, "levels": _packed(levels.astype("<u2").tobytes())}


def _image(image: Image) -> dict[str, object]:
    darkness = (255 * (1 + np.nan_to_num(image.level_db, nan=-RANGE_DB) / RANGE_DB)).clip(0, 255).astype(np.uint8)
    return {"rows": len(darkness), "extent": list(map(float, image.extent)), "levels": _packed(darkness.tobytes())}


def _packed(raw: bytes) -> str:
    return base64.b64encode(raw).decode()
