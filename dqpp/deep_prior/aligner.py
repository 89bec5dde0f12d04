"""The pattern aligner: resample a signal so that its target becomes strictly periodic, and back."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.dsp.sampling import interpolate, sinc_interpolate
from dqpp.dsp.spectrogram import Stft

HOPS_PER_WINDOW = 4


class Aligned:
    """A signal that is resampled so that its target repeats exactly once per unit of time.

    Args:
        signal: Shape ``(..., time)``.
        cycles: The target's unwrapped phase in cycles, shape ``(time,)``, increasing.
        samples_per_cycle: The new sampling rate. Nothing is filtered, so it has to be 2.5 times the signal's
            bandwidth over the target's lowest rate, or more.
    """

    def __init__(self, signal: Tensor, cycles: Tensor, samples_per_cycle: int) -> None:
        # Each sample's fractional place on the aligned clock, and each aligned sample's origin in the recording.
        self.samples, self.places = torch.arange(len(cycles)).to(cycles), (cycles - cycles[0]) * samples_per_cycle
        self.origins = interpolate(torch.arange(int(self.places[-1].ceil()) + 1).to(cycles), self.places, self.samples)
        self.signal = self.of(signal)

    def of(self, signal: Tensor) -> Tensor:
        """Put another signal, ``(..., time)``, on the aligned clock."""
        return sinc_interpolate(signal, self.origins)

    def restore(self, signal: Tensor) -> Tensor:
        """Rewarp ``(..., aligned time)`` to the recording's clock: the inverse of `of`."""
        return sinc_interpolate(signal, self.places)

    def carry(self, smooth: Tensor) -> Tensor:
        """Put a slowly changing quantity of shape ``(..., time)``, such as a phase, on the aligned clock."""
        return interpolate(self.origins, self.samples, smooth)


def longest_cycle(cycles: Tensor) -> int:
    """In samples, of a phase of shape ``(time,)``. A moment in which it nearly stands still does not count."""
    return math.ceil(1 / float(cycles.diff().quantile(0.02).clamp(min=cycles.diff().mean() / 8)))


def nearest_harmonics(bins: Tensor, spacing: int, harmonics: int) -> tuple[Tensor, Tensor]:
    """For each of the ``bins``, the order of the nearest harmonic and the distance from it."""
    order = ((bins + spacing // 2) // spacing).clamp(1, harmonics)
    return order, bins - order * spacing


class AlignedStft:
    """The spectrogram on a source's clock. Its frames lie whole cycles apart, so a steady harmonic stands still.

    It takes ``(..., time)`` and a phase as `Aligned` does. ``window_cycles``, a multiple of `HOPS_PER_WINDOW`, and
    ``harmonics`` are upper limits.

    Attributes:
        cells: Complex, shape ``(..., bins, frames)``.
        spacing: Bins from one harmonic to the next, which is also the window in cycles.
        inside: How much of each frame's window lies inside the recording, shape ``(frames,)``.
    """

    def __init__(self, signal: Tensor, cycles: Tensor, window_cycles: int, harmonics: int) -> None:
        self.samples_per_cycle = max(4, longest_cycle(cycles))
        # Most frames have to lie wholly inside the recording, or its ends would pass for changes in the source.
        longest = HOPS_PER_WINDOW * max(1, int(float(cycles[-1] - cycles[0]) / (2 * HOPS_PER_WINDOW)))
        self.spacing = min(window_cycles, longest)
        window = self.spacing * self.samples_per_cycle
        self.aligned = Aligned(signal, cycles, self.samples_per_cycle)
        self.stft = Stft(window, window // HOPS_PER_WINDOW)
        self.bins = max(1, min(harmonics, int(0.4 * self.samples_per_cycle - 0.5))) * self.spacing + self.spacing // 2
        self.cells = self.stft(self.aligned.signal)[..., : self.bins, :]
        self.inside = self.mean_by_frame(torch.ones_like(cycles))

    def __call__(self, signal: Tensor) -> Tensor:
        """The cells of another signal, ``(..., time)``."""
        return self.stft(self.aligned.of(signal))[..., : self.bins, :]

    def mean_by_frame(self, smooth: Tensor) -> Tensor:
        """From a slowly changing quantity of shape ``(..., time)``, not negative, to ``(..., frames)``."""
        return self.stft(self.aligned.carry(smooth))[..., 0, :].abs() / (self.stft.window / 2)

    def steady(self, harmonics: Tensor) -> tuple[Tensor, Tensor]:
        """The endless beat whose harmonics have these cells, ``(..., harmonics)``: its aligned wave, and its cells."""
        length = self.aligned.signal.shape[-1]
        # Under a Hann window, a cosine of amplitude a gives a cell of a * window / 4.
        beat = torch.fft.irfft(F.pad(harmonics, (1, 0)), self.samples_per_cycle) * 2 / self.spacing
        wave = beat.tile(length // self.samples_per_cycle + 1)[..., :length]
        return wave, self.stft(wave)[..., : self.bins, :]

    def inverse(self, cells: Tensor, wave: Tensor | float = 0.0) -> Tensor:
        """Bring cells, and an aligned wave beside them, back to the recording's clock."""
        whole = F.pad(cells, (0, 0, 0, self.stft.window // 2 + 1 - self.bins))
        return self.aligned.restore(wave + self.stft.inverse(whole, self.aligned.signal.shape[-1]))
