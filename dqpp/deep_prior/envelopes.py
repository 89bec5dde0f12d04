"""In-painting of complex envelopes: the target's mean beat, and how each harmonic departs from it over time."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.deep_prior.aligner import nearest_harmonics
from dqpp.deep_prior.inpainting import Canvas, interpolate_hidden
from dqpp.deep_prior.masks import typical_power, visible_mean

_TINY = 1e-30
_BURST = 2.0  # tuned: times the usual power
# A pulse's sidebands lie under this Lorentzian, relative to their harmonic. Power above it is someone else's.
_SIDEBAND_PEAK, _SIDEBAND_WIDTH = 0.3, 0.02  # tuned
# The share of a harmonic's departure that the others do not have.
_UNSHARED = 0.01  # tuned
_CODE_NOISE = 0.7  # tuned: noise on the network's input, over that input's uncertainty


def mean_harmonics(cells: Tensor, interference: Tensor, visible: Tensor, spacing: int) -> Tensor:
    """The mean cell of each harmonic, shape ``(harmonics,)``, in which disturbed frames count little.

    Args:
        cells: Complex, shape ``(bins, frames)``. Frames lie whole cycles apart, so a steady harmonic stands still.
        interference: The other sources' power in each cell.
        visible: False where hidden.
        spacing: Bins from one harmonic to the next.
    """
    departure = cells - visible_mean(cells, visible)
    usual = typical_power(departure, visible)
    burst = _across_harmonic(departure.abs().square() / (usual + interference + _TINY), spacing) / _BURST
    weights = 1 / (usual * burst.clamp(min=1) + interference + _TINY)
    return ((cells * weights).sum(-1) / weights.sum(-1))[spacing::spacing]


class _Pooled(NamedTuple):
    """Cells over ``scale``, in which all harmonics depart alike. ``row`` is each bin's place around its harmonic."""

    scale: Tensor
    row: Tensor
    target: Tensor
    weights: Tensor
    mean: Tensor
    precision: Tensor


@dataclass(frozen=True)
class Envelopes:
    """What is left of an aligned spectrogram without the target's mean beat.

    Attributes:
        cells: Complex, shape ``(bins, frames)``.
        visible: False where hidden.
        interference: The other sources' power in each cell.
        harmonics: From `mean_harmonics`.
        spacing: Bins from one harmonic to the next.
        irregular: True for a source such as breathing, whose sidebands may fill the band around its fundamental.
    """

    cells: Tensor
    visible: Tensor
    interference: Tensor
    harmonics: Tensor
    spacing: int
    irregular: bool

    def interpolated(self) -> Tensor:
        """The target's share of the visible cells, joined by straight lines across the hidden ones."""
        return interpolate_hidden(self._split(self.cells)[0] * self.cells, self.visible)

    def harmonic_mean(self) -> Tensor:
        """The target's cells, from what the visible harmonics say about the hidden ones: they swell and fade as one."""
        pooled = self._pooled()
        return self._finished(pooled.mean * pooled.scale)

    def canvas(self, generator: torch.Generator) -> Canvas:
        """The network's input is that mean, blurred by its own uncertainty so that no noise is learnt by heart."""
        pooled, order = self._pooled(), self._places()[0]
        height = (2 * order / len(self.harmonics) - 0.5)[:, None, None].expand(*pooled.mean.shape, 1)
        clean = torch.cat([torch.view_as_real(pooled.mean), height], -1).float()
        blur = (_CODE_NOISE * pooled.precision.rsqrt()).float()[..., None]

        def code() -> Tensor:
            return clean + blur * torch.randn(self.spacing, *clean.shape[1:], generator=generator).to(clean)[pooled.row]

        def finish(output: Tensor) -> Tensor:
            return self._finished(torch.view_as_complex(output.contiguous()) * pooled.scale)

        return Canvas(code, torch.view_as_real(pooled.target), pooled.weights, finish)

    def _finished(self, shared: Tensor) -> Tensor:
        rest = self.cells - shared
        return shared + self.visible * self._split(rest)[0] * rest

    def _pooled(self) -> _Pooled:
        _, own, noise = self._split(self.cells)
        order, offset = self._places()
        row = (offset + self.spacing // 2).clamp(0, self.spacing - 1)
        carrier = (self.harmonics[order - 1] * (offset + self.spacing // 2 == row))[:, None]

        def over_harmonics(values: Tensor) -> Tensor:
            return values.new_zeros(self.spacing, values.shape[1]).index_add_(0, row, values)[row]

        spread = over_harmonics(own * (carrier != 0)) / (self.harmonics.abs().square().sum() + _TINY) + 1e-12
        scale = carrier * spread.sqrt()
        target = (self.cells / scale).where(scale != 0, 0)
        weights = self.visible * scale.abs().square() / (noise + self.interference + _UNSHARED * own)
        precision = 1 + over_harmonics(weights)
        return _Pooled(scale, row, target, weights, over_harmonics(weights * target) / precision, precision)

    def _places(self) -> tuple[Tensor, Tensor]:
        bins = torch.arange(len(self.cells), device=self.cells.device)
        return nearest_harmonics(bins, self.spacing, len(self.harmonics))

    def _split(self, cells: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Wiener gain of each cell, the target's power in each bin, and the noise's power in each cell."""
        usual, floor = typical_power(cells, self.visible), self._floor(cells)
        own = (usual - floor).clamp(min=0)
        if not self.irregular:
            order, offset = self._places()
            limit = _SIDEBAND_PEAK / (1 + (offset / (self.spacing * _SIDEBAND_WIDTH)) ** 2)
            own = own.minimum((limit * self.harmonics[order - 1].abs().square())[:, None])
        excess = _across_harmonic(self.visible * cells.abs().square() / (usual + _TINY), self.spacing)
        burst = excess / _across_harmonic(self.visible.to(excess), self.spacing).clamp(min=0.01) / _BURST
        noise = floor.maximum(usual - own) * burst.clamp(min=1) + _TINY
        gain = own / (own + noise)
        if self.irregular:
            gain[self.spacing // 4 : 3 * self.spacing // 2] = 1
        return gain, own, noise

    def _floor(self, cells: Tensor) -> Tensor:
        """The power midway between harmonics, where the target has none, joined across them. Shape ``(bins, 1)``."""
        bands, spacing = max(1, len(cells) // self.spacing), self.spacing
        middle = slice(math.floor(0.3 * spacing), math.ceil(0.7 * spacing) + 1)
        between, visible = (
            values[: bands * spacing].unflatten(0, (bands, spacing))[:, middle].flatten(1)
            for values in (cells, self.visible)
        )
        floor = typical_power(between, visible | ~visible.any(-1, keepdim=True)) + _TINY
        floor = torch.cat([floor, floor[-1:]]).log().T[None]
        return F.interpolate(floor, scale_factor=spacing, mode="linear")[0].T[: len(cells)].exp()


def _across_harmonic(values: Tensor, spacing: int) -> Tensor:
    """The running mean of ``(bins, frames)`` over the width of one harmonic."""
    reach = spacing // 2
    return F.avg_pool1d(values.T, 2 * reach + 1, 1, reach, count_include_pad=False).T
