"""The paper's in-painting: magnitudes from a network that is fed noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dqpp.deep_prior.inpainting import Canvas, interpolate_hidden
from dqpp.deep_prior.masks import visible_mean

_CODE_CHANNELS = 4
_ROOT = 3  # compresses magnitudes, since harmonics differ by tens of dB


@dataclass(frozen=True)
class Magnitudes:
    """An aligned spectrogram whose hidden cells get new magnitudes.

    Attributes:
        cells: Complex, shape ``(bins, frames)``.
        visible: False where hidden.
        phase: That of a hidden cell: the ``mixture``'s, or ``interpolated`` from its bin's visible cells.
        comb: Show the network the comb of harmonics. Otherwise it paints each bin relative to that bin's level.
    """

    cells: Tensor
    visible: Tensor
    phase: str
    comb: bool

    def interpolated(self) -> Tensor:
        """The target's cells, with straight lines across the hidden magnitudes."""
        return self._finished(interpolate_hidden(self.cells.abs(), self.visible))

    def canvas(self, generator: torch.Generator) -> Canvas:
        magnitude = self.cells.abs()
        level = visible_mean(magnitude, self.visible)
        code = torch.randn(*magnitude.shape, _CODE_CHANNELS, generator=generator).to(magnitude.device)
        if not self.comb:
            relative = (magnitude / level.clamp(min=1e-12) - 1)[..., None]
            return Canvas(
                lambda: code,
                relative,
                self.visible * level,
                lambda output: self._finished(level * (1 + output[..., 0])),
            )
        top = level.max().clamp(min=1e-12)
        teeth = (level / top) ** (1 / _ROOT)
        code = torch.cat([code, (4 * teeth - 1).to(code)[..., None].expand(*magnitude.shape, 1)], -1)
        return Canvas(
            lambda: code,
            ((magnitude / top) ** (1 / _ROOT))[..., None],
            self.visible * teeth**2,
            lambda output: self._finished(top * output[..., 0] ** _ROOT),
        )

    def _finished(self, painted: Tensor) -> Tensor:
        painted = painted.clamp(min=0)
        if self.phase == "interpolated":
            return self.cells.where(self.visible, painted * interpolate_hidden(self.cells, self.visible).sgn())
        # What is hidden holds the target and more, so under its phase painting only ever takes away.
        return self.cells.where(self.visible, self.cells.sgn() * painted.minimum(self.cells.abs()))
