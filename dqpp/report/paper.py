"""Charts as Matplotlib figures, and as PNG and PDF files."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MultipleLocator

from dqpp.report.charts import INK, RANGE_DB, Chart, Line, Panel
from dqpp.validation.overwrite import is_among, replaced

_RULED_MINUTES, _CROWD = 30, 200
_BEHIND_TEXT = {"facecolor": "white", "alpha": 0.7, "pad": 0, "lw": 0}
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a channel called `$x$` is not a formula
    "text.usetex": False,
    "font.size": 9,
    "pdf.fonttype": 42,  # journals refuse type 3
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
}


def save_figures(folder: Path, charts: Sequence[Chart], formats: Sequence[str], protected: Sequence[Path] = ()) -> None:
    """Write each chart in each format, for print, but over no ``protected`` file."""
    for chart, suffix in itertools.product(charts, formats):
        if not is_among(path := folder / f"figure-{chart.name}.{suffix}", protected):
            with replaced(path) as draft:
                save_chart(draft, chart, dpi=300)


def save_chart(path: Path, chart: Chart, dpi: int = 130) -> None:
    """Write one chart, in the format of the path's suffix."""
    with styled():
        draw(chart).savefig(path, dpi=dpi)


def save_grid(path: Path, title: str, rows: Sequence[Sequence[Chart]]) -> None:
    with styled():
        figure = Figure(figsize=(13, 1.3 * sum(_inches(row[0]) for row in rows)), layout="constrained")
        figure.suptitle(printable(title), size=12, weight="bold")
        cells = figure.subfigures(len(rows), len(rows[0]), squeeze=False)
        for cell, chart in zip(cells.flat, itertools.chain(*rows), strict=True):
            _draw_on(cell, chart)
        figure.savefig(path, dpi=110)


def draw(chart: Chart, new: Callable[..., Figure] = Figure) -> Figure:
    """By default in a figure that belongs to no window."""
    with styled():
        figure = new(figsize=(6 if chart.half_width else 9, _inches(chart)), layout="constrained")
        _draw_on(figure, chart)
    return figure


@contextmanager
def styled() -> Iterator[None]:
    """Our style, in which users' text stays text."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # such a letter shows as a box, which says enough
        yield


def printable(text: str) -> str:
    """A file's name need not be valid Unicode."""
    return text.encode(errors="replace").decode()


def _inches(chart: Chart) -> float:
    return 0.8 + 1.5 * sum(panel.height for panel in chart.panels)


def _draw_on(figure: Figure | SubFigure, chart: Chart) -> None:
    heights = [panel.height for panel in chart.panels]
    figure.suptitle(printable(chart.title), weight="bold", wrap=chart.half_width)
    column = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for axes, panel in zip(column, chart.panels, strict=True):
        _draw_panel(axes, panel, chart.x_range)
    column[-1].set_xlabel(chart.x_label)
    if chart.x_range:
        column[-1].set_xlim(chart.x_range)


def _draw_panel(axes: Axes, panel: Panel, x_range: tuple[float, float] | None) -> None:
    if panel.ruled:
        _rule(axes, panel.ruled, minutes=max(line.x[-1] for line in panel.lines))
    elif panel.image is None:
        axes.grid(alpha=0.25)
    else:
        levels, extent = panel.image.level_db, panel.image.extent
        axes.imshow(levels, origin="lower", aspect="auto", extent=extent, cmap="Greys", vmin=-RANGE_DB, vmax=0)
    # A reference is in ink, and an outline would hide the estimate beneath it.
    drawn = [_draw_line(axes, line, x_range, panel.image is not None and line.colour != INK) for line in panel.lines]
    if named := [(handle, line) for handle, line in zip(drawn, panel.lines, strict=True) if panel.legend and line.name]:
        handles, labels = [handle for handle, _ in named], [printable(line.name) for _, line in named]
        axes.legend(handles, labels, loc="lower right", bbox_to_anchor=(1, 0.97), ncols=5, frameon=False)
    axes.set_title(printable(panel.title), loc="left", size=9, weight="bold")
    axes.set_ylabel(printable(panel.y_label))
    axes.margins(x=0)
    for words, level in panel.levels.items():
        axes.axhline(level, color=INK, lw=0.8, ls="--")
        axes.text(1, level, words, transform=axes.get_yaxis_transform(), ha="right", va="bottom", bbox=_BEHIND_TEXT)
    if panel.y_names:
        axes.set_yticks(range(len(panel.y_names)), list(map(printable, panel.y_names)))
    if panel.y_range:
        axes.set_ylim(panel.y_range)


def _rule(axes: Axes, normal_bpm: Sequence[float], minutes: float) -> None:
    axes.axhspan(normal_bpm[0], normal_bpm[1], color="black", alpha=0.06, lw=0)
    axes.set_axisbelow(True)
    in_minutes = [(axes.xaxis, 1, 0.5)] if 2 <= minutes <= _RULED_MINUTES else []
    for axis, major, minor in [(axes.yaxis, 30, 10), *in_minutes]:
        axis.set_major_locator(MultipleLocator(major))
        axis.set_minor_locator(MultipleLocator(minor))
    axes.grid(which="major", color="#e8b9b4")
    axes.grid(which="minor", color="#f8e6e4")


def _draw_line(axes: Axes, line: Line, x_range: tuple[float, float] | None, outlined: bool) -> Any:
    # Only what is in view may set the y axis.
    shown = slice(None) if x_range is None else slice(*np.searchsorted(line.x, x_range) + np.array([0, 1]))
    x, y = line.x[shown], line.y[shown]
    if line.spread is not None:
        axes.fill_between(x, y - line.spread[shown], y + line.spread[shown], color=line.colour, alpha=0.2, lw=0)
    look = {"solid": "-", "dashed": "--", "dots": "o", "marks": "D", "shade": " "}[line.style]
    outline = [withStroke(linewidth=2.6, foreground="white")] if outlined else []
    size = {"ms": 6, "mec": "white"} if line.style == "marks" else {"ms": 3.5, "mew": 0}
    alpha = 0.6 if line.style == "dots" and len(x) > _CROWD else None
    return axes.plot(x, y, look, color=line.colour, lw=1.1, alpha=alpha, path_effects=outline, **size)[0]
