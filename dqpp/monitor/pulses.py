"""Live light as the monitor shows it: its analysis and its spectrogram."""

from typing import Any

import numpy as np
import torch

from dqpp import config
from dqpp.config import Settings
from dqpp.monitor.analysis import Analysis
from dqpp.monitor.feeds import Feed
from dqpp.recording import Floats
from dqpp.report.spectrograms import COMBINED_FS, Combiner
from rttraq.front_end import FrontEnd
from rttraq.sources import FAINT
from rttraq.spectra import RATE_HZ
from rttraq.streaming import joined

_SHOWN_S = 120
_TOP_BPM, _RANGE_DB, _BINS_IN_ONE = 270, 30, 3
_BREATHING_BINS = 25  # up to 44 bpm, which must not set the scale


class PulseAnalysis:
    """What `EcgAnalysis` is for ECG. Its spectrogram is RT-TRAQ's as published, of the channels' combination."""

    def __init__(self, feed: Feed, settings: Settings) -> None:
        saturation = None if settings["saturation"] else False
        analysis = Analysis(feed.channels, feed.fs, feed.wavelengths_nm, settings, saturation, feed.motion)
        self.analysis, self.names, self.columns = analysis, analysis.names, analysis.columns
        column = 1 + analysis.names.index(analysis.source)

        def latest(time_s: Floats) -> Floats:
            return np.full(len(time_s), analysis.rows[-1][column] if analysis.rows else np.nan)

        faint = latest if analysis.roles[analysis.source] == FAINT else None
        self.combiner = Combiner(analysis.fs, len(analysis.optics.channels), analysis.motion, faint=faint)
        paper = config.compose("tracking", ["tracker=rttraq"])["tracker"]
        self.front, self.spectrum = FrontEnd(COMBINED_FS, RATE_HZ), config.build(paper, "spectrum")
        self.states = [module.initial_state(1) for module in (self.front, self.spectrum)]
        self.bins = int((self.spectrum.bpm <= _TOP_BPM).sum()) // _BINS_IN_ONE * _BINS_IN_ONE
        self.levels = torch.zeros(self.bins // _BINS_IN_ONE, _SHOWN_S, dtype=torch.uint8)

    @torch.inference_mode()
    def add(self, block: Floats) -> list[list[float]]:
        """Take ``(channels, time)``. Gives the time and `columns` of each new second."""
        light, rows = self.analysis.add(torch.from_numpy(block))
        if len(wave := self.combiner(light)):
            self._extend_spectrogram(wave)
        return rows

    def finish(self) -> None:
        """Nothing is left open."""

    def view(self) -> dict[str, Any]:
        """What the page shows."""
        spectrogram = {"levels": self.levels.tolist(), "bin_bpm": float(self.spectrum.bpm[_BINS_IN_ONE])}
        return self.analysis.view() | {"spectrogram": spectrogram}

    def _extend_spectrogram(self, wave: torch.Tensor) -> None:
        samples, self.states[0] = self.front(wave[None], self.states[0])
        magnitudes, self.states[1] = self.spectrum(samples.nan_to_num(0), self.states[1])
        magnitudes = magnitudes[0, :, : self.bins].unflatten(-1, (-1, _BINS_IN_ONE)).amax(-1)
        level_db = 20 * (magnitudes / magnitudes[..., _BREATHING_BINS:].amax(-1, keepdim=True)).log10()
        self.levels = joined(self.levels, (255 * (1 + level_db / _RANGE_DB)).nan_to_num(0).clamp(0, 255).byte().mT)[1]
