"""How long the mother's pulse takes from her ECG's waves to the PPG: table 9 of Fok's thesis."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from dqpp.ecg.morphology import cut, trimmed_mean
from dqpp.ecg.preprocessing import band_pass, spline_read
from dqpp.recording import Floats, Recording, interpolate_gaps
from synth import find_beats

_RATE_HZ = 500  # at which the waves are timed
_LAGS_S = np.arange(0, 1, 0.01)
_TOLERANCE_S = 0.05
_MIN_PAIRS = 5
_OVER_CHANCE = 2.0
_RISE_S = np.arange(0, 0.4, 0.002)
_WAVE_REACHES_S = (0.016, 0.03, 0.04)  # how far a beat's Q, R and T may lie from the template's
_BEFORE, _AFTER = round(0.15 * _RATE_HZ), round(0.5 * _RATE_HZ)


@dataclass(frozen=True, kw_only=True)
class Delay:
    """The time from a wave of the ECG to a point of the same beat's pulse. It is negative if the point comes first.

    Attributes:
        wave: ``Q``, ``R`` or ``T``.
        point: ``onset`` or ``systolic``.
        mean_ms: Over the beats that have a pulse.
        std_ms: Their standard deviation.
        beats: Their number.
    """

    wave: str
    point: str
    mean_ms: float
    std_ms: float
    beats: int


def measure_delays(ecg: Recording, ppg: Recording, beats_s: Floats) -> tuple[Delay, ...]:
    """Six delays, or none if no pulses follow the beats. ``beats_s`` is on the recordings' common clock."""
    onsets_s, peaks_s = _pulses(ppg)
    if min(len(onsets_s), len(beats_s)) < _MIN_PAIRS:
        return ()
    pulse, paired = _pair(beats_s, onsets_s)
    paired &= np.isfinite(ecg.data[:, np.searchsorted(ecg.time_s[:-1], beats_s)]).any(0)
    if paired.sum() < _MIN_PAIRS:
        return ()
    delays = []
    for wave, wave_s in _waves(ecg, beats_s[paired]).items():
        for point, point_s in (("onset", onsets_s), ("systolic", peaks_s)):
            ms = 1000 * (point_s[pulse[paired]] - wave_s)
            mean_ms, std_ms = round(float(ms.mean()), 1), round(float(ms.std()), 1)
            delays.append(Delay(wave=wave, point=point, mean_ms=mean_ms, std_ms=std_ms, beats=len(ms)))
    return tuple(delays)


def _pulses(ppg: Recording) -> tuple[Floats, Floats]:
    """The times of the onsets and of the systolic peaks."""
    filled = interpolate_gaps(ppg.data)[0]
    smooth = band_pass(filled, 0.5, min(8, 0.4 * ppg.fs), ppg.fs)
    slope = np.diff(smooth)
    sign = 1 if np.quantile(slope, (0.03, 0.97)).sum() > 0 else -1  # raw light falls with each pulse
    try:
        onsets_s = ppg.start_s + find_beats(sign * filled, ppg.fs)
    except ValueError:  # it holds too few beats
        return np.zeros(0), np.zeros(0)
    rises_s = onsets_s[:, None] + _RISE_S
    rises = sign * CubicSpline(ppg.time_s, smooth, extrapolate=False)(rises_s)
    whole = np.isfinite(rises + np.interp(rises_s, ppg.time_s, ppg.data[0])).all(1)
    rises[rises_s > np.r_[onsets_s[1:], np.inf][:, None]] = -np.inf
    return onsets_s[whole], onsets_s[whole] + _RISE_S[rises[whole].argmax(1)]


def _pair(beats_s: Floats, onsets_s: Floats) -> tuple[np.ndarray, np.ndarray]:
    """Each beat's pulse at the lag that most agree on, and whether it has one there."""

    def nearest(lag_s: float) -> tuple[np.ndarray, Floats]:
        pulse = np.searchsorted((onsets_s[1:] + onsets_s[:-1]) / 2, beats_s + lag_s)
        return pulse, onsets_s[pulse] - beats_s - lag_s

    counts = np.array([np.sum(np.abs(nearest(lag_s)[1]) < _TOLERANCE_S) for lag_s in _LAGS_S])
    # A steady rhythm agrees as well with the next beat's pulse, so the first good lag is the one.
    lag_s = _LAGS_S[np.argmax(counts >= 0.9 * counts.max())]
    if counts.max() <= _OVER_CHANCE * counts.mean():
        return nearest(lag_s)[0], np.zeros(len(beats_s), bool)
    errors_s = nearest(lag_s)[1]
    pulse, errors_s = nearest(lag_s + np.median(errors_s[np.abs(errors_s) < 2 * _TOLERANCE_S]))
    return pulse, np.abs(errors_s) < 2 * _TOLERANCE_S


def _waves(ecg: Recording, beats_s: Floats) -> dict[str, Floats]:
    """The times of each beat's Q, R and T, in the lead where she is clearest. R is the largest deflection."""
    at = np.arange(int(ecg.data.shape[1] * _RATE_HZ / ecg.fs)) * ecg.fs / _RATE_HZ
    beats = ((beats_s - ecg.start_s) * _RATE_HZ).round().astype(np.int64).clip(0, len(at) - 1)
    leads = spline_read(band_pass(interpolate_gaps(ecg.data), 0.7, 35, ecg.fs), at)
    complexes = cut(leads, beats, _BEFORE, _AFTER)
    templates = trimmed_mean(complexes)
    lead = np.argmax(np.ptp(templates, axis=1) / (np.abs(complexes - templates).mean((0, 2)) + 1e-30))
    template = templates[lead] - np.median(templates[lead])

    def span(middle: int, start_s: float, end_s: float) -> np.ndarray:
        return (middle + np.arange(round(start_s * _RATE_HZ), round(end_s * _RATE_HZ))).clip(0, len(template) - 1)

    def extreme(within: np.ndarray, height: Floats) -> int:
        return int(within[height[within].argmax()])

    r = extreme(span(_BEFORE, -0.05, 0.05), np.abs(template))
    q = extreme(span(r, -0.07, 0), -np.sign(template[r]) * template)
    t = extreme(span(r, 0.14, max(0.2, min(0.45, 0.6 * float(np.median(np.diff(beats_s)))))), np.abs(template))
    times_s, signs = {}, (-template[r], template[r], template[t])
    for wave, middle, signed, reach_s in zip("QRT", (q, r, t), signs, _WAVE_REACHES_S, strict=True):
        within = span(middle, -reach_s, reach_s)
        place = within[(np.sign(signed) * complexes[:, lead, within]).argmax(1)]
        times_s[wave] = ecg.start_s + (beats + place - _BEFORE) / _RATE_HZ
    return times_s
