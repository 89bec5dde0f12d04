"""The network that follows a faint pulse from beat to beat, where the joint fit smooths over what it does."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dqpp.deep_prior.beat_evidence import FEATURES, OUTPUTS, beat_correction, gather_beats
from dqpp.deep_prior.beats import SAMPLES

_WIDTH, _TAPS, _DILATIONS = 64, 3, (1, 2, 4, 1, 8, 2, 1)
_SHIFTS = 4


class _Conv(nn.Linear):
    """A convolution over the beats of ``(batch, beats, channels)``. Its weights are a matrix, as Muon needs them."""

    def __init__(self, inputs: int, outputs: int, taps: int = 1, dilation: int = 1) -> None:
        super().__init__(inputs * taps, outputs, bias=False)
        self.taps, self.dilation = taps, dilation

    def forward(self, values: Tensor) -> Tensor:
        # A CPU convolves images with their channels last in about half the time of sequences.
        image, kernel = values[:, None], self.weight.view(len(self.weight), 1, self.taps, -1)
        padding, dilation = (0, self.dilation * (self.taps // 2)), (1, self.dilation)
        return F.conv2d(image.movedim(-1, 1), kernel.movedim(-1, 1), None, 1, padding, dilation).movedim(1, -1)[:, 0]


class BeatNetwork(nn.Module):
    """Gated, dilated convolutions along the beats, which read all bins of a beat at once, and the mean of all beats."""

    def __init__(self) -> None:
        super().__init__()
        self.enter, self.head = _Conv(FEATURES, _WIDTH), _Conv(_WIDTH, OUTPUTS)
        self.near = nn.ModuleList(_Conv(_WIDTH, 2 * _WIDTH, _TAPS, dilation) for dilation in _DILATIONS)
        self.usual = nn.ModuleList(nn.Linear(_WIDTH, 2 * _WIDTH, bias=False) for _ in _DILATIONS)
        self.mix = nn.ModuleList(_Conv(_WIDTH, _WIDTH) for _ in _DILATIONS)
        nn.init.zeros_(self.head.weight)

    def forward(self, features: Tensor, candidates: Tensor) -> Tensor:
        """What to add to the first correction, shape ``(batch, beats * SAMPLES)``. The inputs are `BeatEvidence`."""
        hidden = self.enter(features)
        for near, usual, mix in zip(self.near, self.usual, self.mix, strict=True):
            level = F.layer_norm(hidden, hidden.shape[-1:])
            values, gates = (near(level) + usual(level.mean(1, keepdim=True))).chunk(2, -1)
            hidden = hidden + mix(values * F.silu(gates))
        return beat_correction(self.head(hidden), candidates)

    def change(self, signals: Tensor, notes: Tensor) -> Tensor:
        """The same for one pulse's `Beats`, as the mean over frames that start at several places within a beat."""
        shifts = range(-SAMPLES // 2 + 1, SAMPLES // 2, SAMPLES // _SHIFTS)
        changes = self(*gather_beats(torch.stack([signals.roll(n, -1) for n in shifts]), notes.expand(_SHIFTS, -1, -1)))
        return torch.stack([change.roll(-n) for change, n in zip(changes, shifts, strict=True)]).mean(0)
