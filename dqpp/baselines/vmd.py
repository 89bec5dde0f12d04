"""Variational mode decomposition (VMD)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dqpp.baselines.classical import Decomposition
from dqpp.dsp.spectrogram import Stft
from dqpp.errors import require_positive
from dqpp.separator import Problem

_TOLERANCE, _MOST_ITERATIONS = 1e-7, 500  # of the modes' squared change, over the mirrored length


def vmd(signal: Tensor, centres: Tensor, alpha: float, *, tau: float = 0.0) -> tuple[Tensor, Tensor]:
    """Split ``(time,)``, of any length, into narrow modes. Memory does not grow with the iterations.

    Every update multiplies the mirrored signal's spectrum by a real gain, so only magnitudes are iterated.

    Args:
        signal: Real.
        centres: Where each mode starts, in cycles a sample, shape ``(modes,)``.
        alpha: How narrow a mode is: its filter is ``1 / (1 + alpha * (f - centre) ** 2)``.
        tau: The step of the dual ascent. Zero leaves noise out of the modes.

    Returns:
        The modes, shape ``(modes, time)``, and their centres.
    """
    length, half = len(signal), len(signal) // 2
    spectrum = torch.fft.rfft(torch.cat([signal[:half].flip(0), signal, signal[half:].flip(0)]))[:length]
    frequency, left = torch.arange(length).to(signal) / (2 * length), spectrum.abs()
    modes, dual, centres = signal.new_zeros(len(centres), length), torch.zeros_like(left), centres.to(signal)
    for _ in range(_MOST_ITERATIONS):
        gains = (frequency - centres[:, None]).square_().mul_(alpha).add_(1).reciprocal_()
        before, left = modes.clone(), left - dual / 2
        for mode, gain in zip(modes, gains, strict=True):
            left += mode
            left -= torch.mul(left, gain, out=mode)
        left += dual / 2
        dual -= tau * left
        power = modes.square()
        centres = power @ frequency / power.sum(-1).clamp(min=torch.finfo(power.dtype).tiny)
        if (modes - before).square_().sum() <= _TOLERANCE * 2 * length:
            break
    return torch.fft.irfft(modes * spectrum.sgn(), 2 * length)[:, half : half + length], centres


@dataclass(frozen=True, kw_only=True)
class VariationalModes(Decomposition):
    """Find modes U and centres c that minimise ``‖X - Σ U_k‖² + alpha Σ ‖(f - c_k) U_k(f)‖²`` in the spectrum.

    Args:
        modes: How many.
        width_hz: Where a mode's filter has fallen to a half: ``alpha = (fs / width_hz) ** 2``.
        highest_hz: The centres start evenly spread below this. The other arguments are those of `Decomposition`.

    References:
        Dragomiretskiy and Zosso (2014), Variational mode decomposition, doi:10.1109/TSP.2013.2288675.
    """

    modes: int
    width_hz: float
    highest_hz: float

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "modes", "width_hz", "highest_hz")

    def spectra(self, work: Problem, stft: Stft) -> Tensor:
        centres = min(0.5, self.highest_hz / work.fs) * torch.arange(self.modes) / self.modes
        return stft(vmd(work.signal[0], centres, (work.fs / self.width_hz) ** 2)[0])
