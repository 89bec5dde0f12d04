"""What the sources do not explain: noise with a colour, and a level that changes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg, ndimage

from dqpp.recording import Floats

# Level changes within this factor are chance. Beyond it a stretch is weighted down.
_BURST, _SLOW_BURST = 1.5, 25.0  # tuned: over all frequencies, and in `pulse_band`
_LOUD = 10.0  # tuned: a segment so far above the median spectrum teaches nothing of the usual noise
_PULSE_BAND_BEATS = 0.3


def whitening_filter(spectrum: Floats, order: int) -> Floats:
    """The causal filter of ``order + 1`` taps that turns noise of this spectrum into white noise of variance one.

    ``spectrum`` holds power a sample at evenly spaced frequencies from zero to Nyquist.
    """
    covariance = fft.irfft(spectrum)[: order + 1]
    covariance[0] *= 1 + 1e-11
    taps = linalg.solve_toeplitz(covariance, np.eye(order + 1)[0], check_finite=False)
    return np.asarray(taps / np.sqrt(taps[0]))


def pulse_band(signal: Floats, beat: int) -> Floats:
    """Keep about the first two harmonics of a pulse of ``beat`` samples, in ``(..., time)``."""
    return np.asarray(ndimage.uniform_filter1d(signal, max(1, round(_PULSE_BAND_BEATS * beat))))


@dataclass(frozen=True)
class Noise:
    """One channel's noise: ``weights * (taps filtered noise)`` is white with variance one.

    Attributes:
        taps: The whitening filter.
        weights: Shape ``(time,)``: about one, less in bursts, and zero where a missing sample reaches.
    """

    taps: Floats
    weights: Floats

    @classmethod
    def learn(cls, residual: Floats, valid: Floats, before: "Noise | None", beat: int) -> "Noise":
        """Fit a residual of shape ``(time,)``. ``beat`` is the fastest source's period in samples."""
        order, segment = 2 * beat, min(len(residual), 16 * beat) // 2 * 2
        quiet = residual * (valid if before is None else ndimage.uniform_filter1d(before.weights, 4 * beat))
        taper = np.hanning(segment + 2)[1:-1]
        segments = np.lib.stride_tricks.sliding_window_view(quiet, segment)[:: segment // 2] * taper
        spectra = np.abs(fft.rfft(segments, 16 * beat)) ** 2 / (taper @ taper)
        spectrum = np.average(spectra, 0, _robust_weights(spectra))
        # A band that was filtered out holds no noise but no signal either, and must not look like a precise one.
        floored = np.maximum(spectrum, np.quantile(spectrum[: len(spectrum) * 2 // 3], 0.15) + 1e-12)
        taps = whitening_filter(floored, order)
        usable = np.convolve(1 - valid, np.ones(order + 1))[: len(residual)] == 0
        if usable.sum() < valid.sum() / 2:
            usable = valid > 0  # scattered losses: the model's own values stand in for the missing ones
        white = np.convolve(residual, taps)[: len(residual)] * usable
        local, usual = _level(white, usable, beat)
        # Motion lies where the first harmonics do. The level over all frequencies would understate it there.
        slow, usual_slow = _level(pulse_band(white, beat), usable, 2 * beat)
        # Few samples tell that level, so only a large rise counts, but then soon in full.
        rise = slow / usual_slow
        excess = np.maximum(local / (_BURST * usual), np.minimum((rise / _SLOW_BURST) ** 3, rise / _BURST))
        # The level is that of the quiet stretches, since bursts are weighted down to it.
        level = np.clip(usual / (np.mean(spectrum / floored) + 1e-12), 0.05, 1)
        return cls(taps / np.sqrt(level), usable / np.sqrt(np.maximum(excess, 1)))

    def whiten(self, signal: Floats) -> Floats:
        """Filter and weight ``(..., time)``."""
        return self.whiten_spectrum(self.spectrum_of(signal))

    def spectrum_of(self, signal: Floats) -> NDArray[np.complex128]:
        """The first half of `whiten`, which is the same for all channels."""
        return np.asarray(fft.rfft(signal, 2 * fft.next_fast_len((len(self.weights) + len(self.taps)) // 2 + 1, True)))

    def whiten_spectrum(self, spectrum: NDArray[np.complex128]) -> Floats:
        filtered = fft.irfft(spectrum * self.spectrum_of(self.taps), overwrite_x=True)
        return np.asarray(filtered[..., : len(self.weights)] * self.weights)


def _robust_weights(spectra: Floats) -> Floats:
    """A weight for each of ``(segments, frequencies)``: about one, and far less for one that holds a burst."""
    heard = spectra[spectra.any(-1)]
    if not len(heard):
        return np.ones(len(spectra))
    loudness = np.mean(spectra / (np.median(heard, 0) / np.log(2) + 1e-12), -1)
    return np.asarray(1 / (1 + (loudness / _LOUD).clip(max=1e6) ** 4))


def _level(white: Floats, usable: NDArray[np.bool_], width: int) -> tuple[Floats, float]:
    """The power over a few ``width`` around each sample, and its median."""
    local = ndimage.uniform_filter1d(ndimage.uniform_filter1d(white**2, width | 1), 2 * width + 1)
    return local, float(np.median(local[usable])) + 1e-12 if usable.any() else 1.0
