"""Harmonic convolution and the Spectrally Accurate Light U-Net (SpAc LU-Net).

Features have shape ``(batch, bins, frames, channels)``. With channels last, mixing them is one matrix product. A module
has either one set of weights for the whole batch, or a copy for each item, so that many fits run as one.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_TAPS = 3


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """The sizes and switches of a `SpAcLUNet`.

    Args:
        width: Channels inside.
        depth: How often time is halved.
        reach: K, the multiples of each bin that a convolution sees.
        dilation: Frames between a convolution's taps.
        convolution: ``harmonic``, or ``ordinary`` for the ablation that has as many taps in the neighbouring bins.
        frequency_pooling: True for the ablation that halves frequency with time.
        subharmonics: Add taps at the bins ``f / k`` for k = 2..K, rounded, so that a harmonic reads its fundamental.
        normalisation: Standardise each channel of each item after every convolution.
    """

    width: int = 8
    depth: int = 2
    reach: int = 3
    dilation: int = 1
    convolution: str = "harmonic"
    frequency_pooling: bool = False
    subharmonics: bool = False
    normalisation: bool = False


def _uniform(generator: torch.Generator, fan_in: int, *shape: int) -> nn.Parameter:
    return nn.Parameter((2 * torch.rand(shape, generator=generator) - 1) / math.sqrt(fan_in))


def _mixed(features: Tensor, weights: Tensor) -> Tensor:
    """Multiply the channels by ``(copies, inputs, outputs)``."""
    if len(weights) == 1:
        return features @ weights[0]
    return (features.flatten(1, 2) @ weights).unflatten(1, features.shape[1:3])


class HarmonicConv(nn.Module):
    """``y[f, t] = b + sum over k = 1..K and d = -1, 0, 1 of x[k f, t + d * dilation] W[k, d]``, zero outside."""

    def __init__(self, inputs: int, design: Architecture, generator: torch.Generator, copies: int = 1) -> None:
        super().__init__()
        self.reach, self.dilation, self.harmonic = design.reach, design.dilation, design.convolution == "harmonic"
        rows = 2 * design.reach - 1 if design.subharmonics else design.reach
        self.weight = _uniform(generator, rows * _TAPS * inputs, rows, copies, _TAPS * inputs, design.width)
        self.bias = _uniform(generator, rows * _TAPS * inputs, copies, 1, 1, design.width)

    def forward(self, features: Tensor) -> Tensor:
        rows, (_, bins, frames, _) = len(self.weight), features.shape
        padded = F.pad(features, (0, 0, self.dilation, self.dilation))
        taps = torch.cat([padded[:, :, tap * self.dilation :][:, :, :frames] for tap in range(_TAPS)], -1)
        if not self.harmonic:
            around = F.pad(_mixed(taps, self.weight.permute(1, 2, 0, 3).flatten(2)), (0, 0, 0, 0, rows // 2, rows // 2))
            return sum((part[:, k : k + bins] for k, part in enumerate(around.chunk(rows, -1))), self.bias)
        # Only 1/k of the bins have a k-th multiple or are one's root, so K of either cost about log K products.
        result = _mixed(taps, self.weight[0]) + self.bias
        for order, weights in enumerate(self.weight[1 : self.reach], 2):
            multiples = _mixed(taps[:, ::order].contiguous(), weights)
            result = result + F.pad(multiples, (0, 0, 0, 0, 0, bins - multiples.shape[1]))
        for order, weights in enumerate(self.weight[self.reach :], 2):
            roots = (torch.arange(bins, device=taps.device) + order // 2) // order
            result = result + _mixed(taps[:, : bins // order + 2].contiguous(), weights).index_select(1, roots)
        return result


class SpAcLUNet(nn.Module):
    """A U-Net of harmonic convolutions that pools in time alone, so that every bin keeps its frequency.

    The ``generator`` draws the first weights. ``copies`` is 1, or the batch's size for separate weights for each item.
    """

    def __init__(
        self, inputs: int, outputs: int, design: Architecture, generator: torch.Generator, copies: int = 1
    ) -> None:
        super().__init__()
        self.pool, self.normalisation = (2 if design.frequency_pooling else 1, 2), design.normalisation
        widths = [design.width] * design.depth
        self.down = nn.ModuleList(HarmonicConv(width, design, generator, copies) for width in (inputs, *widths))
        self.up = nn.ModuleList(HarmonicConv(width, design, generator, copies) for width in widths)
        self.head = nn.Parameter(torch.zeros(copies, design.width, outputs))

    def forward(self, code: Tensor) -> Tensor:
        """Map ``(batch, bins, frames, inputs)`` to ``(batch, bins, frames, outputs)``."""
        skips = [self._activated(self.down[0](code))]
        for conv in self.down[1:]:
            pooled = F.avg_pool2d(skips[-1].movedim(-1, 1), self.pool, ceil_mode=True)
            skips.append(self._activated(conv(pooled.movedim(1, -1))))
        features = skips.pop()
        for conv in self.up:
            skip, coarse = skips.pop(), self._activated(conv(features)).movedim(-1, 1)
            features = skip + F.interpolate(coarse, skip.shape[1:3], mode="bilinear").movedim(1, -1)
        return _mixed(features, self.head)

    def _activated(self, features: Tensor) -> Tensor:
        if self.normalisation:
            features = F.group_norm(features.movedim(-1, 1), features.shape[-1]).movedim(1, -1)
        return F.leaky_relu(features, 0.2)
