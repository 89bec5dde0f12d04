"""Harmonic convolution and the Spectrally Accurate Light U-Net (SpAc LU-Net).

Features have shape ``(bins, frames, channels)``. With bins first, fetching the bins ``k * f`` is a strided view, and
with channels last, mixing them is one matrix product.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_TAPS = 3


def _uniform(generator: torch.Generator, fan_in: int, *shape: int) -> nn.Parameter:
    return nn.Parameter((2 * torch.rand(shape, generator=generator) - 1) / math.sqrt(fan_in))


class HarmonicConv(nn.Module):
    """``y[f, t] = b + sum over k = 1..K and d = -1, 0, 1 of x[k f, t + d * dilation] W[k, d]``, zero outside.

    With ``harmonic=False`` the bins ``k f`` give way to the K bins around ``f``: an ordinary convolution.
    """

    def __init__(
        self, inputs: int, outputs: int, reach: int, dilation: int, generator: torch.Generator, harmonic: bool = True
    ) -> None:
        super().__init__()
        self.dilation, self.harmonic = dilation, harmonic
        self.weight = _uniform(generator, reach * _TAPS * inputs, reach, _TAPS, inputs, outputs)
        self.bias = _uniform(generator, reach * _TAPS * inputs, outputs)

    def forward(self, features: Tensor) -> Tensor:
        reach, (bins, frames, _) = len(self.weight), features.shape
        padded = F.pad(features, (0, 0, self.dilation, self.dilation))
        taps = torch.cat([padded[:, tap * self.dilation :][:, :frames] for tap in range(_TAPS)], -1)
        weights = self.weight.flatten(1, 2)
        if not self.harmonic:
            taps = F.pad(taps, (0, 0, 0, 0, reach // 2, reach // 2))
            return sum((taps[k : k + bins] @ weight for k, weight in enumerate(weights)), self.bias)
        # Only the lowest 1/k of the bins have a k-th multiple, so K multiples cost about log K products, not K.
        result = taps @ weights[0] + self.bias
        for order in range(2, reach + 1):
            multiples = taps[::order]
            result[: len(multiples)] += multiples @ weights[order - 1]
        return result


class SpAcLUNet(nn.Module):
    """A U-Net of harmonic convolutions that pools in time alone, so that every bin keeps its frequency.

    Args:
        inputs: Channels in.
        outputs: Channels out.
        width: Channels inside.
        depth: How often time is halved.
        reach: Multiples of each bin that a convolution sees.
        dilation: Frames between a convolution's taps.
        generator: Draws the first weights.
        harmonic: False for ordinary convolutions.
        frequency_pooling: True to halve frequency with time.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        *,
        width: int,
        depth: int,
        reach: int,
        dilation: int,
        generator: torch.Generator,
        harmonic: bool = True,
        frequency_pooling: bool = False,
    ) -> None:
        super().__init__()

        def conv(channels: int) -> HarmonicConv:
            return HarmonicConv(channels, width, reach, dilation, generator, harmonic)

        self.pool = (2 if frequency_pooling else 1, 2)
        self.down = nn.ModuleList([conv(inputs), *(conv(width) for _ in range(depth))])
        self.up = nn.ModuleList([conv(width) for _ in range(depth)])
        self.head = nn.Parameter(torch.zeros(width, outputs))

    def forward(self, code: Tensor) -> Tensor:
        """Map ``(bins, frames, inputs)`` to ``(bins, frames, outputs)``."""
        skips = [F.leaky_relu(self.down[0](code), 0.2)]
        for conv in self.down[1:]:
            pooled = F.avg_pool2d(_as_image(skips[-1]), self.pool, ceil_mode=True)
            skips.append(F.leaky_relu(conv(_as_features(pooled)), 0.2))
        features = skips.pop()
        for conv in self.up:
            skip = skips.pop()
            coarse = _as_image(F.leaky_relu(conv(features), 0.2))
            features = skip + _as_features(F.interpolate(coarse, skip.shape[:2], mode="bilinear"))
        return features @ self.head


def _as_image(features: Tensor) -> Tensor:
    return features[None].permute(0, 3, 1, 2)


def _as_features(image: Tensor) -> Tensor:
    return image.permute(0, 2, 3, 1)[0]
