"""Checks of leads, and a filter and an interpolation that work at the recording's own rate."""

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.signal import butter, sosfiltfilt

from dqpp.errors import InputError
from dqpp.recording import Floats, interpolate_gaps
from rttraq.ecg.windowed import LOWEST_FS

_IDLE_LEVELS, _GLITCHES = 8, 0.002


def require_rate(fs: float) -> None:
    """Refuse a sampling rate at which a fetal QRS complex falls between the samples."""
    if fs < LOWEST_FS:
        raise InputError(f"{fs:g} Hz is too slow for a fetal ECG. Give at least {LOWEST_FS} Hz, and check fs.")


def is_idle(lead: Floats) -> bool:
    """Scaled up to a lead's size, the flicker of a converter's last bits would pass for the clearest of beats."""
    known = np.sort(lead[np.isfinite(lead)])
    glitches = int(_GLITCHES * len(known))
    return bool(np.count_nonzero(np.diff(known[glitches : len(known) - glitches])) < _IDLE_LEVELS)


def band_pass(signal: Floats, low_hz: float, high_hz: float, fs: float) -> Floats:
    """Filter ``(..., time)`` forwards and backwards, so that no wave moves."""
    sections = butter(3, (low_hz, high_hz), "bandpass", fs=fs, output="sos")
    return sosfiltfilt(sections, signal, padtype="even", padlen=min(signal.shape[-1] - 1, round(fs / low_hz)))


def spline_read(leads: Floats, at: Floats) -> Floats:
    """Read ``(leads, time)`` at fractional sample numbers, by cubic splines. NaN stays NaN."""
    nearest = at.round().astype(int).clip(0, leads.shape[1] - 1)
    read = np.array([map_coordinates(lead, at[None], mode="nearest") for lead in interpolate_gaps(leads)])
    return np.where(np.isnan(leads[:, nearest]), np.nan, read)
