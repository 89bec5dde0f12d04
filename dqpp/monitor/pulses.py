"""Live light as the monitor shows it: its analysis and its spectrogram."""

from typing import Any

import torch

from dqpp.config import Settings
from dqpp.monitor.analysis import Analysis
from dqpp.monitor.feeds import Feed
from dqpp.monitor.spectrogram import Spectrogram
from dqpp.recording import Floats


class PulseAnalysis:
    """What `EcgAnalysis` is for ECG."""

    def __init__(self, feed: Feed, settings: Settings) -> None:
        saturation = None if settings["saturation"] else False
        self.analysis = Analysis(feed.channels, feed.fs, feed.wavelengths_nm, settings, saturation, feed.motion)
        self.spectrogram = Spectrogram(self.analysis)
        self.names, self.columns = self.analysis.names, self.analysis.columns

    def add(self, block: Floats) -> list[list[float]]:
        """Take ``(channels, time)``. Gives the time and `columns` of each new second."""
        light, rows = self.analysis.add(torch.from_numpy(block))
        self.spectrogram.add(light)
        return rows

    def finish(self) -> None:
        """Nothing is left open."""

    def view(self) -> dict[str, Any]:
        """What the page shows."""
        return self.analysis.view() | {"spectrogram": self.spectrogram.view()}
