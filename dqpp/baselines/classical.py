"""What the classical baselines share: their input, and giving blind components to sources."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.baselines.masking import SpectralMasking
from dqpp.dsp.chunks import chunks
from dqpp.dsp.prepared import prepare
from dqpp.dsp.spectrogram import Stft
from dqpp.errors import require_positive
from dqpp.separator import Estimate, Method, Problem, Progress

# A component with less of its power than this on any source's harmonics is noise.
_MIN_SHARE = 0.4  # tuned
_HARMONICS, _HALF_WIDTH_HZ = 6, 0.15  # tuned


@dataclass(frozen=True, kw_only=True)
class Classical(Method, ABC):
    """Works on one channel and chunk at a time, in the band of pulse waves, free of drift and of unit power."""

    chunk_s: float

    def __post_init__(self) -> None:
        require_positive(self, "chunk_s")

    def __call__(self, problem: Problem, progress: Progress) -> Estimate:
        sources = problem.signal.new_zeros(len(problem.rates_hz), *problem.signal.shape)
        for span, weight, chunk, report in chunks(problem, self.chunk_s, progress):
            ready = prepare(chunk, getattr(self, "harmonics", 1))
            waves = sources.new_zeros(len(sources), *ready.signal.shape)
            for channel, (signal, valid) in enumerate(zip(ready.signal, ready.work.observed, strict=True)):
                if signal.std() > 0:
                    waves[:, channel] = self.separate(replace(ready.work, signal=signal[None], observed=valid[None]))
                report((channel + 1) / len(ready.signal))
            sources[..., span] += weight * ready.restored(waves)
        return Estimate(sources=sources)

    @abstractmethod
    def separate(self, work: Problem) -> Tensor:
        """The sources of one channel, shape ``(sources, time)``."""


@dataclass(frozen=True, kw_only=True)
class Decomposition(Classical):
    """Splits a signal without its rates. Each part then goes to the source on whose harmonics most of its power lies.

    Args:
        window_s: Of the spectrogram in which that is judged.
        assign_s: It is judged anew over stretches of this length, since a part may change its source as rates move.
    """

    window_s: float
    assign_s: float

    def __post_init__(self) -> None:
        require_positive(self, "chunk_s", "window_s", "assign_s")

    def separate(self, work: Problem) -> Tensor:
        masking = SpectralMasking(window_s=self.window_s, harmonics=_HARMONICS, half_width_hz=_HALF_WIDTH_HZ)
        stft = masking.stft(work.fs)
        masks, parts = masking.masks(stft(work.signal), work), self.spectra(work, stft)
        power, reach = parts.abs().square(), int(min(self.assign_s * work.fs / stft.hop / 2, parts.shape[-1]))
        claimed = torch.einsum("pbf,sbf->psf", power, torch.cat([masks, torch.ones_like(masks[:1])]).to(power))
        claimed = F.avg_pool1d(claimed, 2 * reach + 1, 1, reach)
        most, owner = claimed[:, :-1].max(1)
        given = F.one_hot(owner, len(masks)) * (most > _MIN_SHARE * claimed[:, -1])[..., None]
        return stft.inverse(torch.einsum("pbf,pfs->sbf", parts, given.to(parts)), work.signal.shape[-1])

    @abstractmethod
    def spectra(self, work: Problem, stft: Stft) -> Tensor:
        """The spectrogram of each part of one channel, shape ``(parts, bins, frames)``."""
