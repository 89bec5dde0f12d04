"""Pieces of HTML in which users' text stays text, and the frame of a page that loads nothing."""

import functools
import gzip
import html
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import resources
from pathlib import Path

from dqpp import __version__
from dqpp.validation import notices
from dqpp.validation.overwrite import replaced

GENERATOR = '<meta name="generator" content="dqpp">'
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data: blob:; script-src 'unsafe-inline'"
# By the end of its key, a figure's words and its format, which keeps no more digits than are known.
_FIGURES: dict[str, tuple[str, Callable[[float], str]]] = {
    "bpm": ("rate", notices.rate),
    "confident_share": ("confident share", "{:.0%}".format),
    "right_share": ("right share", "{:.0%}".format),
    "mae_bpm": ("mean error (bpm)", "{:.1f}".format),
    "confident_mae_bpm": ("mean error if confident (bpm)", "{:.1f}".format),
    "bias_bpm": ("bias (bpm)", "{:+z.1f}".format),
    "loa_low_bpm": ("lower 95 % limit (bpm)", "{:+z.1f}".format),
    "loa_high_bpm": ("upper 95 % limit (bpm)", "{:+z.1f}".format),
    "spo2_pct": ("median saturation", "{:.0f} %".format),
    "interval_pct": ("width of the 90 % interval", "{:.0f} points".format),
    "covered_share": ("reference in the interval", "{:.0%}".format),
    "mae": ("mean error", "{:.1f} points".format),
    "calibration_mae": ("mean error of the calibration, left out", "{:.1f} points".format),
    "guessing_mae": ("mean error of guessing the mean", "{:.1f} points".format),
    "rmse": ("RMS error", "{:.1f} points".format),
    "bias": ("bias", "{:+z.1f} points".format),
    "loa_low": ("lower 95 % limit", "{:+z.1f} points".format),
    "loa_high": ("upper 95 % limit", "{:+z.1f} points".format),
    "r": ("correlation", "{:.2f}".format),
    "snr_db": ("SNR (dB)", "{:z.0f}".format),
    "sdr_db": ("SDR (dB)", "{:z.1f}".format),
    "mse": ("MSE", "{:.2g}".format),
    "beats": ("beats", "{:.0f}".format),
    "stv_ms": ("short-term variation (ms)", "{:.1f}".format),
    "rmssd_ms": ("RMSSD (ms)", "{:.1f}".format),
    "pulse_delay_ms": ("pulse onset after R (ms)", "{:z.0f}".format),
    "fs": ("sampling rate (Hz)", "{:.6g}".format),
    "duration_s": ("length (s)", "{:.6g}".format),
}
_HEADINGS: dict[object, str] = {
    "shows_fetus": "shows the fetus",
    "qrs_peak_to_peak": "QRS, peak to peak",
    "qrs_snr_db": "QRS, SNR (dB)",
    "mean_ms": "mean delay (ms)",
    "std_ms": "its SD (ms)",
}
_KEY = re.compile(rf"(?:([^.]*?)_)??({'|'.join(_FIGURES)})")  # a key with a dot is a setting


class Markup(str):
    """Text that is HTML already."""


def text(value: object) -> Markup:
    """Anything as HTML that shows it. A number gets a few digits, and one that is missing a dash."""
    if isinstance(value, Markup):
        return value
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return Markup("&ndash;")
    return Markup(html.escape(f"{value:.4g}" if isinstance(value, float) else str(value)))


def tag(name: str, *content: object, **attributes: str) -> Markup:
    """An element. Write ``class_`` for ``class``."""
    listed = "".join(f' {key.rstrip("_")}="{text(value)}"' for key, value in attributes.items())
    return Markup(f"<{name}{listed}>{''.join(map(text, content))}</{name}>")


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> Markup:
    """A table that scrolls sideways on a narrow screen."""
    head = tag("thead", tag("tr", *(tag("th", _HEADINGS.get(cell, cell)) for cell in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scrolls")


def figure_tables(figures: Mapping[str, object]) -> Markup:
    """A result's own figures, and beside them those of its sources, with a column for each and the fetus first."""
    columns: dict[str, dict[str, object]] = {}
    for key, value in figures.items():
        source, figure = _parts(key)
        columns.setdefault(source, {})[figure] = shown(key, value)
    overall = [[label(key), value] for key, value in columns.pop("", {}).items() if value is not None]
    sources = sorted(columns, key=lambda source: (source != "fetal", source == "respiration"))
    keys = dict.fromkeys(key for source in sources for key in columns[source])
    by_source = [[label(key), *(columns[source].get(key) for source in sources)] for key in keys]
    tables = [table(header, rows) for header, rows in (([], overall), (["", *sources], by_source)) if rows]
    return tag("section", *tables, class_="figures")


def label(key: str) -> str:
    """A figure's key in words."""
    source, figure = _parts(key)
    return f"{source} {_FIGURES[figure][0]}".strip() if figure in _FIGURES else key.replace("_", " ")


def shown(key: str, value: object) -> object:
    """A figure as it reads best under its `label`."""
    figure = _parts(key)[1]
    if figure in _FIGURES and isinstance(value, float) and math.isfinite(value):
        return _FIGURES[figure][1](value)
    return value


def _parts(key: str) -> tuple[str, str]:
    """The source that a key names, if any, and the figure."""
    return (found[1] or "", found[2]) if (found := _KEY.fullmatch(key)) else ("", key)


def document(title: str, *body: object, served: bool = False) -> str:
    """A whole page. One that is served may load scripts and data from its own server."""
    policy = f"{_POLICY} 'self'; connect-src 'self'" if served else _POLICY
    footer = tag("footer", f"dqpp {__version__}. Research software, not a medical device.")
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{GENERATOR}'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"{tag('title', title)}{tag('style', asset('style.css'))}</head>"
        f"{tag('body', tag('main', *body), footer)}</html>\n"
    )


def write_page(path: Path, kind: str, name: str, lead: Sequence[object], *body: object) -> None:
    """A page under the heading of a command or another ``kind`` of result, its name, and a sentence."""
    top = tag("header", tag("p", f"dqpp {kind}", class_="kind"), tag("h1", name), tag("p", *lead, class_="lead"))
    with replaced(path) as draft:
        draft.write_text(document(f"{name}: dqpp {kind}", top, *body), encoding="utf-8", errors="replace")


def asset(*names: str) -> Markup:
    return Markup("".join((resources.files("dqpp.report") / "assets" / name).read_text("utf-8") for name in names))


@functools.cache
def plotly_gzip() -> bytes:
    """Plotly's script, which is a third of its size so."""
    return gzip.compress((resources.files("plotly") / "package_data" / "plotly.min.js").read_bytes(), 3, mtime=0)
