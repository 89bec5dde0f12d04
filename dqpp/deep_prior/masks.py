"""Which cells of the target's spectrogram belong to other sources."""

import math

import torch
from torch import Tensor

from dqpp.deep_prior.aligner import AlignedStft
from dqpp.deep_prior.chunk import Chunk
from dqpp.dsp.levels import harmonic_levels
from dqpp.dsp.spectrogram import Stft

_LEFT_OVER = 0.3  # tuned: the share of a source's amplitude that is taken to be left after its subtraction
_MAX_MISSING = 0.25  # tuned: of a frame


def mask(grid: AlignedStft, chunk: Chunk, source: int, harmonics: int) -> tuple[Tensor, Tensor]:
    """Which of the source's cells are visible, and the power of the other sources in each. Gaps are hidden too."""
    mixture = chunk.residual + chunk.sources[source]
    missing = grid.mean_by_frame((~chunk.work.observed).to(mixture))[:, None] > _MAX_MISSING
    interference = missing * grid.cells.abs().square().amax(-1, keepdim=True)
    for other in chunk.order:
        if other != source:
            cycles, subtracted = chunk.cycles[other], chunk.sources[other]
            levels = harmonic_levels(_LEFT_OVER * subtracted if subtracted.any() else mixture, cycles, harmonics)
            interference += footprint(grid.aligned.carry(cycles), levels, grid.stft, grid.bins)
    visible = torch.stack([visible_cells(*pair) for pair in zip(grid.cells, interference, strict=True)])
    return visible & ~missing, interference


def footprint(cycles: Tensor, levels: Tensor, stft: Stft, bins: int) -> Tensor:
    """The power that a source puts into each of ``(channels, bins, frames)``, smear of its changing rate included.

    ``cycles`` is its phase on the spectrogram's clock, and ``levels`` its amplitudes, shape ``(channels, harmonics)``.
    """
    speed = torch.gradient(cycles)[0]
    power = cycles.new_zeros(len(levels), bins, len(cycles) // stft.hop + 1)
    for order, level in enumerate(levels.T, 1):
        wave = torch.cos(2 * math.pi * order * cycles) * (order * speed < 0.5)
        power += level[:, None, None] ** 2 * stft(wave)[:bins].abs().square()
    return power


def visible_cells(cells: Tensor, interference: Tensor) -> Tensor:
    """Hide a cell where the other sources put more power into it than its bin varies by when left alone.

    Below that level the cell is a better guess than anything painted over it. Both have shape ``(bins, frames)``.
    """
    visible = interference <= interference.quantile(0.3, dim=-1, keepdim=True)
    for _ in range(2):
        visible = interference <= typical_power(cells - visible_mean(cells, visible), visible)
    return visible


def visible_mean(cells: Tensor, visible: Tensor) -> Tensor:
    """The mean of each bin's visible cells, shape ``(bins, 1)``. Zero where there are none."""
    return (cells * visible).sum(-1, keepdim=True) / visible.sum(-1, keepdim=True).clamp(min=1)


def typical_power(cells: Tensor, visible: Tensor) -> Tensor:
    """Like the mean power of each bin's visible cells, but from their median, so that bursts do not count."""
    median = cells.abs().square().where(visible, math.nan).nanmedian(-1, keepdim=True).values
    return median.nan_to_num(0) / math.log(2)
