"""A faint pulse as the beat network sees it: in one channel, on its own clock, with a few samples a beat."""

import math
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.deep_prior.aligner import Aligned, longest_cycle
from dqpp.deep_prior.chunk import Chunk
from rttraq.beams import mvdr_weights

SAMPLES, NOTES = 12, 8
"""Of each beat."""

_HARMONICS = 10
_MEAN_S = 4.0  # over which monitors average a rate
_LEAST_UNIT = 1e-3  # of the chunk's scale
_LOADING = 0.01  # tuned: of each channel's noise


class Beats:
    """Signals are in units of the pulse's mean beat, so that nothing depends on the recording's own.

    Args:
        chunk: Of one channel.
        source: The pulse.
        first: A first correction of it, shape ``(time,)``.

    Attributes:
        signals: Shape ``(6, beats * SAMPLES)``, float32: the residual; the pulse's departure from its mean beat; that
            beat, repeated; the same two of all other sources; and ``first``.
        notes: Shape ``(beats, NOTES)``: the observed share, the fit's expected errors, and how its rate compares with
            the given one, with its own mean and with the strongest pulse's.
    """

    def __init__(self, chunk: Chunk, source: int, first: Tensor) -> None:
        cycles, waves = chunk.cycles[source], chunk.sources[:, 0]
        pulses = [other for other in chunk.pulses if other != source]
        steady, *others = (_steady(waves[pulse], chunk.cycles[pulse]) for pulse in (source, *pulses))
        theirs = sum(others, torch.zeros_like(steady))
        self.unit = steady.std().clamp(min=_LEAST_UNIT)
        self.fine = SAMPLES * math.ceil(longest_cycle(cycles) / SAMPLES)
        rows = chunk.residual[0], waves[source] - steady, steady, waves.sum(0) - waves[source] - theirs, theirs, first
        self.aligned = Aligned(torch.stack(rows), cycles, self.fine)
        # The silent beats at the end keep the two ends of a circular transform apart.
        self.count = self.aligned.signal.shape[-1] // self.fine + 3
        self.signals = self._coarse(self.aligned.signal)

        speed, given = (torch.gradient(phase)[0] for phase in (cycles, chunk.given[source]))
        reach = round(_MEAN_S / 2 * chunk.work.fs)
        ahead = _across(cycles, reach) - 2 * reach * given
        ahead[:reach], ahead[len(ahead) - reach :] = 0, 0
        strongest = torch.gradient(chunk.cycles[chunk.pulses[0]])[0]
        errors = chunk.error_power[:, 0] / self.unit**2
        observed, error, leak, ahead, turning, off, high, ratio = self._by_beat(
            *(chunk.work.observed[0].to(speed), errors[source], errors[pulses].sum(0), ahead, _across(ahead, reach)),
            *(speed / given - 1, speed / speed.mean() - 1, strongest / speed.clamp(min=1e-9)),
        )
        notes = [observed, (error.abs() + 1e-4).log() / 2 + 2, (leak.abs() + 1e-4).log() / 3 + 1]
        notes += [(40 * ahead).asinh(), (40 * turning).asinh(), (60 * off).asinh(), 10 * high, ratio.clamp(max=3) - 0.6]
        self.notes = torch.stack(notes, -1).float()

    def __call__(self, signal: Tensor) -> Tensor:
        """Another signal of shape ``(time,)`` as `signals` has them."""
        return self._coarse(self.aligned.of(signal))

    def inverse(self, signal: Tensor) -> Tensor:
        """From ``(beats * SAMPLES,)`` back to the chunk's clock and units."""
        spectrum = torch.fft.rfft(signal.to(self.unit), norm="forward")
        fine = torch.fft.irfft(spectrum, self.count * self.fine, norm="forward")
        return self.aligned.restore(fine[: self.aligned.signal.shape[-1]]) * self.unit

    def _coarse(self, fine: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(fine / self.unit, self.count * self.fine, norm="forward")
        coarse: Tensor = torch.fft.irfft(spectrum, self.count * SAMPLES, norm="forward")
        return coarse.float()

    def _by_beat(self, *smooth: Tensor) -> Tensor:
        """The mean of each quantity around the start of each beat."""
        padded = F.pad(self.aligned.carry(torch.stack(smooth)), (self.fine // 2, 3 * self.fine))
        return F.avg_pool1d(padded, self.fine)[:, : self.count]


def _steady(wave: Tensor, cycles: Tensor) -> Tensor:
    """A source's mean beat, repeated."""
    count = max(1, min(_HARMONICS, int(0.45 / cycles.diff().mean())))
    angles = 2 * math.pi * torch.arange(1, count + 1, device=wave.device)[:, None] * (cycles % 1).float()
    basis = torch.cat([angles.cos(), angles.sin()])
    return (2 / len(wave) * (basis @ wave.float()) @ basis).to(wave)


def _across(values: Tensor, reach: int) -> Tensor:
    """The change from ``reach`` samples before each sample to as many after it."""
    padded = F.pad(values[None], (reach, reach), mode="replicate")[0]
    return padded[2 * reach :] - padded[: len(values)]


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
    weights = mvdr_weights(covariance + loading.diag(), sizes)[None]
    share = (weights.abs() @ (~observed).to(weights)) / weights.abs().sum()
    work = replace(chunk.work, signal=weights @ chunk.work.signal, observed=share < 0.1)
    error_power = (weights.square() @ chunk.error_power).index_copy(
        0, torch.tensor([source], device=waves.device), chunk.error_power[source].sum(0)[None, None]
    )
    sources = weights @ chunk.sources
    signal = weights @ chunk.residual + sources.sum(0)
    return replace(chunk, work=work, signal=signal, sources=sources, error_power=error_power), sizes[:, None]
