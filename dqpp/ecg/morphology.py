"""The averaged fetal complex in each lead, and the beats' times to a fraction of a sample."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d

from dqpp.ecg.preprocessing import band_pass
from dqpp.recording import Floats

FEWEST_BEATS = 10

_BEFORE_S, _AFTER_S, _QRS_S = 0.2, 0.3, 0.04
_MOST_BEATS = 1000
_SHOWN = 4.0  # the mean's power over its error's. Noise gives about 1.
_TIMING_HZ, _TIMING_ROUNDS, _FURTHEST_S = (10.0, 45.0), 2, 0.024
_NORMAL_MAD = 0.6745  # the median absolute deviation of a standard normal value


class Complexes(NamedTuple):
    """The mean beat of each lead.

    Attributes:
        lag_s: From the beat, shape ``(lags,)``.
        mean: In the leads' units, shape ``(leads, lags)``. NaN for a lead with too few beats.
        error: Its standard error, same shape.
        beats: How many were averaged.
    """

    lag_s: Floats
    mean: Floats
    error: Floats
    beats: int

    @property
    def height(self) -> Floats:
        """Of each lead's QRS complex, from peak to peak."""
        return np.ptp(self.mean[:, np.abs(self.lag_s) <= _QRS_S], axis=1)

    @property
    def snr(self) -> Floats:
        """For each lead, the power of one QRS complex over that of the noise under it."""
        power, noise = (np.mean(part[:, np.abs(self.lag_s) <= _QRS_S] ** 2, 1) for part in (self.mean, self.error))
        return np.nan_to_num(power / (noise + 1e-300) - 1).clip(min=0) / self.beats

    @property
    def shown(self) -> np.ndarray:
        """Which leads hold a fetal complex that stands clear of its error."""
        return self.snr * self.beats > _SHOWN - 1


def average_complexes(leads: Floats, fs: float, beats_s: Floats) -> Complexes | None:
    """The trimmed mean of ``(leads, time)`` around beats, which count from its first sample. None if they are few."""
    lags = np.arange(-round(_BEFORE_S * fs), round(_AFTER_S * fs) + 1)
    places = beats_s[(beats_s * fs + lags[0] >= 0) & (beats_s * fs + lags[-1] < leads.shape[1] - 1)] * fs
    if len(places) < FEWEST_BEATS:
        return None
    places = places[:: -(-len(places) // _MOST_BEATS)]
    epochs = _read(leads, places, lags)
    mean, counts = trimmed_mean(epochs), np.isfinite(epochs).sum(0)
    # The trimmed mean of the deviations' sizes is 0.72 standard deviations, and that of the beats has 1.05 errors.
    error = 1.45 * trimmed_mean(np.abs(epochs - mean)) / np.sqrt(counts.clip(min=1))
    return Complexes(lags / fs, np.where(counts >= FEWEST_BEATS, mean, np.nan), error, len(places))


def aligned_beats(leads: Floats, fs: float, beats_s: Floats) -> tuple[Floats, float]:
    """Move each beat to where the mean QRS complex fits best. Also gives the error of such a time, in seconds.

    The error is the spread of the same fit halfway between the beats, where there is only noise.
    """
    band = band_pass(np.nan_to_num(leads), *_TIMING_HZ, fs)
    # About the standard deviation of each lead without its artefacts, and never zero.
    scale = np.quantile(np.abs(band), 0.75, axis=1, keepdims=True) + 1e-3 * band.std(1, keepdims=True) + 1e-12
    band, reach = band / scale, round(_QRS_S * fs)
    lags, first, places = np.arange(-reach, reach + 1), beats_s * fs, beats_s * fs
    between = cut(band, ((first[1:] + first[:-1]) / 2).astype(int), reach, reach)
    # Leads share much of their noise, so they are weighed by its inverse covariance.
    products = between @ between.swapaxes(1, 2) / len(lags)
    sizes = np.trace(products, axis1=1, axis2=2) + 1e-12
    covariance = np.average(products, 0, 1 / np.maximum(sizes, np.median(sizes)))
    precision = np.linalg.inv(covariance + 0.02 * np.eye(len(band)))
    shifts = np.arange(-round(_FURTHEST_S * fs), round(_FURTHEST_S * fs) + 1)
    template = precision @ trimmed_mean(_read(band, places, lags))
    fits = sum(correlate1d(lead, shape) for lead, shape in zip(band, template, strict=True))
    places = nearest = first + shifts[_read(np.atleast_2d(fits), first, shifts)[:, 0].argmax(1)]
    for _ in range(_TIMING_ROUNDS):
        epochs = _read(band, places, lags)
        template = trimmed_mean(epochs)
        slope = np.gradient(template, axis=1)
        weights = precision @ slope / (np.sum(precision @ slope * slope) + 1e-12)
        places = places - np.sum((epochs - template) * weights, (1, 2))
        places = places.clip(nearest - 2, nearest + 2)
    return places / fs, float(np.median(np.abs(np.sum(between * weights, (1, 2)))) / _NORMAL_MAD / fs)


def cut(leads: Floats, beats: np.ndarray, before: int, after: int) -> Floats:
    """From ``(leads, time)``, shape ``(beats, leads, before + after + 1)``, with zeros past the ends."""
    padded = np.pad(leads, ((0, 0), (before, after)))
    return padded[:, beats[:, None] + np.arange(before + after + 1)].swapaxes(0, 1)


def trimmed_mean(complexes: Floats) -> Floats:
    """The mean over the first axis without the highest and lowest sixth, where artefacts go. NaN does not count."""
    count = np.isfinite(complexes).sum(0)
    rank = np.arange(len(complexes)).reshape(-1, *[1] * (complexes.ndim - 1))
    kept = (rank >= count // 6) & (rank < count - count // 6)
    return np.sort(complexes, 0).sum(0, where=kept) / np.maximum(kept.sum(0), 1)


def _read(leads: Floats, places: Floats, lags: np.ndarray) -> Floats:
    """Shape ``(places, leads, lags)``, by cubic convolution, which keeps a gap where it is."""
    before = np.floor(places).astype(int)
    part = (places - before)[:, None, None]
    a, b, c, d = (
        leads[:, (before[:, None] + lags + k).clip(0, leads.shape[1] - 1)].swapaxes(0, 1) for k in range(-1, 3)
    )
    return b + part / 2 * (c - a + part * (2 * a - 5 * b + 4 * c - d + part * (3 * (b - c) + d - a)))
