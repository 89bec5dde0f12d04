"""A window of leads without gaps, baseline or mains, in several bands."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.ecg.filters import RATE_HZ, moving_max, samples
from rttraq.streaming import forward_fill

BAND_HZ = (3.0, 100.0)
"""What the leads are filtered to. A faint fetus has much of its evidence at the low end."""

_MAINS_HZ = (50, 60, 100, 120)
_MAINS_PROMINENCE = 6.0
_NOTCH_HZ, _AROUND_HZ = 1.0, 5.0  # half the notch's width, and that of the band that a line must stand above
_ORDER = 3


def top_hz(fs: float) -> float:
    """Where the band ends. Near half the sampling rate, resampling leaves images that keep step with the samples."""
    return min(BAND_HZ[1], 0.36 * fs)


def band_passed(leads: Tensor, valid: Tensor, bands_hz: Sequence[tuple[float, float]], notch: bool = False) -> Tensor:
    """From ``(streams, leads, time)`` with NaN in gaps, that for each band. No wave moves, and gaps are zero."""
    length = leads.shape[-1]
    size = -(-(length + samples(0.2)) // 256) * 256
    # Filtered by its slope, a lead has no step at the window's ends, nor where it comes back at another level.
    filled = forward_fill(leads, backfill=True) if leads.isnan().any() else leads
    slope = F.pad(filled.diff(), (1, 0)) * valid
    spectrum = torch.fft.rfft(slope, size)[..., 1:]
    hertz = torch.fft.rfftfreq(size, 1 / RATE_HZ).to(leads)[1:]
    low, high = leads.new_tensor(bands_hz).T[..., None, None]
    gains = 1 / (1 + ((hertz - low * high / hertz) / (high - low)) ** (2 * _ORDER))
    if notch:
        gains = gains * _notches(spectrum, hertz)
    integral = torch.complex(torch.full_like(hertz, 0.5), -0.5 / torch.tan(math.pi * hertz / RATE_HZ))
    return torch.fft.irfft(F.pad(spectrum * (gains * integral)[:, :, None], (1, 0)), size)[..., :length] * valid


def _notches(spectrum: Tensor, hertz: Tensor) -> Tensor:
    """A gain that stops only the lines that are there, since a notch rings after each QRS complex.

    All leads get the same: a difference between them would keep the mother from cancelling across leads.
    """
    step_hz = RATE_HZ / 2 / len(hertz)
    reach = round(_AROUND_HZ / step_hz)
    bins = torch.tensor([round(mains_hz / step_hz) - 1 for mains_hz in _MAINS_HZ], device=hertz.device)
    power = F.pad(spectrum, (reach, reach)).unfold(-1, 2 * reach + 1, 1)[:, :, bins].abs().square()
    # Her harmonics are lines too, so the mains must stand above those.
    prominence = (power / (moving_max(power, 8).median(-1, keepdim=True).values + 1e-300)).amax(1)
    near = round(_NOTCH_HZ / step_hz)
    highest, offset = prominence[..., reach - near : reach + near + 1].max(-1)
    lines_hz = hertz[bins + offset - near].where(highest > _MAINS_PROMINENCE, torch.inf)
    return (1 - torch.exp(-((hertz - lines_hz[..., None]) / _NOTCH_HZ).square().clamp(max=50))).square().prod(1)
