"""What a maternal PPG says about where her QRS complexes are. Signals are ``(streams, time)`` at the working rate."""

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.ecg.epochs import Epochs
from rttraq.ecg.filters import RATE_HZ, TINY, moving_max, moving_sum, peaks, samples
from rttraq.filters import correlate, ramp
from rttraq.streaming import forward_fill

LAGS = samples(1.0)
"""A pulse's steepest rise is looked for in this many samples after its QRS complex."""

SURE_FIT = 0.75
"""Beats that fit their template so well teach the lag."""

_SMOOTHING, _JITTER = samples(0.03), samples(0.03)
_REFRACTORY, _SHAPE = samples(0.28), samples(0.3)
_LIKENESS = 0.85  # tuned
_FOR, _AGAINST = 1.1, 0.5  # tuned


def upstrokes(ppg: Tensor) -> Tensor:
    """Mark the steepest rise of each pulse that is like the others in shape and size. Either polarity will do."""
    slope = correlate(F.pad(forward_fill(ppg, backfill=True).diff(), (1, 0)), _bell(_SMOOTHING, ppg))
    height = moving_max(slope.abs(), samples(0.8))
    slope = slope * ((slope / (height + TINY)) ** 3).sum(-1, keepdim=True).sign()  # a pulse rises faster than it falls
    pulses = Epochs.at(peaks(slope, _REFRACTORY, 0.4 * height), ppg.shape[-1] // _REFRACTORY + 1)
    shapes, broken = pulses.cut(torch.stack([slope, ppg.isnan().to(slope)], 1), _SHAPE).unbind(1)
    pulses = pulses._replace(real=pulses.real & (broken.sum(-1) == 0))
    usual = pulses.median(slope[:, None], _SHAPE)
    product, norm = (shapes * usual).sum(-1), usual.square().sum(-1) + TINY
    alike = product > _LIKENESS * (norm * shapes.square().sum(-1)).sqrt()
    valid = pulses.real & alike & (product > 0.3 * norm) & (product < 3 * norm)
    # Motion makes a lone likeness now and then, but seldom two in a row.
    valid = valid & (F.pad(valid, (1, -1)) | F.pad(valid, (-1, 1)))
    return torch.zeros_like(slope).scatter_add(-1, pulses.places, valid.to(slope)) > 0


def coincidences(beats: Tensor, pulses: Tensor) -> Tensor:
    """For each of `LAGS`, how many of the marked beats a marked pulse follows by about that lag."""
    size = beats.shape[-1] + LAGS
    near = correlate(pulses.double(), _bell(_JITTER, pulses))
    return torch.fft.irfft(torch.fft.rfft(near, size) * torch.fft.rfft(beats.double(), size).conj(), size)[..., :LAGS]


def support(pulses: Tensor, agreement: Tensor, beats: Tensor) -> Tensor:
    """What to add to the ECG's own fit, which is 1 for a perfect beat.

    It is positive where a pulse says that a beat was, negative between pulses that follow each other closely, and
    zero where the PPG is not valid or has not been seen to follow the ECG. The ``agreement`` is the `coincidences` of
    so many sure ``beats``, shape ``(streams, 1)``, with the `upstrokes`.
    """
    length = pulses.shape[-1]
    place = torch.arange(length, device=pulses.device)
    best, lag = agreement.max(-1, keepdim=True)
    # An unrelated pulse agrees equally at all lags.
    trust = ramp(best / (beats + 8), 0.15, 0.3) * ramp(best / (agreement.mean(-1, keepdim=True) + TINY), 2.5, 4)
    expected = F.pad(pulses, (0, LAGS)).gather(-1, place + lag)
    previous = place.where(expected, -length).cummax(-1).values
    following = place.where(expected, 2 * length).flip(-1).cummin(-1).values.flip(-1)
    gap = following - previous
    usual = gap.double().where((gap > 0) & (gap < length), torch.nan).nanquantile(0.4, -1, keepdim=True)
    covered = (gap < (1.4 * usual).clamp(max=2 * RATE_HZ)) | (moving_sum(expected.long(), 2 * _JITTER) > 0)
    return trust * (_FOR * correlate(expected.double(), _bell(_JITTER, pulses)) - _AGAINST * covered)


def _bell(width: int, like: Tensor) -> Tensor:
    lag = torch.arange(-3 * width, 3 * width + 1, dtype=torch.float64, device=like.device)
    return torch.exp(-0.5 * (lag / width) ** 2)
