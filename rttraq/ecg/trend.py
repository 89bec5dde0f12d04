"""Lullaby's periodic trend: the period and the anchor for which most peaks lie near whole multiples."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.ecg.filters import RATE_HZ, peaks, ramp, samples
from rttraq.ecg.windowed import require_band

_PERIOD_STEP = 0.008  # of its logarithm
_CANDIDATES = 16
_TOLERANCE = samples(0.045)
_HEIGHTS = (1.0, 5.0)  # tuned: from a peak that counts for nothing to one that counts as a whole beat
_EMPTY_SLOT = 0.3  # tuned; without this cost, twice the rate would score as well


class Trends(NamedTuple):
    """For each period, shape ``(..., periods)``: the best anchor's place, and its score in beats."""

    anchor: Tensor
    score: Tensor


def closeness(difference: Tensor, period: Tensor) -> Tensor:
    """1 where a time difference is a whole number of periods, falling to 0 at 45 ms from one. Both are in samples."""
    cycles = difference / period
    return (1 - ((cycles - cycles.round()) * (period / _TOLERANCE)).square()).clamp(min=0)


class TrendSearch(nn.Module):
    """Scores every period against the time differences of all pairs of a window's highest peaks.

    Args:
        band_bpm: The slowest and the fastest rate.
        length: Samples in a window.
    """

    periods: Tensor
    table: Tensor

    def __init__(self, band_bpm: Sequence[float], length: int) -> None:
        super().__init__()
        require_band(band_bpm)
        longest, shortest = (math.log(60 * RATE_HZ / bpm) for bpm in band_bpm)
        self.register_buffer("periods", torch.arange(shortest, longest, _PERIOD_STEP).exp(), persistent=False)
        # Differences are whole samples, so a table of them all spares the arithmetic on periods by pairs.
        self.register_buffer("table", closeness(torch.arange(length)[:, None], self.periods), persistent=False)

    def forward(self, heights: Tensor, valid_count: Tensor) -> Trends:
        """Search windows.

        Args:
            heights: Shape ``(..., length)``, in standard deviations of the noise.
            valid_count: The valid samples, shape ``(..., 1)``. Each period in them is a slot that wants a peak.
        """
        height, place = (heights * peaks(heights, 3 * _TOLERANCE // 2, 0)).topk(_CANDIDATES)
        differences = (place[..., None] - place[..., None, :]).abs().flatten(0, -2)
        weights = ramp(height, *_HEIGHTS).to(self.table)[..., None, :].expand(*place.shape, -1).flatten(0, -2)
        sums = F.embedding_bag(differences, self.table, mode="sum", per_sample_weights=weights)
        score, anchor = sums.unflatten(0, place.shape).max(-2)
        return Trends(place.gather(-1, anchor), score - _EMPTY_SLOT * valid_count / self.periods)
