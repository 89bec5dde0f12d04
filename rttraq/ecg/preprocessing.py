"""Leads at the working rate, without gaps, baseline or mains."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.ecg.filters import RATE_HZ, moving_max, moving_sum, samples
from rttraq.streaming import State, forward_fill, joined, output_positions, trailing_mean

_BAND_HZ = (3.0, 100.0)  # a faint fetus has much of its evidence at the low end
_STUCK_S = 0.4
_BRIDGED = samples(0.04)  # a clipped R wave is shorter
_MAINS_HZ = (50, 60, 100, 120)
_MAINS_PROMINENCE = 6.0
_NOTCH_HZ, _AROUND_HZ = 1.0, 5.0  # half the notch's width, and that of the band that a line must stand above
_ORDER = 3


class Resampler(nn.Module):
    """Turns blocks ``(..., time)`` at ``fs`` into float64 blocks at the working rate, NaN where missing or stuck.

    Two running means and a straight line do, since a narrow band-pass follows. The trackers' `FrontEnd` costs several
    times as much at 1 kHz, and takes the rest between two beats of a coarse ECG for a stuck sensor.

    Attributes:
        lag_s: Output k is the signal this long before ``k / 250`` seconds, and uses no later sample than that time.
    """

    def __init__(self, fs: float) -> None:
        super().__init__()
        self.fs, self.span, self.stuck = fs, max(1, round(fs / RATE_HZ)), math.ceil(_STUCK_S * fs)
        self.lag_s = self.span / fs

    def initial_state(self, *shape: int) -> State:
        history = torch.full((*shape, self.stuck + 2 * self.span), torch.nan, dtype=torch.float64)
        return {"count": torch.tensor(0), "history": history}

    def forward(self, block: Tensor, state: State) -> tuple[Tensor, State]:
        count, size = int(state["count"]), block.shape[-1]
        both, history = joined(state["history"], block.double().where(block.isfinite(), torch.nan))
        smooth = both[..., self.stuck + 1 :]
        for _ in range(2 if self.span > 1 else 0):
            smooth = trailing_mean(smooth, self.span)
        changes = (both.diff() != 0).cumsum(-1)
        smooth = smooth.where((changes[..., self.stuck :] > changes[..., : -self.stuck])[..., -size - 1 :], torch.nan)
        at = output_positions(count, block, self.fs, RATE_HZ) - count
        before = (at + 1e-6).floor().clamp(0, max(0, size - 1)).long()
        output = smooth[..., before].lerp(smooth[..., before + 1], at - before)
        return output, {"count": state["count"] + size, "history": history}


def split_ppg(channels: Tensor, has_ppg: bool) -> tuple[Tensor, Tensor | None]:
    """From ``(streams, channels, time)``, the leads, and the PPG that may follow them."""
    return (channels[:, :-1], channels[:, -1]) if has_ppg else (channels, None)


def valid_samples(ecg: Tensor) -> Tensor:
    """Where ``(..., time)`` is away from every gap that is too long to bridge."""
    return moving_sum(ecg.isnan().long(), samples(0.08)) <= _BRIDGED


def cleaned(ecg: Tensor, fs: float) -> tuple[Tensor, Tensor]:
    """The leads without baseline or mains, and what is valid. ``fs`` is the rate that they had before resampling."""
    # Near half the sampling rate, resampling leaves images that keep step with the samples.
    valid, band_hz = valid_samples(ecg), (_BAND_HZ[0], min(_BAND_HZ[1], 0.36 * fs))
    return band_passed(ecg, valid, [band_hz], notch=True)[0], valid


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
