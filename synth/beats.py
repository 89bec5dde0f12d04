"""Beats taken from a recording of one source, such as a finger PPG."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.ndimage import maximum_filter1d
from scipy.signal import find_peaks

from synth.arrays import Array
from synth.checks import finite_array, require_positive
from synth.contours import Trace, integrate, read_trace
from synth.filters import lowpass
from synth.periods import read_wavetable
from synth.shapes import POINTS, shape_table

PULSE_RANGE_BPM = (35.0, 220.0)


def find_beats(recording: ArrayLike, fs: float, range_bpm: tuple[float, float] = PULSE_RANGE_BPM) -> Array:
    """Find the foot of each beat: where the tangent of its steepest rise meets the level of the trough before it.

    Args:
        recording: Shape ``(time,)``. Beats must point up, as on a monitor, so negate raw light.
        fs: Sampling rate in Hz.
        range_bpm: The slowest and the fastest rate to expect. For breaths, try ``(5, 40)``.

    Returns:
        Times in seconds, shape ``(beats,)``, rising.

    Example:
        >>> np.diff(find_beats(synth.from_periods(synth.pulse_shape(), [0.8] * 5, [1] * 5, fs=100), fs=100)).round(1)
        array([0.8, 0.8, 0.8])
    """
    signal = finite_array("recording", recording)
    slowest_hz, fastest_hz = _range_hz(range_bpm, fs)
    if len(signal) < 3 * fs / fastest_hz or not np.ptp(signal):
        raise ValueError("The recording is flat or too short to hold beats. Give a stretch with several clear ones.")
    smooth = lowpass(signal, fs, 2 * fastest_hz, order=2) - lowpass(signal, fs, slowest_hz / 2, order=2)
    slope = np.gradient(smooth)
    # The reflected wave rises too, but far less steeply than a beat within reach. The floor is for stretches of
    # lost signal, where the steepest rise within reach is only ripple.
    steepest = maximum_filter1d(slope, math.ceil(fs / slowest_hz))
    threshold = np.maximum(0.45 * steepest, 0.1 * np.quantile(steepest, 0.75))
    rises = find_peaks(slope, height=threshold, distance=0.9 * fs / fastest_hz)[0]
    if len(rises) >= 3:
        # Two rises within half the usual period are one beat.
        rises = find_peaks(slope, height=threshold, distance=max(1, 0.5 * np.median(np.diff(rises))))[0]

    falling = np.flatnonzero(slope <= 0)
    before = np.searchsorted(falling, rises) - 1
    # A rise with no trough of its own began before the recording, or is a shoulder of the previous rise.
    has_trough = np.diff(before, prepend=-1) > 0
    rises, troughs = rises[has_trough], falling[before[has_trough]]
    feet = np.maximum(rises - (smooth[rises] - smooth[troughs]) / slope[rises], troughs)
    if len(feet) < 3:
        raise ValueError(f"Found only {len(feet)} beats in the recording. Give a longer one, or check range_bpm.")
    return feet / fs


def cut_beats(recording: ArrayLike, fs: float, range_bpm: tuple[float, float] = PULSE_RANGE_BPM) -> Array:
    """Cut a recording into beats, foot to foot, and stretch them to one length. Arguments as for :func:`find_beats`.

    Each beat keeps its height and loses the straight line between its feet, so that any two join up. Stretches that
    last over 1.75 times the median beat, such as a dropout or two beats taken for one, are left out.

    Returns:
        Shape ``(beats, 256)``, in the recording's units and order.
    """
    feet_s = find_beats(recording, fs, range_bpm)
    signal = np.asarray(recording, dtype=np.float64)
    durations_s = np.diff(feet_s)
    kept = durations_s <= 1.75 * np.median(durations_s)
    share = np.linspace(0, 1, POINTS + 1)
    beats = CubicSpline(np.arange(len(signal)) / fs, signal)(feet_s[:-1][kept, None] + durations_s[kept, None] * share)
    return (beats - beats[:, :1] * (1 - share) - beats[:, -1:] * share)[:, :-1]


def mean_shape(recording: ArrayLike, fs: float, range_bpm: tuple[float, float] = PULSE_RANGE_BPM) -> Array:
    """The mean of a recording's beats, without the fifth least like the rest. Arguments as for :func:`find_beats`.

    Returns:
        Shape ``(256,)``, in the recording's units.
    """
    beats = cut_beats(recording, fs, range_bpm)
    distance = np.linalg.norm(beats - np.median(beats, axis=0), axis=1)
    return beats[distance <= np.quantile(distance, 0.8)].mean(axis=0)


def retime(beats: ArrayLike, trace: Trace, fs: float) -> Array:
    """Play beats one by one at a given rate, starting again after the last. Nothing is filtered or centred.

    Args:
        beats: Shape ``(beats, points)`` as from :func:`cut_beats`, or one shape, ``(points,)``.
        trace: The rate to follow.
        fs: Sampling rate of the result in Hz.

    Returns:
        Shape ``(time,)``, from 0 s, where the first beat starts, to the trace's end.
    """
    require_positive(fs=fs)
    end_s = np.asarray(trace.times_s)[-1]
    rate_bpm = read_trace(trace, np.arange(max(1, round(end_s * fs))) / fs)
    if rate_bpm.max() >= 30 * fs:
        raise ValueError(f"The trace reaches {rate_bpm.max():.0f} bpm, too fast for fs={fs:g}. Raise fs.")
    return read_wavetable(shape_table(beats), integrate(rate_bpm, fs))


def _range_hz(range_bpm: tuple[float, float], fs: float) -> tuple[float, float]:
    require_positive(fs=fs)
    limits = finite_array("range_bpm", range_bpm)
    if len(limits) != 2 or not 0 < limits[0] < limits[1]:
        raise ValueError(f"range_bpm must be a slowest and a fastest rate, such as (35, 220), not {range_bpm}.")
    if limits[1] >= 30 * fs:
        raise ValueError(f"range_bpm reaches {limits[1]:g} bpm, too fast for fs={fs:g}. Lower it, or check fs.")
    return limits[0] / 60, limits[1] / 60
