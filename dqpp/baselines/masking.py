"""Spectral masking: keep the bins of the plain spectrogram that lie on a source's harmonics."""

from dataclasses import dataclass

import torch

from dqpp.errors import require_positive
from dqpp.separator import Estimate, Problem, Progress
from dqpp.spectrogram import Stft


@dataclass(frozen=True, kw_only=True)
class SpectralMasking:
    """Give each bin to the source that is expected to be strongest there.

    A source claims the bins near its harmonics. Where claims overlap, the bin goes to the harmonic with the larger
    median magnitude over the recording, and in a near tie to the lower order: a high harmonic that runs along
    another source's fundamental is measured at that fundamental's level, and must not take it.

    Args:
        window_s: Length of the spectrogram's window.
        harmonics: How many harmonics a source claims.
        half_width_hz: How far from a harmonic its claim reaches.
    """

    window_s: float
    harmonics: int
    half_width_hz: float

    def __post_init__(self) -> None:
        require_positive(self, "window_s", "harmonics", "half_width_hz")

    def __call__(self, problem: Problem, progress: Progress) -> Estimate:
        length = problem.signal.shape[-1]
        hop = max(1, round(self.window_s * problem.fs / 4))
        stft = Stft(4 * hop, hop)
        spectrum = stft(problem.signal)
        magnitude = spectrum.abs().mean(0)
        bins, frames = (torch.arange(n, device=spectrum.device) for n in magnitude.shape)
        bin_hz = problem.fs / stft.window
        claims = magnitude.new_zeros(len(problem.rates_hz), *magnitude.shape)
        for claim, rate_hz in zip(claims, problem.rates_hz[:, (frames * hop).clamp(max=length - 1)], strict=True):
            for order in range(1, self.harmonics + 1):
                centre = order * rate_hz / bin_hz
                level = magnitude[centre.round().long().clamp(max=len(bins) - 1), frames].median()
                near = (bins[:, None] - centre).abs() <= self.half_width_hz / bin_hz
                torch.maximum(claim, level / order**0.1 * near, out=claim)
        best, owner = claims.max(0)
        sources = [stft.inverse(spectrum * ((owner == source) & (best > 0)), length) for source in range(len(claims))]
        progress(1.0)
        return Estimate(sources=torch.stack(sources))
