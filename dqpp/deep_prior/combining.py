"""One channel in which a faint pulse shows best, so that all channels share its correction."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.deep_prior.chunk import Chunk

_LOADING = 0.01  # tuned: of each channel's own noise


def combined(chunk: Chunk, source: int) -> tuple[Chunk, Tensor]:
    """The chunk's minimum-variance sum for a source, ``w = R⁻¹ a / (aᵀ R⁻¹ a)``, and a, shape ``(channels, 1)``.

    a is the source's size in each channel, and R the covariance of the residual in its band, with bursts turned down.
    A correction in proportion to a keeps the ratio between wavelengths, from which a saturation is read.
    """
    waves, observed = chunk.sources[source], chunk.work.observed
    if len(waves) == 1:
        return chunk, waves.new_ones(1, 1)
    sizes = torch.linalg.eigh(waves @ waves.T).eigenvectors[:, -1]
    # The spectrum of the source's own slope picks out the band that tells of its gain and phase.
    band = torch.fft.rfft(torch.gradient(sizes @ waves)[0]).abs().square()
    band = F.avg_pool1d(band[None], len(band) // 64 * 2 + 1, 1, len(band) // 64)
    noise = torch.fft.irfft(torch.fft.rfft(chunk.residual) * (band / (band.max() + 1e-300)).sqrt(), waves.shape[-1])
    reach = round(float(1 / chunk.cycles[source].diff().mean()))
    power = F.avg_pool1d(noise.square(), 2 * reach + 1, 1, reach)
    noise = noise / (power / (power.mean(-1, keepdim=True) + 1e-300)).mean(0).clamp(min=0.3).sqrt()
    covariance, missing = noise @ noise.T, 1 - observed.to(noise).mean(-1)
    loading = covariance.diagonal() * _LOADING + covariance.trace() * (missing - missing.min() + 1e-9) + 1e-100
    weights = torch.linalg.solve(covariance + loading.diag(), sizes)
    weights = (weights / (weights @ sizes))[None]
    share = (weights.abs() @ (~observed).to(weights)) / weights.abs().sum()
    work = replace(chunk.work, signal=weights @ chunk.work.signal, observed=share < 0.1)
    error_power = (weights.square() @ chunk.error_power).index_copy(
        0, torch.tensor([source], device=waves.device), chunk.error_power[source].sum(0)[None, None]
    )
    sources = weights @ chunk.sources
    signal = weights @ chunk.residual + sources.sum(0)
    return replace(chunk, work=work, signal=signal, sources=sources, error_power=error_power), sizes[:, None]
