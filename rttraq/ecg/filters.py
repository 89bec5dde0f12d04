"""Peaks and scales within a window of ECG. Nothing here has a state, and time is always the last axis."""

import torch
import torch.nn.functional as F
from torch import Tensor

RATE_HZ = 250
"""The working rate, which is the thesis's."""

TINY = 1e-30


def samples(seconds: float) -> int:
    """A time at the working rate."""
    return round(seconds * RATE_HZ)


def moving_sum(signal: Tensor, reach: int) -> Tensor:
    """The sum of the samples within ``reach`` of each."""
    sums = F.pad(signal, (reach + 1, reach)).cumsum(-1)
    return sums[..., 2 * reach + 1 :] - sums[..., : signal.shape[-1]]


def moving_max(signal: Tensor, reach: int) -> Tensor:
    """The highest sample within ``reach`` of each, by doubling the span."""
    highest, span, width = F.pad(signal, (reach, reach), value=-torch.inf), 1, 2 * reach + 1
    while span < width:
        step = min(span, width - span)
        highest, span = torch.maximum(highest[..., step:], highest[..., :-step]), span + step
    return highest


def peaks(score: Tensor, reach: int, least: float | Tensor) -> Tensor:
    """Mark the samples above ``least`` that are the highest within ``reach``. Of a flat top, the first counts."""
    return (score == moving_max(score, reach)) & (score > least) & (score > F.pad(score, (1, -1), value=-torch.inf))


def robust_scale(rows: Tensor, valid: Tensor) -> Tensor:
    """The median size of each row's valid samples, shape ``(..., 1)``. It is 1 for a row that has none."""
    median = rows.abs().where(valid, torch.nan)[..., ::4].nanmedian(-1, keepdim=True).values.nan_to_num(0)
    scale = median + 1e-3 * rows.std(-1, keepdim=True)
    return scale.where(scale > 0, 1)
