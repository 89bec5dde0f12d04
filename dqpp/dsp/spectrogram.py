"""The short-time Fourier transform and its exact inverse."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rttraq.audio import functional as audio


@dataclass(frozen=True)
class Stft:
    """A Hann-windowed transform whose frame ``n`` is centred on sample ``n * hop``. Lengths are in samples."""

    window: int
    hop: int

    def __call__(self, signal: Tensor) -> Tensor:
        """Transform ``(..., time)`` to complex ``(..., window // 2 + 1, time // hop + 1)``."""
        taper = torch.hann_window(self.window, dtype=signal.dtype, device=signal.device)
        return audio.spectrogram(signal, 0, taper, self.window, self.hop, self.window, None, False, pad_mode="constant")

    def inverse(self, spectrum: Tensor, length: int) -> Tensor:
        """The signal of ``length`` samples whose transform is nearest to ``spectrum``."""
        taper = torch.hann_window(self.window, dtype=spectrum.real.dtype, device=spectrum.device)
        return audio.inverse_spectrogram(spectrum, length, 0, taper, self.window, self.hop, self.window, False)
