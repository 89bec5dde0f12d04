"""Spectral masking: keep the bins of the plain spectrogram that lie on a source's harmonics."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dqpp.dsp.spectrogram import Stft
from dqpp.errors import require_positive
from dqpp.separator import Estimate, Method, Problem, Progress

_TIE_BREAK = 0.1  # tuned: the power of its order by which a harmonic's claim is divided


@dataclass(frozen=True, kw_only=True)
class SpectralMasking(Method):
    """Give each bin to the source that is expected to be strongest there.

    A source of rate f₀ claims the bins where ``|f - k f₀| ≤ half_width_hz``. Where claims overlap, the bin goes to the
    harmonic with the larger median magnitude, and in a near tie to the lower order: a high harmonic that runs along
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
        stft = self.stft(problem.fs)
        spectrum, length = stft(problem.signal), problem.signal.shape[-1]
        sources = [stft.inverse(spectrum * mask, length) for mask in self.masks(spectrum, problem)]
        progress(1.0)
        return Estimate(sources=torch.stack(sources))

    def stft(self, fs: float) -> Stft:
        """The transform that the masks are for."""
        hop = max(1, round(self.window_s * fs / 4))
        return Stft(4 * hop, hop)

    def masks(self, spectrum: Tensor, problem: Problem) -> Tensor:
        """Which cells of ``(channels, bins, frames)`` each source gets, shape ``(sources, bins, frames)``."""
        magnitude, stft = spectrum.abs().mean(0), self.stft(problem.fs)
        bins, frames = (torch.arange(n, device=spectrum.device) for n in magnitude.shape)
        bin_hz, samples = problem.fs / stft.window, (frames * stft.hop).clamp(max=problem.signal.shape[-1] - 1)
        claims = magnitude.new_zeros(len(problem.rates_hz), *magnitude.shape)
        for claim, rate_hz in zip(claims, problem.rates_hz[:, samples], strict=True):
            for order in range(1, self.harmonics + 1):
                centre = order * rate_hz / bin_hz
                level = magnitude[centre.round().long().clamp(max=len(bins) - 1), frames].median()
                near = (bins[:, None] - centre).abs() <= self.half_width_hz / bin_hz
                torch.maximum(claim, level / order**_TIE_BREAK * near, out=claim)
        best, owner = claims.max(0)
        return torch.stack([(owner == source) & (best > 0) for source in range(len(claims))])
