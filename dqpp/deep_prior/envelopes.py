"""In-painting of complex envelopes: the target's mean beat, and how each harmonic departs from it over time."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.deep_prior.aligner import nearest_harmonics
from dqpp.deep_prior.inpainting import Canvas, interpolate_hidden
from dqpp.deep_prior.masks import typical_power, visible_mean
from rttraq.filters import running_mean

_TINY = 1e-30
_BURST = 2.0  # tuned: times the usual power
# A pulse's sidebands lie under this Lorentzian, relative to their harmonic. Power above it is someone else's.
_SIDEBAND_PEAK, _SIDEBAND_WIDTH = 0.3, 0.02  # tuned
# The share of a harmonic's departure that the others do not have.
_UNSHARED = 0.01  # tuned
_CODE_NOISE = 0.7  # tuned: noise on the network's input, over that input's uncertainty


def mean_harmonics(cells: Tensor, interference: Tensor, visible: Tensor, spacing: int) -> Tensor:
    """Each harmonic's mean cell, in which disturbed frames count little. The arguments are as for `Envelopes`."""
    departure = cells - visible_mean(cells, visible)
    usual = typical_power(departure, visible)
    burst = running_mean((departure.abs().square() / (usual + interference + _TINY)).T, spacing + 1).T / _BURST
    weights = 1 / (usual * burst.clamp(min=1) + interference + _TINY)
    return ((cells * weights).sum(-1) / weights.sum(-1))[spacing::spacing]


class Envelopes:
    """What is left of an aligned spectrogram without the target's mean beat.

    Over ``scale``, all harmonics depart alike from it. So the cells at the same ``row`` around each harmonic are
    pooled to one ``mean``, with its ``precision``.

    Args:
        cells: Complex, shape ``(bins, frames)``.
        visible: False where hidden.
        interference: The other sources' power in each cell.
        harmonics: From `mean_harmonics`.
        spacing: Bins from one harmonic to the next.
        irregular: True for a source such as breathing, whose sidebands may fill the band around its fundamental.
    """

    def __init__(
        self, cells: Tensor, visible: Tensor, interference: Tensor, harmonics: Tensor, spacing: int, irregular: bool
    ) -> None:
        self.cells, self.visible, self.spacing, self.irregular = cells, visible, spacing, irregular
        order, offset = nearest_harmonics(torch.arange(len(cells), device=cells.device), spacing, len(harmonics))
        self.row, self.height = (offset + spacing // 2).clamp(0, spacing - 1), 2 * order / len(harmonics) - 0.5
        lorentzian = _SIDEBAND_PEAK / (1 + (offset / (spacing * _SIDEBAND_WIDTH)) ** 2)
        self.sidebands = (lorentzian * harmonics[order - 1].abs().square())[:, None]
        self.gain, power, noise = self._split(cells)

        def pooled(values: Tensor) -> Tensor:
            return values.new_zeros(spacing, values.shape[1]).index_add_(0, self.row, values)[self.row]

        carrier = (harmonics[order - 1] * (offset + spacing // 2 == self.row))[:, None]
        spread = pooled(power * (carrier != 0)) / (harmonics.abs().square().sum() + _TINY) + 1e-12
        self.scale = carrier * spread.sqrt()
        self.target = (cells / self.scale).where(self.scale != 0, 0)
        self.weights = visible * self.scale.abs().square() / (noise + interference + _UNSHARED * power)
        self.precision = 1 + pooled(self.weights)
        self.mean = pooled(self.weights * self.target) / self.precision

    def interpolated(self) -> Tensor:
        """The target's share of the visible cells, joined by straight lines across the hidden ones."""
        return interpolate_hidden(self.gain * self.cells, self.visible)

    def harmonic_mean(self) -> Tensor:
        """The target's cells, from what the visible harmonics say about the hidden ones: they swell and fade as one."""
        return self._finished(self.mean)

    def canvas(self, generator: torch.Generator) -> Canvas:
        """The network's input is that mean, blurred by its own uncertainty so that no noise is learnt by heart."""
        height = self.height[:, None, None].expand(*self.mean.shape, 1)
        clean = torch.cat([torch.view_as_real(self.mean), height], -1).float()
        blur = (_CODE_NOISE * self.precision.rsqrt()).float()[..., None]

        def code() -> Tensor:
            return clean + blur * torch.randn(self.spacing, *clean.shape[1:], generator=generator).to(clean)[self.row]

        target = torch.view_as_real(self.target)
        return Canvas(code, target, self.weights, lambda output: self._finished(torch.complex(*output.unbind(-1))))

    def _finished(self, departure: Tensor) -> Tensor:
        shared = departure * self.scale
        unshared = self.cells - shared
        return shared + self.visible * self._split(unshared)[0] * unshared

    def _split(self, cells: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Wiener gain of each cell, the target's power in each bin, and the noise's power in each cell."""
        usual, floor = typical_power(cells, self.visible), self._floor(cells)
        power = (usual - floor).clamp(min=0)
        if not self.irregular:
            power = power.minimum(self.sidebands)
        excess = running_mean((self.visible * cells.abs().square() / (usual + _TINY)).T, self.spacing + 1).T
        burst = excess / running_mean(self.visible.T.to(excess), self.spacing + 1).T.clamp(min=0.01) / _BURST
        noise = floor.maximum(usual - power) * burst.clamp(min=1) + _TINY
        gain = power / (power + noise)
        if self.irregular:
            gain[self.spacing // 4 : 3 * self.spacing // 2] = 1
        return gain, power, noise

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
