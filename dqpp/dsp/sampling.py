"""Interpolation, filtering and resampling that the methods share."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy.signal import butter, find_peaks, welch
from torch import Tensor

from dqpp.separator import Problem
from rttraq.audio import filtfilt
from rttraq.filters import correlate

_SINC_REACH = 12
_KAISER_BETA = 8.0
_FILTER_REACH, _RESAMPLING_BETA = 24, 9.0
_USABLE_SHARE_OF_FS = 0.42
_PULSE_BAND_HZ = 13.0
_SPECTRUM_CYCLES, _PEAK_DB, _NEGLIGIBLE_POWER = 12, 3.0, 1e-6
_NEGLIGIBLE_GAP = 2  # samples at the lower rate


def interpolate(at: Tensor, known_at: Tensor, known: Tensor) -> Tensor:
    """Join ``known`` (shape ``(..., points)``) by straight lines, and continue the outer ones.

    ``known_at`` has shape ``(points,)`` and increases. The result has shape ``(..., len(at))``.
    """
    right = torch.searchsorted(known_at.contiguous(), at.contiguous()).clamp(1, len(known_at) - 1)
    share = (at - known_at[right - 1]) / (known_at[right] - known_at[right - 1])
    return known[..., right - 1] + share * (known[..., right] - known[..., right - 1])


def cycles_of(rates_hz: Tensor, fs: float) -> Tensor:
    """Integrate rates of shape ``(..., time)`` to an unwrapped phase in cycles that starts at zero."""
    return F.pad(torch.cumulative_trapezoid(rates_hz, dx=1 / fs), (1, 0))


def extend(signal: Tensor, samples: int) -> Tensor:
    """Continue both ends by point reflection, which keeps value and slope, so that filters do not ring there."""
    last = signal.shape[-1] - 1
    steps = torch.arange(1, samples + 1, device=signal.device).clamp(max=last)
    before, after = 2 * signal[..., :1] - signal[..., steps.flip(0)], 2 * signal[..., -1:] - signal[..., last - steps]
    return torch.cat([before, signal, after], -1)


def baseline(signal: Tensor, fs: float, slowest_hz: float) -> Tensor:
    """The drift in ``(channels, time)`` that is far slower than a source at ``slowest_hz``."""
    cutoff_hz, length = slowest_hz / 8, signal.shape[-1]
    margin = min(length - 1, math.ceil(2 * fs / cutoff_hz))
    time = torch.linspace(-1, 1, length).to(signal)
    line = signal.mean(-1, keepdim=True) + time * (signal @ time / (time @ time))[:, None]
    b, a = (torch.as_tensor(coefficients).to(signal) for coefficients in butter(2, cutoff_hz, fs=fs))
    mirrored = F.pad(signal - line, (margin, margin), mode="reflect")
    return line + filtfilt(mirrored, a, b)[:, margin : margin + length]


def without_drift(problem: Problem) -> Tensor:
    """The signal less its `baseline`."""
    return problem.signal - baseline(problem.signal, problem.fs, float(problem.rates_hz.mean(-1).min()))


def samples_of(problem: Problem, index: slice, **changes: Any) -> Problem:
    """The problem at some of its samples, with any other fields changed."""
    cut: dict[str, Any] = {name: rows[:, index] for name, rows in vars(problem).items() if isinstance(rows, Tensor)}
    return replace(problem, **(cut | changes))


def lowpass(signal: Tensor, fs: float, cutoff_hz: float) -> Tensor:
    """What in ``(..., time)`` is slower than ``cutoff_hz``, by a fourth-order Butterworth filter run both ways."""
    margin = math.ceil(4 * fs / cutoff_hz)
    filtered = extend(signal, margin)
    for section in butter(4, cutoff_hz, fs=fs, output="sos"):
        b, a = torch.as_tensor(section).to(signal).split(3)
        filtered = filtfilt(filtered, a, b)
    return filtered[..., margin:-margin]


def sinc_interpolate(signal: Tensor, positions: Tensor) -> Tensor:
    """Read ``(..., time)`` at fractional sample numbers. Exact to about -80 dB below 0.4 of the sampling rate."""
    positions = positions.clamp(-_SINC_REACH, signal.shape[-1] - 1 + _SINC_REACH)
    padded, whole = extend(signal, 2 * _SINC_REACH), positions.floor()
    index, fraction = whole.long() + 2 * _SINC_REACH, positions - whole
    result = signal.new_zeros(*signal.shape[:-1], len(positions))
    for tap in range(1 - _SINC_REACH, _SINC_REACH + 1):
        distance = tap - fraction
        # The exponential of a semicircle is all but equal to Kaiser's window, and needs no Bessel function.
        taper = torch.exp(_KAISER_BETA * (torch.sqrt(1 - (distance / _SINC_REACH) ** 2) - 1))
        result += padded[..., index + tap] * (taper * torch.sinc(distance))
    return result


@dataclass(frozen=True)
class Decimation:
    """A fall in sampling rate by a whole factor, and the way back. Sample 0 stays where it is."""

    factor: int

    @classmethod
    def for_rates(cls, rates_hz: Tensor, fs: float) -> "Decimation":
        """The largest fall that keeps the band of pulse waves, and four harmonics of any faster source."""
        band_hz = max(_PULSE_BAND_HZ, 4 * float(rates_hz.mean(-1).max()))
        return cls(max(1, math.floor(fs * _USABLE_SHARE_OF_FS / band_hz)))

    @classmethod
    def for_harmonics(cls, problem: Problem, harmonics: int) -> "Decimation":
        """The same, but it also keeps so many harmonics of every source, as far as any stands above the noise."""
        usual, fastest_hz = cls.for_rates(problem.rates_hz, problem.fs), float(problem.rates_hz.mean(-1).max())
        length = min(problem.signal.shape[-1], round(_SPECTRUM_CYCLES * problem.fs / fastest_hz))
        hz, power = welch(problem.signal.detach().cpu().numpy(), problem.fs, "blackmanharris", length)
        # Peaks, and not the height over a floor, under which all noise below a filter's edge would count.
        levels_db = 10 * np.log10(power / (power.max(-1, keepdims=True) + 1e-300) + _NEGLIGIBLE_POWER)
        peaks_hz = hz[np.concatenate([find_peaks(row, prominence=_PEAK_DB)[0] for row in levels_db])]
        band_hz = peaks_hz[peaks_hz <= (harmonics + 0.5) * fastest_hz].max(initial=0) + fastest_hz / 2
        return cls(max(1, min(usual.factor, math.floor(problem.fs * _USABLE_SHARE_OF_FS / band_hz))))

    def down(self, problem: Problem) -> Problem:
        """The same problem at the lower rate. Gaps so short that a straight line fills them well count as observed."""
        reach = self.factor * _NEGLIGIBLE_GAP
        missing = F.avg_pool1d((~problem.observed).float(), 2 * reach + 1, self.factor, reach, count_include_pad=False)
        every, signal = slice(None, None, self.factor), self.lower(problem.signal)
        motion, fs = None if problem.motion is None else self.lower(problem.motion), problem.fs / self.factor
        return samples_of(problem, every, signal=signal, motion=motion, fs=fs, observed=missing < 0.5)

    def lower(self, signal: Tensor) -> Tensor:
        """Bring ``(..., time)`` to the lower rate."""
        if self.factor == 1:
            return signal
        return self._filtered(extend(signal, _FILTER_REACH * self.factor))[..., :: self.factor] / self.factor

    def up(self, signal: Tensor, length: int) -> Tensor:
        """Bring ``(..., time)`` back to the first rate, at which it had ``length`` samples."""
        if self.factor == 1:
            return signal[..., :length]
        spaced = F.pad(extend(signal, _FILTER_REACH)[..., None], (0, self.factor - 1)).flatten(-2)
        return self._filtered(spaced)[..., :length]

    def stretch(self, smooth: Tensor, length: int) -> Tensor:
        """Like `up`, but by straight lines, for a quantity that must not overshoot."""
        known_at = torch.arange(smooth.shape[-1]).to(smooth)
        return interpolate((torch.arange(length).to(smooth) / self.factor).clamp(max=known_at[-1]), known_at, smooth)

    def _filtered(self, extended: Tensor) -> Tensor:
        """Through a Kaiser-windowed sinc, without the margins that it needs."""
        reach = _FILTER_REACH * self.factor
        window = torch.kaiser_window(2 * reach + 1, False, _RESAMPLING_BETA, dtype=torch.float64)
        kernel = window * torch.sinc(torch.arange(-reach, reach + 1).to(window) / self.factor)
        return correlate(extended, kernel.to(extended))[..., reach:-reach]
