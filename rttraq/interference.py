"""What the oximeter cancels with an accelerometer and with the other detectors, keeping the ratio of the wavelengths.

Windows have shape ``(..., detectors, wavelengths, samples)`` at `FS`. Their masks lack the axis of the wavelengths.
"""

import math

import torch
from torch import Tensor

from rttraq.beams import MOTION_RIDGE, delays, mvdr_weights, scaled_motion
from rttraq.filters import running_mean
from rttraq.joint.preprocessing import FS, detrend, pre_emphasis, project_out

# All of these are tuned.
_HARMONICS = 4
_LOADING, _CLEAR, _CLEAR_LOADING, _EXCLUDED = 0.02, 0.3, 0.3, 1e6


def cancel(windows: Tensor, valid: Tensor, model: Tensor, motion: Tensor | None) -> Tensor:
    """Project out each detector's ``model``, and with it delayed copies of an accelerometer.

    The windows are pre-emphasised, and ``motion``, shape ``(..., axes, samples + 1)``, is raw.
    """
    windows = project_out(model, windows)
    if motion is None:
        return windows
    known = motion.isfinite().to(windows)
    motion = motion.nan_to_num(0, 0, 0)
    axes, power = detrend(*pre_emphasis(motion, known))
    rows = delays(scaled_motion(axes, power[..., 0], motion.sum(-1) / known.sum(-1).clamp(min=1)))
    return project_out(project_out(model, rows[..., None, :, :] * valid[..., None, :]), windows, MOTION_RIDGE)


def combine_detectors(windows: Tensor, valid: Tensor, steering: Tensor, cycles: Tensor) -> Tensor:
    """One detector's worth of a faint, deep pulse, shape ``(..., 1, wavelengths, samples)``, at about unit power.

    All wavelengths get the same `mvdr_weights`, so an error in the steering costs signal and does not bend the ratio.
    Where the pulse is clear without help, the covariance is loaded until each detector counts by its noise alone.

    Args:
        windows: Without the strong pulse, each detector in its own unit.
        valid: Their mask.
        steering: The pulse's share of each detector in those units, shape ``(..., detectors)``.
        cycles: The pulse's phase, shape ``(..., samples)``.
    """
    share = valid.mean(-1)
    windows = windows * burst_gain(windows, valid)[..., None, None, :]
    rest = project_out(_pulse_rows(cycles), windows.flatten(-3, -2)).view_as(windows).flatten(-2)
    covariance = rest @ rest.mT / rest.shape[-1]
    noise = covariance.diagonal(0, -2, -1) + 1e-12
    repeating = windows.square().mean((-2, -1)) / noise
    least = repeating.where(share > 0, torch.inf).amin(-1, keepdim=True).clamp(min=1)
    clear = (repeating.amax(-1, keepdim=True) - least - _CLEAR).clamp(min=0)
    loading = noise * (_LOADING + _CLEAR_LOADING * clear)
    loading = loading + _EXCLUDED * (share.amax(-1, keepdim=True) - share) ** 4 * noise.mean(-1, keepdim=True)
    weights = mvdr_weights(covariance + loading.diag_embed(), steering + 1e-9)
    beam = (weights[..., None, None] * windows).sum(-3, keepdim=True)
    return beam * (beam.square().mean((-2, -1), keepdim=True) + 1e-30).rsqrt()


def burst_gain(windows: Tensor, valid: Tensor) -> Tensor:
    """One gain for all channels that turns down bursts, shape ``(..., samples)``."""
    power = running_mean(windows.square().sum(-2), FS + 1)
    usual = power.where(valid > 0, torch.nan).nanmedian(-1, keepdim=True).values.nan_to_num(1) + 1e-30
    return 1 / ((power / usual * valid).sum(-2) / valid.sum(-2).clamp(min=1)).clamp(min=1)


def _pulse_rows(cycles: Tensor) -> Tensor:
    """Harmonics whose size may change evenly over the window."""
    angles = 2 * math.pi * torch.arange(1, _HARMONICS + 1).to(cycles)[:, None] * cycles[..., None, :]
    rows = torch.cat([angles.cos(), angles.sin()], -2)
    return torch.cat([rows, rows * torch.linspace(-1, 1, cycles.shape[-1]).to(cycles) * math.sqrt(3)], -2)
