"""From decoded beats to a rate and a confidence for each second."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter

from dqpp.ecg.preprocessing import Mask
from dqpp.recording import Floats
from rttraq.ecg.windowed import APART_BPM

TRACE = 0.05
"""Beats are left out where the mean confidence around them is below this."""

MOTHERLESS = 0.25
_RATE_BEATS = 5
_NEAR_S, _FAR_S = 2.5, 15.0
_SAME_LAG_S = 0.04
_VOUCHED = 1.0
_HAS_MOTHER = (0.05, 0.25)  # tuned: her mean confidence
# Tuned: mean merits, in nats a beat, for no confidence and for full. The fetal ones are over what chance gives.
_MATERNAL, _FETAL, _FETAL_AROUND = (3.0, 5.5), (0.0, 2.0), (0.2, 1.2)


def chance_merit(leads: int, duration_s: float) -> float:
    """The mean merit of the best fetal train in noise, as measured. A short search with many leads has more to fit."""
    return 0.4 + 6 * leads**0.25 / duration_s**0.5


def assess(found: Sequence[Floats], valid: Mask, fs: float, seconds: int) -> tuple[list[Floats], Floats, Floats]:
    """The beats that lie on signal, and rates and confidences of shape ``(2, seconds)``.

    Args:
        found: For the mother and the fetus, a row of times in seconds and a row of merits.
        valid: Where any lead has signal, shape ``(time,)``.
        fs: Its sampling rate in Hz.
        seconds: How many rows to give.
    """
    time_s = np.arange(1.0, seconds + 1)
    # The decoder carries the rhythm through a gap. Only a PPG can vouch for a beat there, by giving it merit.
    supported = [
        valid[(beats_s * fs).astype(int).clip(max=len(valid) - 1)] | (merits > _VOUCHED) for beats_s, merits in found
    ]
    maternal, fetal = (train[:, kept] for train, kept in zip(found, supported, strict=True))
    intact = np.interp(_mean_near(time_s, np.arange(len(valid)) / fs, valid, 1.5), (0.75, 0.95), (0, 1))
    of_mother = np.interp(_mean_near(time_s, maternal[0], maternal[1], _NEAR_S, least=2), _MATERNAL, (0, 1))
    near, around = _free_merits(time_s, maternal[0], *fetal)
    of_fetus = np.interp(near, _FETAL, (0, 1)) * np.interp(around, _FETAL_AROUND, (0, 1))
    bpm = np.stack([_rate_bpm(time_s, beats_s) for beats_s, _ in found])
    of_fetus *= np.interp(np.abs(bpm[1] - bpm[0]), APART_BPM, (0, 1))  # her remains may wander from lag to lag
    of_fetus *= np.interp(_mean_near(time_s, time_s, of_mother, _FAR_S), _HAS_MOTHER, (MOTHERLESS, 1))
    return [maternal[0], fetal[0]], bpm, intact * np.stack([of_mother, of_fetus])


def _rate_bpm(time_s: Floats, beats_s: Floats) -> Floats:
    if len(beats_s) < 2:
        return np.zeros_like(time_s)
    intervals_s = median_filter(np.diff(beats_s), _RATE_BEATS, mode="mirror")
    # Between two rhythms, as where a tachycardia starts, there is no rate in between.
    return 60 / intervals_s[(np.searchsorted(beats_s, time_s) - 1).clip(0, len(intervals_s) - 1)]


def _free_merits(time_s: Floats, maternal_s: Floats, fetal_s: Floats, merits: Floats) -> Floats:
    """The mean merit near each second and far around it, without the beats at the best lag from the mother's.

    What her cancellation leaves comes at one lag, and can pass for a train. A fetus has beats at other lags too,
    even while it beats exactly twice as fast.
    """
    edges_s = np.r_[np.nan, maternal_s, np.nan]
    following = np.searchsorted(maternal_s, fetal_s) + 1
    # A T wave keeps its lag from the beat before, a P wave from the one after, and the complex from the nearest.
    since_s, until_s = fetal_s - edges_s[following - 1], fetal_s - edges_s[following]
    lags_s = np.stack([since_s, until_s, np.where(since_s < -until_s, since_s, until_s)])
    means = np.zeros((2, len(time_s)))
    for row, now_s in enumerate(time_s):
        span = slice(*np.searchsorted(fetal_s, (now_s - _FAR_S, now_s + _FAR_S)))
        if span.stop > span.start:
            same = (np.abs(lags_s[:, span, None] - lags_s[:, None, span]) < _SAME_LAG_S).any(0)
            free, near = ~same[(same @ merits[span].clip(min=0)).argmax()], np.abs(fetal_s[span] - now_s) < _NEAR_S
            for kind, within in enumerate((near, np.ones_like(near))):
                means[kind, row] = merits[span][free & within].sum() / max((free & within).sum(), within.sum() / 2, 3)
    return means


def _mean_near(time_s: Floats, at_s: Floats, values: np.ndarray, reach_s: float, least: int = 1) -> Floats:
    """The mean of the values within reach of each time. Zeros make up their number to ``least``."""
    start, end = np.searchsorted(at_s, time_s - reach_s), np.searchsorted(at_s, time_s + reach_s)
    sums = np.r_[0, np.cumsum(values)]
    return (sums[end] - sums[start]) / np.maximum(end - start, least)
