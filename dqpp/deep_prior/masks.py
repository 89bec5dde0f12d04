"""Which cells of the target's spectrogram belong to other sources."""

import math

import torch
from torch import Tensor

from dqpp.spectrogram import Stft

_LEVEL_CYCLES = 24


def harmonic_levels(signal: Tensor, cycles: Tensor, harmonics: int) -> Tensor:
    """The typical amplitude of each harmonic of a source.

    Args:
        signal: Shape ``(channels, time)``.
        cycles: The source's phase, shape ``(time,)``.
        harmonics: How many to measure.

    Returns:
        Shape ``(channels, harmonics)``: the median over stretches of a few dozen cycles, so crossings count little.
    """
    span = len(cycles) * _LEVEL_CYCLES / float(cycles[-1] - cycles[0])
    span = max(2, min(round(span), len(cycles)))
    taper = torch.hann_window(span, device=cycles.device, dtype=cycles.dtype)
    stretches = (signal[:, None] * _phasors(cycles, harmonics).conj()).unfold(-1, span, span // 2)
    return 2 * (stretches * taper).sum(-1).abs().median(-1).values / taper.sum()


def footprint(cycles: Tensor, levels: Tensor, stft: Stft, bins: int) -> Tensor:
    """The power that a source puts into each cell, smear of its changing rate included.

    Args:
        cycles: The source's phase on the spectrogram's clock, shape ``(time,)``.
        levels: Amplitudes, shape ``(channels, harmonics)``.
        stft: The transform.
        bins: How many of the lowest bins are wanted.

    Returns:
        Shape ``(channels, bins, frames)``.
    """
    speed = torch.gradient(cycles)[0]
    power = cycles.new_zeros(len(levels), bins, len(cycles) // stft.hop + 1)
    for order, level in enumerate(levels.T, 1):
        wave = torch.cos(2 * math.pi * order * cycles) * (order * speed < 0.5)
        power += level[:, None, None] ** 2 * stft(wave)[:bins].abs().square()
    return power


def visible_cells(cells: Tensor, interference: Tensor) -> Tensor:
    """Hide a cell where the other sources put more power into it than its bin varies by when left alone.

    Below that level the cell is a better guess than anything painted over it.

    Args:
        cells: Complex, shape ``(bins, frames)``.
        interference: The other sources' footprints, same shape.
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


def _phasors(cycles: Tensor, harmonics: int) -> Tensor:
    """Unit phasors of shape ``(harmonics, time)``, zero wherever the harmonic is above Nyquist."""
    orders = torch.arange(1, harmonics + 1, device=cycles.device)[:, None]
    return torch.exp(2j * math.pi * orders * cycles) * (orders * torch.gradient(cycles)[0] < 0.5)
