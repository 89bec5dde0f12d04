"""From the beats of a whole recording to a rate and a confidence for each second."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.ndimage import median_filter

from dqpp.recording import Floats
from rttraq.ecg.hearts import confidences

TRACE = 0.05
"""Beats are left out where the mean confidence around them is below this."""

_RATE_BEATS = 5
_NEAR_S, _AROUND_S = 2.5, 15.0
_FEWEST_BEATS = 2, 4  # of the mother and of the fetus


def assess(found: Sequence[Floats], valid: np.ndarray, fs: float, seconds: int) -> tuple[Floats, Floats]:
    """Rates and confidences of shape ``(2, seconds)``.

    Args:
        found: For the mother and the fetus, a row of the beats' times in seconds and one of their log-likelihoods.
        valid: Where any lead has signal, shape ``(time,)``.
        fs: Its sampling rate in Hz.
        seconds: How many rows to give.
    """
    time_s = np.arange(1.0, seconds + 1)
    intact = np.interp(_mean_near(time_s, np.arange(len(valid)) / fs, valid, 1.5, 1), (0.75, 0.95), (0, 1))
    bpm = np.stack([_rate_bpm(time_s, beats_s) for beats_s, _ in found])
    means = [
        torch.tensor(_mean_near(time_s, beats_s, nats, reach_s, fewest))
        for (beats_s, nats), fewest in zip(found, _FEWEST_BEATS, strict=True)
        for reach_s in (_NEAR_S, _AROUND_S)
    ]
    return bpm, intact * confidences(means[0], means[1], means[2], means[3], torch.tensor(bpm.T)).numpy().T


def _rate_bpm(time_s: Floats, beats_s: Floats) -> Floats:
    if len(beats_s) < 2:
        return np.zeros_like(time_s)
    intervals_s = median_filter(np.diff(beats_s), _RATE_BEATS, mode="mirror")
    # Between two rhythms, as where a tachycardia starts, there is no rate in between.
    return 60 / intervals_s[(np.searchsorted(beats_s, time_s) - 1).clip(0, len(intervals_s) - 1)]


def _mean_near(time_s: Floats, at_s: Floats, values: np.ndarray, reach_s: float, least: int) -> Floats:
    """The mean of the values within reach of each time. Zeros make up their number to ``least``."""
    start, end = np.searchsorted(at_s, time_s - reach_s), np.searchsorted(at_s, time_s + reach_s)
    sums = np.r_[0, np.cumsum(values)]
    return (sums[end] - sums[start]) / np.maximum(end - start, least)
