"""From live abdominal ECG to beats, a row a second, and what the page shows."""

import re
from collections import deque
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from dqpp import config
from dqpp.config import Settings
from dqpp.ecg.detector import SOURCES
from dqpp.ecg.live import LiveBeats, Settled
from dqpp.ecg.morphology import average_complexes
from dqpp.errors import InputError
from dqpp.monitor.analysis import CHART_S, rate_columns, rates_view
from dqpp.monitor.feeds import Feed
from dqpp.recording import Floats, interpolate_gaps
from dqpp.validation import notices
from dqpp.validation.given import usable_device
from rttraq.ecg.filters import RATE_HZ

_SIGNALS = ("light", "ecg")
_LEAD = re.compile(r"(aecg|abdomen)[ _]?\d\d?", re.IGNORECASE)
_SHOWN_S, _AVERAGED_S = 5, 20
_MOST_LEADS = 8


def is_ecg(feed: Feed, settings: Settings) -> bool:
    """By the key ``signal``, or else by the channels' names."""
    if (signal := settings["signal"]) not in (None, *_SIGNALS):
        raise InputError(f"signal is {signal!r}. {notices.choices(str(signal), _SIGNALS)}")
    named = all(map(_LEAD.fullmatch, feed.channels)) and not settings["wavelengths"] and not feed.wavelengths_nm
    return bool(signal == "ecg" if signal else named)


class EcgAnalysis:
    """Finds the beats of one stream, and adds them to a file as they become final. Its memory does not grow.

    Attributes:
        columns: The names of a row's values after its time.
    """

    names, columns = SOURCES, rate_columns(SOURCES)

    def __init__(self, feed: Feed, settings: Settings, beats_file: Path) -> None:
        self.leads, self.fs, self.file = feed.channels[: len(feed.channels) - feed.motion], feed.fs, beats_file
        detector, device = config.build(settings, "detector"), usable_device(settings["device"])
        self.live = LiveBeats(detector, feed.fs, self.leads, False, device)
        self.rows: deque[list[float]] = deque(maxlen=CHART_S)
        self.settled: deque[Settled] = deque(maxlen=_AVERAGED_S)
        self.raw = np.full((len(self.leads), round(_SHOWN_S * feed.fs)), np.nan)

    def add(self, block: Floats) -> list[list[float]]:
        """Take ``(channels, time)``. Gives the time and `columns` of each new second."""
        block = block[: len(self.leads)]
        self.raw, seconds = np.hstack([self.raw, block])[:, block.shape[1] :], list(self.live(block))
        self._record(seconds)
        rows = [
            np.r_[part.time_s, part.bpm[:, 0].round(2), part.confidence[:, 0].round(3)].tolist() for part in seconds
        ]
        self.rows.extend(rows)
        self.settled.extend(seconds)
        return rows

    def finish(self) -> None:
        """Record the beats that were still open."""
        self._record([self.live.finish()])

    def view(self) -> dict[str, Any]:
        """What the page shows, with None in place of all that the signal does not support."""
        view: dict[str, Any] = rates_view(self.rows, self.names) | {"source": "fetal", "saturation": None}
        residual = np.hstack([part.fetal_ecg for part in self.settled])
        beats_s = np.concatenate([part.beats_s[1] for part in self.settled]) - self.settled[0].start_s
        is_found = view["sources"][1]["bpm"] is not None
        complexes = average_complexes(residual, RATE_HZ, beats_s) if is_found else None
        shares = (
            np.zeros(len(self.leads)) if complexes is None else complexes.shown * complexes.snr / (1 + complexes.snr)
        )
        view["detectors"] = [
            {"name": name, "quality": round(share, 2)} for name, share in zip(self.leads, shares.tolist(), strict=True)
        ]
        step, shown = max(1, int(self.fs // RATE_HZ)), residual[:, -_SHOWN_S * RATE_HZ :]
        raw = self.raw[:, ::step]
        beats_s -= residual.shape[1] / RATE_HZ
        view["ecg"] = {
            "leads": self.leads[:_MOST_LEADS],
            "raw": _traces(raw - uniform_filter1d(interpolate_gaps(raw), RATE_HZ // 2), -_SHOWN_S, step / self.fs),
            "residual": _traces(shown, -shown.shape[1] / RATE_HZ, 1 / RATE_HZ),
            "beats_s": beats_s[is_found & (beats_s > -_SHOWN_S)].round(3).tolist(),
        }
        view["beat"] = complexes and _traces(
            np.where(complexes.shown[:, None], complexes.mean, np.nan), complexes.lag_s[0], 1 / RATE_HZ
        )
        return view

    def _record(self, parts: Iterable[Settled]) -> None:
        sources = (source for part in parts for source in zip(SOURCES, part.beats_s, strict=True))
        beats = sorted((time_s, name) for name, times_s in sources for time_s in times_s)
        with self.file.open("a", encoding="utf-8", newline="") as file:
            header = "" if file.tell() else "time_s,source\n"
            file.write(header + "".join(f"{time_s:.4f},{name}\n" for time_s, name in beats))


def _traces(leads: Floats, start_s: float, step_s: float) -> dict[str, Any]:
    """The first few leads, each brought to the range from -0.5 to 0.5."""
    leads = np.where(np.isfinite(leads), leads, np.nan)[:_MOST_LEADS]
    low, high = np.fmin.reduce(leads, 1, initial=np.nan)[:, None], np.fmax.reduce(leads, 1, initial=np.nan)[:, None]
    scaled = ((leads - (low + high) / 2) / np.where(high > low, high - low, 1)).round(3)
    return {"start_s": start_s, "step_s": step_s, "values": np.where(np.isnan(scaled), np.array(None), scaled).tolist()}
