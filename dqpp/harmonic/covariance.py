"""How noise and interference are shared between channels, as that changes with time and frequency."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage

from dqpp.dsp.spectrogram import Stft
from dqpp.recording import Floats

Complexes = NDArray[np.complex128]

_WINDOW_CYCLES = 4
_TILE_BINS, _TILE_FRAMES = 2, 3
_USUAL_CHANNELS = 12  # with more, tiles grow longer, so that a covariance has as many cells for each channel
_LOWEST = 0.6  # of the pulse's lowest rate; slower things mix in another way, and teach nothing
# Tuned. The standard deviations of the neighbourhood that a covariance is taken over, in tiles.
_BANDS, _BLOCKS = 2.5, 1.4
_LASTING = 0.05  # tuned: the weight of the band's covariance over the whole time, beside the local one
_LOADING = 1e-3  # of the white floor, so that a channel given twice leaves the covariance regular
_MISSING = 1e4  # how much noisier a channel counts where it has no samples
_TINY = 1e-30


class Tiling:
    """The STFT for one pulse, cut into tiles that share a covariance. Tiles have shape ``(bands, blocks, cells, ...)``.

    Attributes:
        bins: Each cell's frequency in cycles a sample, shape ``(bands, 1, cells)``.
        samples: Each cell's time in samples, shape ``(1, blocks, cells)``.
        usable: False for cells that are padding or far slower than the pulse, shape ``(bands, blocks, cells)``.
        missing: Each channel's share of missing samples, shape ``(blocks, channels)``.
    """

    def __init__(self, speed: Floats, valid: Floats) -> None:
        """``speed`` is the pulse's rate in cycles a sample. ``valid`` has shape ``(channels, time)``, zero in gaps."""
        self.length, hop = len(speed), max(2, round(_WINDOW_CYCLES / 2 / speed.mean()))
        self.stft, self.shape = Stft(2 * hop, hop), (hop + 1, self.length // hop + 2)
        self.frames = round(_TILE_FRAMES * max(1, len(valid) / _USUAL_CHANNELS))
        bins, frames = np.moveaxis(self._cut(np.moveaxis(np.indices(self.shape), 0, -1)), -1, 0)
        self.bins, self.samples = bins[:, :1] / (2 * hop), np.minimum(frames[:1] * hop, self.length - 1)
        self.usable = (bins >= _LOWEST * speed.min() * 2 * hop) & (frames * hop < self.length + hop)
        self.missing = ndimage.uniform_filter1d(1 - valid, 2 * hop).T[self.samples[0]].mean(1).clip(0, 1)

    def __call__(self, signal: Floats) -> Complexes:
        """From ``(rows, time)`` to tiles with a last axis of rows."""
        padded = torch.from_numpy(np.pad(signal, ((0, 0), (0, self.stft.hop))))
        return self._cut(self.stft(padded).numpy().transpose(1, 2, 0))

    def inverse(self, tiles: Complexes) -> Floats:
        """The way back, to shape ``(rows, time)``."""
        bands, blocks, _, rows = tiles.shape
        cells = tiles.reshape(bands, blocks, _TILE_BINS, self.frames, rows).transpose(4, 0, 2, 1, 3)
        spectrum = cells.reshape(rows, bands * _TILE_BINS, -1)[:, : self.shape[0], : self.shape[1]]
        return self.stft.inverse(torch.from_numpy(spectrum.copy()), self.length).numpy()

    def by_bin(self, tiles: NDArray[Any]) -> NDArray[Any]:
        """Add up each tile's cells that have the same frequency, to shape ``(bands, blocks, bins, ...)``."""
        return tiles.reshape(*tiles.shape[:2], _TILE_BINS, self.frames, *tiles.shape[3:]).sum(3)

    def levels(self, tiles: Complexes) -> tuple[Floats, Floats]:
        """The noise's usual power, as the product of two parts.

        Returns:
            Each channel's white floor, shape ``(channels,)``, and the colour that the channels have in common, shape
            ``(bands, 1, cells)``, which is one at the floor.
        """
        bands, blocks, _, channels = tiles.shape
        power = np.abs(tiles.reshape(bands, blocks, _TILE_BINS, self.frames, channels)) ** 2
        present = (self.missing < 0.5)[:, None, None] * (power > _TINY)
        # Geometric means, which bursts hardly move.
        logs = (np.log(power + _TINY) * present).sum((1, 3)) / present.sum((1, 3)).clip(1)
        logs = logs.reshape(-1, channels)
        floor = np.quantile(logs[: max(2, 2 * self.shape[0] // 3)], 0.15, axis=0)
        # A band that was filtered out holds no noise but no signal either, and must not look like a precise one.
        colour = np.exp((logs - floor).clip(0).mean(-1)).reshape(bands, 1, _TILE_BINS)
        return np.exp(floor), colour.repeat(self.frames, -1)

    def _cut(self, spectrum: NDArray[Any]) -> NDArray[Any]:
        padding = (0, -self.shape[0] % _TILE_BINS), (0, -self.shape[1] % self.frames), (0, 0)
        padded = np.pad(spectrum, padding)
        cells = padded.reshape(-1, _TILE_BINS, padded.shape[1] // self.frames, self.frames, padded.shape[2])
        return cells.swapaxes(1, 2).reshape(len(cells), cells.shape[2], -1, padded.shape[2])


def pooled(sums: NDArray[Any], bands: float, blocks: float) -> NDArray[Any]:
    """Add up ``(bands, blocks, ...)`` over Gaussian neighbourhoods, whose standard deviations are in tiles."""
    flat = np.ascontiguousarray(sums).reshape(*sums.shape[:2], -1).view(float)
    for axis, width in enumerate((bands, blocks)):
        reach = math.ceil(3 * width)
        kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
        flat = ndimage.correlate1d(flat, kernel, axis, mode="constant")
    return np.asarray(flat.view(sums.dtype).reshape(sums.shape))


class ChannelNoise:
    """The covariance of a residual between its channels, for every tile.

    Motion and the strong pulse's irregularities fill several Hz at once and change within seconds. So a covariance is
    complex, wide in frequency and short in time, with a little of its band's lasting covariance added.

    Attributes:
        precision: Its inverse, shape ``(bands, blocks, channels, channels)``. A cell's own is this times its weight.
        power: Its diagonal, shape ``(bands, blocks, channels)``.
        weights: Shape ``(bands, blocks, cells)``.
        floor: Each channel's white noise power, shape ``(channels,)``.
    """

    def __init__(self, tiling: Tiling, residual: Complexes) -> None:
        self.floor, colour = tiling.levels(residual)
        self.weights, scale = tiling.usable / colour, np.sqrt(self.floor)
        level = residual / scale * np.sqrt(self.weights)[..., None]
        sums, counts = level.swapaxes(-1, -2) @ level.conj(), tiling.usable.sum(-1) + 1e-9
        local = pooled(sums, _BANDS, _BLOCKS) / pooled(counts, _BANDS, _BLOCKS)[..., None, None]
        power = np.einsum("...cc->...c", local).real
        # Bursts are weighted down to the usual level, or the lasting covariance would be theirs alone.
        excess = (power / (np.median(power, 1, keepdims=True) + 1)).mean(-1).clip(min=1)
        lasting = np.einsum("fb,fbcd->fcd", 1 / excess, sums) / (counts.sum(1) + counts.mean())[:, None, None]
        covariance = (local + _LASTING * lasting[:, None]) / (1 + _LASTING)
        diagonal = np.arange(len(scale))
        covariance[..., diagonal, diagonal] += (
            _LOADING + 1e-9 * power + _MISSING * tiling.missing**4 * (1 + power.mean((0, 1)))
        )
        self.power = covariance[..., diagonal, diagonal].real * self.floor
        self.precision = np.linalg.inv(covariance) / np.outer(scale, scale)

    def solve(self, tiles: Complexes) -> Complexes:
        """Multiply each cell's vector of channels by its tile's precision."""
        return tiles @ self.precision.swapaxes(-1, -2)

    def shared_db(self, energy: Floats) -> float:
        """By how much the other channels could lower each one's noise, summed over channels. Zero if independent.

        It is a mean over cells, weighted by ``energy``.
        """
        lowered_db = 10 * np.log10(self.power * np.einsum("...cc->...c", self.precision).real).sum(-1)
        energy = (energy * self.weights).sum(-1)
        return float(np.sum(energy * lowered_db) / (energy.sum() + _TINY))
