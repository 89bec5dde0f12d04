"""Leads at one working rate, without gaps, baseline or mains."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates, maximum_filter1d
from scipy.signal import butter, filtfilt, iirnotch, resample_poly, sosfiltfilt, welch

from dqpp.errors import InputError
from dqpp.recording import Floats, interpolate_gaps, runs
from rttraq.ecg.preprocessing import BAND_HZ, top_hz
from rttraq.ecg.windowed import LOWEST_FS

RATE_HZ = 500
"""The working rate, to within a thousandth. It aligns maternal complexes well enough to subtract them."""

Mask = NDArray[np.bool_]

_MAINS_HZ = (50, 60, 100, 120)
_MAINS_PROMINENCE = 4.0
_NOTCH_WIDTH_HZ = 2.0
_BRIDGED_S = 0.04  # a clipped R wave is shorter
_STUCK_S = 0.5
_IDLE_LEVELS, _GLITCHES = 8, 0.002


class Leads(NamedTuple):
    """Samples and where they mean nothing, both ``(leads, time)``, and their exact rate and band's end in Hz."""

    data: Floats
    damaged: Mask
    fs: float
    top_hz: float = BAND_HZ[1]


def damage(data: Floats, fs: float) -> Mask:
    """Where ``(leads, time)`` is missing for longer than a straight line can bridge, or stuck at one value."""
    damaged = np.zeros(data.shape, bool)
    for marks, lead in zip(damaged, data, strict=True):
        for mask, shortest_s in ((np.isnan(lead), _BRIDGED_S), (np.diff(lead, prepend=np.nan) == 0, _STUCK_S)):
            spans = runs(mask)
            for start, end in spans[spans[:, 1] - spans[:, 0] > shortest_s * fs]:
                marks[start:end] = True
    return damaged


def require_rate(fs: float) -> None:
    """Refuse a sampling rate at which a fetal QRS complex falls between the samples."""
    if fs < LOWEST_FS:
        raise InputError(f"{fs:g} Hz is too slow for a fetal ECG. Give at least {LOWEST_FS} Hz, and check fs.")


def is_idle(lead: Floats) -> bool:
    """Scaled up to a lead's size, the flicker of a converter's last bits would pass for the clearest of beats."""
    known = np.sort(lead[np.isfinite(lead)])
    glitches = int(_GLITCHES * len(known))
    return bool(np.count_nonzero(np.diff(known[glitches : len(known) - glitches])) < _IDLE_LEVELS)


def clean(data: Floats, damaged: Mask, fs: float) -> Leads:
    """Bring ``(leads, time)``, with NaN in gaps and with its `damage`, to the working rate and band."""
    ratio = Fraction(RATE_HZ / fs).limit_denominator(max(100, round(fs / 5)))
    leads = interpolate_gaps(np.where(damaged, np.nan, data))
    leads = resample_poly(leads - leads.mean(1, keepdims=True), ratio.numerator, ratio.denominator, 1, padtype="line")
    rate_hz = float(fs * ratio)
    leads = _notch_mains(band_pass(leads, *BAND_HZ), rate_hz)
    nearest = (np.arange(leads.shape[1]) * fs / rate_hz).astype(int).clip(max=data.shape[1] - 1)
    damaged = maximum_filter1d(damaged[:, nearest], 11, axis=1)
    return Leads(leads * ~damaged, damaged, rate_hz, top_hz(fs))


def band_pass(signal: Floats, low_hz: float, high_hz: float, fs: float = RATE_HZ) -> Floats:
    """Filter ``(..., time)`` forwards and backwards, so that no wave moves."""
    sections = butter(3, (low_hz, high_hz), "bandpass", fs=fs, output="sos")
    return sosfiltfilt(sections, signal, padtype="even", padlen=min(signal.shape[-1] - 1, round(fs / low_hz)))


def spline_read(leads: Floats, at: Floats) -> Floats:
    """Read ``(leads, time)`` at fractional sample numbers, by cubic splines. NaN stays NaN."""
    nearest = at.round().astype(int).clip(0, leads.shape[1] - 1)
    read = np.array([map_coordinates(lead, at[None], mode="nearest") for lead in interpolate_gaps(leads)])
    return np.where(np.isnan(leads[:, nearest]), np.nan, read)


def _notch_mains(leads: Floats, fs: float) -> Floats:
    """Notch only the lines that are there, since a notch rings after each QRS complex.

    All leads get the same filter: a difference between them would keep the mother from cancelling across leads.
    """
    hertz, power = welch(leads, fs, nperseg=2 * RATE_HZ)
    for mains_hz in _MAINS_HZ:
        away = np.abs(hertz - mains_hz)
        if (power[:, away < 1].max(1) > _MAINS_PROMINENCE * np.median(power[:, away < 6], 1)).any():
            leads = filtfilt(*iirnotch(mains_hz, mains_hz / _NOTCH_WIDTH_HZ, fs), leads, method="gust", irlen=RATE_HZ)
    return leads
