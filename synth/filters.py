"""Zero-phase filtering and scaling."""

import numpy as np
from scipy.signal import butter, sosfiltfilt

from synth.arrays import Array


def lowpass(signal: Array, fs: float, cutoff_hz: float, order: int = 8) -> Array:
    """Filter shape ``(time,)`` with a Butterworth low-pass, forwards and backwards."""
    if cutoff_hz >= fs / 2:
        return signal
    # SciPy's own padding is a few samples, too short for the filter to settle when the cut-off is low.
    padding = min(len(signal) - 1, round(order * fs / cutoff_hz))
    return sosfiltfilt(butter(order, cutoff_hz, fs=fs, output="sos"), signal, padlen=padding)


def at_level(signal: Array, level_db: float) -> Array:
    """Remove the mean and scale to an RMS of ``level_db`` relative to 1."""
    return (signal - np.mean(signal)) * (10 ** (level_db / 20) / np.std(signal))
