"""Finding by how much given rates are late, off or smoothed."""

from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import fft, ndimage
from torch import Tensor

from dqpp.dsp.phase import whiten
from dqpp.recording import Floats

_LAGS_S = np.arange(-4, 8.01, 0.5)
_MAX_BIAS_HZ = 5 / 60
_MAX_BIAS_SHARE = 0.2
_COHERENT_S = 30.0
_GAIN_NEEDED = 1.08  # tuned: how much more coherent a correction must be
_MEANS_S = (0, 4, 8)  # a shorter mean cannot be told from none, and to undo it wrongly costs more than it gains
_ROUNDING = 0.05  # tuned: the noise of a rate over its power, at the first null of the mean
_COHERENT_BEATS = 12  # tuned


def correct_rates(signal: Tensor, fs: float, cycles: Tensor, *, is_pulse: bool = True) -> Tensor:
    """Shift a source's rates in time and by a constant, and undo their running mean, so that it is most coherent.

    Monitors show a rate seconds late, and a second device's clock or rounding adds a bias. Either makes the phase run
    away faster than a random walk can follow in noise. A mean over some seconds blunts every turn of the rate.

    Args:
        signal: Shape ``(channels, time)``.
        fs: Sampling rate in Hz.
        cycles: The phase that the given rates imply, shape ``(time,)``.
        is_pulse: Only a pulse's rates are sharpened.

    Returns:
        The corrected phase, or ``cycles`` if the recording is too short to tell.
    """
    rate_hz = float(cycles[-1] - cycles[0]) * fs / (len(cycles) - 1)
    block = max(1, round(fs / rate_hz))
    window = max(8, round(_COHERENT_S * fs / block))
    if len(cycles) // block < 2 * window:
        return cycles
    white = whiten(signal, fs, rate_hz).numpy()
    phase = _shifted(white, fs, cycles.numpy(), block, window)
    if is_pulse:
        phase = max((_sharpened(phase, mean_s * fs) for mean_s in _MEANS_S), key=partial(_coherent_power, white, block))
    return torch.from_numpy(phase)


def _phasors(white: Floats, block: int, phase: Floats) -> NDArray[np.complex128]:
    """The sum of each block after turning it back by ``phase``, shape ``(channels, blocks)``."""
    turned = white * np.exp(-2j * np.pi * phase)
    return np.asarray(turned[:, : len(phase) // block * block].reshape(len(white), -1, block).sum(-1))


def _sharpened(phase: Floats, span: float) -> Floats:
    """Wiener deconvolution of the rate, for a centred mean over ``span`` samples."""
    if not span:
        return phase
    steps = np.diff(phase)
    turns = np.arange(len(steps)) / (2 * len(steps)) * span
    passed = np.sinc(turns)
    steps = fft.idct(fft.dct(steps) * passed / (passed**2 + _ROUNDING * turns**2)).clip(steps.min() / 2)
    return np.asarray(phase[0] + np.r_[0, steps.cumsum()])


def _coherent_power(white: Floats, block: int, phase: Floats) -> float:
    """How much of the first two harmonics lasts for some beats, under this phase."""
    phasors = np.stack([_phasors(white, block, order * phase) for order in (1, 2)])
    lags = np.arange(-3 * _COHERENT_BEATS, 3 * _COHERENT_BEATS + 1)
    kernel = np.exp(-0.5 * (lags / _COHERENT_BEATS) ** 2) * (lags != 0)
    return float(np.vdot(phasors, ndimage.convolve1d(phasors, kernel, mode="constant")).real)


def _shifted(white: Floats, fs: float, phase: Floats, block: int, window: int) -> Floats:
    """The phase at the lag and the bias that are most coherent over ``window`` blocks, if that is clearly better."""
    time, phasors = np.arange(len(phase)) / fs, _phasors(white, block, phase)
    reach = 2 * np.abs(_LAGS_S).max()
    ends = np.r_[-reach, time, time[-1] + reach]
    held = np.r_[phase[0] - reach * fs * (phase[1] - phase[0]), phase, phase[-1] + reach * fs * (phase[-1] - phase[-2])]
    centres = time[block // 2 :: block][: phasors.shape[1]]
    shifts = np.interp(centres + _LAGS_S[:, None], ends, held) - np.interp(centres, time, phase)
    shifted = phasors[:, None] * np.exp(-2j * np.pi * shifts)
    stretches = np.lib.stride_tricks.sliding_window_view(shifted, window, axis=-1)[:, :, :: window // 2]
    biases_hz = fft.fftfreq(4 * window, block / fs)
    allowed = np.abs(biases_hz) <= min(_MAX_BIAS_HZ, _MAX_BIAS_SHARE * fs * np.diff(phase).min())
    # Magnitudes, not powers: a few strong stretches, where another source crosses, must not outvote the rest.
    coherence = np.abs(fft.fft(stretches, 4 * window)[..., allowed]).sum((0, 2))
    lag, bias = np.unravel_index(coherence.argmax(), coherence.shape)
    none = np.abs(_LAGS_S).argmin()
    if coherence[lag, bias] < _GAIN_NEEDED * coherence[none].max():
        lag, bias = none, coherence[none].argmax()
        if coherence[lag, bias] < _GAIN_NEEDED * coherence[none, 0]:
            return phase
    return np.asarray(np.interp(time + _LAGS_S[lag], ends, held) + biases_hz[allowed][bias] * time)
