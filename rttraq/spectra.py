"""Three spectra of a stream at 80 Hz, once a second, with one call: RT-TRAQ's, the DPT's, and a plain STFT.

Each turns blocks ``(streams, time)`` into magnitudes ``(streams, rows, frequencies)`` at its rising ``bpm``.
"""

from typing import Any

import torch
from torch import Tensor, nn

from rttraq.period_transform import SlidingDpt
from rttraq.streaming import State, due, joined, require_counts, windows_at
from rttraq.wave import RtTraq

RATE_HZ = 80
_FFT = 8192
_BINS = 520  # up to 300 bpm


class Spectrum(nn.Module):
    """What the three share. ``length`` is the samples that fill a window."""

    bpm: Tensor

    def __init__(self, length: int, bpm: Tensor | None = None) -> None:
        super().__init__()
        require_counts(length=length)
        self.length = length
        self.register_buffer("bpm", torch.arange(_BINS) * 60 * RATE_HZ / _FFT if bpm is None else bpm, persistent=False)

    def initial_state(self, streams: int) -> State:
        return {"count": torch.tensor(0), "signal": torch.zeros(streams, self.length - 1)}

    def without(self, frozen: Tensor, block: Tensor, state: State) -> tuple[Tensor, State]:
        """Like a call, but the samples where ``frozen`` is true are left out. Here they count as zero."""
        magnitudes, state = self(block.where(~frozen, 0), state)
        return magnitudes, state

    def _magnitudes(self, windows: Tensor) -> Tensor:
        if not windows.numel():
            return windows.new_zeros(*windows.shape[:-1], _BINS)
        tapered, fold = windows * torch.hann_window(self.length).to(windows), -(-self.length // _FFT)
        magnitudes: Tensor = torch.fft.rfft(tapered, fold * _FFT)[..., : fold * _BINS : fold].abs()
        return magnitudes


class StftSpectrum(Spectrum):
    """The last ``length`` samples under a Hann window."""

    def forward(self, block: Tensor, state: State) -> tuple[Tensor, State]:
        signal, history = joined(state["signal"], block.nan_to_num(0, 0, 0))
        windows = windows_at(signal, self.length, due(int(state["count"]), block.shape[-1], RATE_HZ))
        return self._magnitudes(windows), {"count": state["count"] + block.shape[-1], "signal": history}


class RtTraqSpectrum(Spectrum):
    """The RT-TRAQ wave under a Hann window. The settings are those of `RtTraq`."""

    def __init__(self, length: int, **settings: Any) -> None:
        super().__init__(length)
        self.wave = RtTraq(length, RATE_HZ, **settings)

    def initial_state(self, streams: int) -> State:
        return self.wave.initial_state(streams)

    def forward(self, block: Tensor, state: State) -> tuple[Tensor, State]:
        waves, state = self.wave(block, state)
        return self._magnitudes(waves), state


class DptSpectrum(Spectrum):
    """The sliding DPT over ``length`` samples, at every period from ``shortest`` to ``longest`` samples."""

    def __init__(self, length: int, shortest: int, longest: int) -> None:
        transform = SlidingDpt(length, RATE_HZ, shortest, longest)
        super().__init__(length, 60 * RATE_HZ / transform.periods.flip(0))
        self.transform = transform

    def initial_state(self, streams: int) -> State:
        return self.transform.initial_state(streams)

    def forward(self, block: Tensor, state: State) -> tuple[Tensor, State]:
        return self.without(torch.zeros_like(block, dtype=torch.bool), block, state)

    def without(self, frozen: Tensor, block: Tensor, state: State) -> tuple[Tensor, State]:
        """The buffer stands still, as the paper's does, so the spectrum outlasts an artefact of any length."""
        transforms, state = self.transform(block, state, frozen)
        return transforms.abs().flip(-1), state
