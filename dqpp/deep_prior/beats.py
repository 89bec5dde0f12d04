"""A faint pulse on its own clock, with a few samples a beat, and what the joint fit says of each beat."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.deep_prior.aligner import Aligned, longest_cycle
from dqpp.deep_prior.chunk import Chunk

SAMPLES, NOTES = 12, 8
"""Of each beat."""

_HARMONICS = 10
_MEAN_S = 4.0  # over which monitors average a rate
_LEAST_UNIT = 1e-3  # of the chunk's scale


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
        steady, *others = (_steady(waves[each], chunk.cycles[each]) for each in (source, *pulses))
        rest = sum(others, torch.zeros_like(steady))
        self.unit = steady.std().clamp(min=_LEAST_UNIT)
        self.fine = SAMPLES * math.ceil(longest_cycle(cycles) / SAMPLES)
        rows = chunk.residual[0], waves[source] - steady, steady, waves.sum(0) - waves[source] - rest, rest, first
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
        observed, own, theirs, ahead, turning, off, high, ratio = self._by_beat(
            *(chunk.work.observed[0].to(speed), errors[source], errors[pulses].sum(0), ahead, _across(ahead, reach)),
            *(speed / given - 1, speed / speed.mean() - 1, strongest / speed.clamp(min=1e-9)),
        )
        notes = [observed, (own.abs() + 1e-4).log() / 2 + 2, (theirs.abs() + 1e-4).log() / 3 + 1]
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
