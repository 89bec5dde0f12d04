"""Pieces of HTML in which users' text stays text, and the frame of a page that loads nothing."""

import base64
import functools
import gzip
import html
import json
import math
from collections.abc import Iterable, Sequence
from importlib import resources

from dqpp import __version__

GENERATOR = '<meta name="generator" content="dqpp">'
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data: blob:; script-src 'unsafe-inline'"
_WORDS = {"r": "correlation", "spo2_pct": "saturation (%)", "mse": "MSE", "fs": "rate (Hz)", "duration_s": "length (s)"}
_ENDINGS = {
    "snr_db": "SNR (dB)",
    "sdr_db": "SDR (dB)",
    "confident_mae_bpm": "mean error if confident (bpm)",
    "mae_bpm": "mean error (bpm)",
    "loa_low_bpm": "lower limit of agreement (bpm)",
    "loa_high_bpm": "upper limit of agreement (bpm)",
    "loa_low": "lower limit of agreement",
    "loa_high": "upper limit of agreement",
    "mae": "mean error",
    "rmse": "RMS error",
    "interval_pct": "interval's width",
    "covered_share": "reference in the interval",
    "stv_ms": "short-term variation (ms)",
    "rmssd_ms": "RMSSD (ms)",
    "_ms": " (ms)",
    "_db": " (dB)",
    "_bpm": " (bpm)",
}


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
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="scrolls")


def heading(kind: str, title: str, lead: str) -> Markup:
    """The top of a page."""
    return tag("header", tag("p", kind, class_="kind"), tag("h1", title), tag("p", lead, class_="lead"))


def label(key: str) -> str:
    """A figure's key in words."""
    key = _WORDS.get(key, key)
    for suffix, words in _ENDINGS.items():
        if key.endswith(suffix):
            return (key.removesuffix(suffix) + words).replace("_", " ").strip()
    return key.replace("_", " ")


def shown(key: str, value: object) -> object:
    """A figure as it reads best under its `label`."""
    return f"{value:.0%}" if key.endswith("_share") and isinstance(value, float) else value


def data(name: str, value: object) -> Markup:
    """A value for the page's script."""
    return tag("script", Markup(json.dumps(value).replace("<", "\\u003c")), type="application/json", id=name)


def document(title: str, *body: object, served: bool = False) -> str:
    """A whole page. One that is served may load scripts and data from its own server."""
    policy = _POLICY + " 'self'; connect-src 'self'" * served
    footer = tag("footer", f"dqpp {__version__}. Research software, not a medical device.")
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">{GENERATOR}'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"{tag('title', title)}{tag('style', Markup(asset('style.css')))}</head>"
        f"{tag('body', tag('main', *body), footer)}</html>\n"
    )


def asset(name: str) -> str:
    """A file of ``assets/``."""
    return (resources.files("dqpp.report") / "assets" / name).read_text(encoding="utf-8")


@functools.cache
def plotly_gzip() -> bytes:
    """Plotly's script, which is a third of its size so."""
    return gzip.compress((resources.files("plotly") / "package_data" / "plotly.min.js").read_bytes(), 3, mtime=0)


def packed(raw: bytes) -> str:
    """Bytes as text."""
    return base64.b64encode(raw).decode()
